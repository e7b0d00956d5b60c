# Alert rules for Prometheus. docs/operate/metrics.md says what to do about each.
groups:
  - name: cdlora-network
    rules:
      - record: application:cdlora_frames_sent:increase1h
        expr: sum by (job, application) (increase(cdlora_frames_total{result=~"received|lost"}[1h]))
      - record: application:cdlora_frames_received:increase1h
        expr: sum by (job, application) (increase(cdlora_frames_total{result="received"}[1h]))
      - record: application:cdlora_pdr:ratio1h
        expr: application:cdlora_frames_received:increase1h / (application:cdlora_frames_sent:increase1h > 0)
      - record: application:cdlora_pdr:ratio_day_before
        expr: |
          sum_over_time(application:cdlora_frames_received:increase1h[1d] offset 1h)
            / (sum_over_time(application:cdlora_frames_sent:increase1h[1d] offset 1h) > 0)

      # Five points, plus three standard errors so that a small application's bad luck is no alert.
      - alert: CdloraDeliveryFell
        expr: |
          application:cdlora_pdr:ratio1h
            < application:cdlora_pdr:ratio_day_before - 0.05 - 3 * sqrt(
                application:cdlora_pdr:ratio_day_before * (1 - application:cdlora_pdr:ratio_day_before)
                  / (application:cdlora_frames_sent:increase1h >= 50))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'Delivery in {{ $labels.application }} fell to {{ $value | humanizePercentage }}.'

      - alert: CdloraDevicesSilent
        expr: |
          (sum by (job, application) (cdlora_silent_devices) >= 3)
            > 0.05 * sum by (job, application) (cdlora_devices{status!="retired"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} devices in {{ $labels.application }} have fallen silent.'

      - alert: CdloraChannelDead
        expr: max by (job, gateway, frequency_hz) (cdlora_dead_channel) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: 'Gateway {{ $labels.gateway }} hears little or nothing on {{ $labels.frequency_hz }} Hz.'

      - alert: CdloraDevicesLockedOut
        expr: sum by (job, application) (cdlora_devices{status="locked_out", mode!="observe"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'ChirpStack has stopped ADR for {{ $value }} of the devices in {{ $labels.application }}.'

      - alert: CdloraIncurableLoss
        expr: sum by (job, application) (cdlora_incurable_loss_devices) > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: 'No setting cures the loss of {{ $value }} of the devices in {{ $labels.application }}.'

  - name: cdlora-service
    rules:
      - alert: CdloraDown
        expr: absent(cdlora_info)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No cdlora can be scraped. Devices return to stock ADR as their leases end.

      - alert: CdloraShardsNotServed
        expr: |
          max by (job) (cdlora_shards)
            - (sum by (job) (max by (job, shard) (cdlora_shard_ready)) or 0 * max by (job) (cdlora_shards))
            > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'Events are not flowing in {{ $value }} of the shards. /readyz says why.'

      - alert: CdloraLagging
        expr: max by (job) (cdlora_lag_seconds) > 30
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'cdlora reads events {{ $value | humanizeDuration }} late.'

      - alert: CdloraMissedEvents
        expr: |
          sum by (job) (increase(cdlora_stream_gaps_total[1h])) > 0
          or (sum by (job) (increase(cdlora_frames_total{result="unobserved"}[1h])) >= 10)
            > 0.05 * sum by (job) (increase(cdlora_frames_total[1h]))
        labels: {severity: warning}
        annotations:
          summary: ChirpStack trimmed events before cdlora read them.

      - alert: CdloraWritesFailing
        expr: |
          sum by (job) (increase(cdlora_api_writes_total{result!="written"}[15m]))
            > sum by (job) (increase(cdlora_api_writes_total{result="written"}[15m]))
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Most of cdlora's writes to ChirpStack fail, so its decisions do not reach devices.
