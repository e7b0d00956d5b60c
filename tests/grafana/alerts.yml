# Run by promtool. Each alert has a case that must fire, and a near miss that must not.
rule_files: [../../grafana/alerts.yml]
evaluation_interval: 5m
tests:
  - name: a fall in delivery, summed over shards; a small fall, a steady loss and a tiny application
    interval: 5m
    input_series:
      - {series: 'cdlora_frames_total{job="c",application="meters",result="received",shard="0"}', values: 0+50x72}
      - {series: 'cdlora_frames_total{job="c",application="meters",result="received",shard="1"}', values: 0+50x48 2425+25x23}
      - {series: 'cdlora_frames_total{job="c",application="meters",result="lost",shard="1"}', values: 0+0x48 25+25x23}
      - {series: 'cdlora_frames_total{job="c",application="dipped",result="received"}', values: 0+100x48 4896+96x23}
      - {series: 'cdlora_frames_total{job="c",application="dipped",result="lost"}', values: 0+0x48 4+4x23}
      - {series: 'cdlora_frames_total{job="c",application="dipped",result="outage"}', values: 0+0x48 90+90x23}
      - {series: 'cdlora_frames_total{job="c",application="lossy",result="received"}', values: 0+60x72}
      - {series: 'cdlora_frames_total{job="c",application="lossy",result="lost"}', values: 0+40x72}
      - {series: 'cdlora_frames_total{job="c",application="tiny",result="received"}', values: 0+1x72}
      - {series: 'cdlora_frames_total{job="c",application="tiny",result="lost"}', values: 0+0x48 1+1x23}
    alert_rule_test:
      - {alertname: CdloraDeliveryFell, eval_time: 4h}
      - alertname: CdloraDeliveryFell
        eval_time: 5h15m
        exp_alerts:
          - exp_labels: {job: c, application: meters, severity: warning}
            exp_annotations: {summary: Delivery in meters fell to 75%.}

  - name: silent devices, dead channels and lock-outs
    interval: 5m
    input_series:
      - {series: 'cdlora_silent_devices{job="c",application="a",shard="0"}', values: 2x24}
      - {series: 'cdlora_silent_devices{job="c",application="a",shard="1"}', values: 0x11 2x12}
      - {series: 'cdlora_devices{job="c",application="a",mode="centralized",status="steering"}', values: 30x24}
      - {series: 'cdlora_devices{job="c",application="a",mode="centralized",status="retired"}', values: 500x24}
      - {series: 'cdlora_devices{job="c",application="a",mode="centralized",status="locked_out"}', values: 0x11 2x12}
      - {series: 'cdlora_silent_devices{job="c",application="big"}', values: 40x24}
      - {series: 'cdlora_devices{job="c",application="big",mode="observe",status="locked_out"}', values: 1000x24}
      - {series: 'cdlora_dead_channel{job="c",gateway="g",frequency_hz="868500000",shard="0"}', values: 1x24}
      - {series: 'cdlora_dead_channel{job="c",gateway="g",frequency_hz="868500000",shard="1"}', values: 1x24}
      - {series: 'cdlora_dead_channel{job="c",gateway="g",frequency_hz="868100000",shard="0"}', values: 1x6 stale}
    alert_rule_test:
      - {alertname: CdloraDevicesSilent, eval_time: 55m}
      - {alertname: CdloraDevicesLockedOut, eval_time: 55m}
      - {alertname: CdloraChannelDead, eval_time: 30m}
      - alertname: CdloraDevicesSilent
        eval_time: 90m
        exp_alerts:
          - exp_labels: {job: c, application: a, severity: warning}
            exp_annotations: {summary: 4 devices in a have fallen silent.}
      - alertname: CdloraDevicesLockedOut
        eval_time: 90m
        exp_alerts:
          - exp_labels: {job: c, application: a, severity: warning}
            exp_annotations: {summary: ChirpStack has stopped ADR for 2 of the devices in a.}
      - alertname: CdloraChannelDead
        eval_time: 90m
        exp_alerts:
          - exp_labels: {job: c, gateway: g, frequency_hz: "868500000", severity: warning}
            exp_annotations: {summary: Gateway g hears little or nothing on 868500000 Hz.}

  - name: loss that no setting cures, summed over shards; and a device that has it only for a while
    interval: 5m
    input_series:
      - {series: 'cdlora_incurable_loss_devices{job="c",application="a",shard="0"}', values: 2x96}
      - {series: 'cdlora_incurable_loss_devices{job="c",application="a",shard="1"}', values: 1x96}
      - {series: 'cdlora_incurable_loss_devices{job="c",application="passing"}', values: 1x48 0x11 1x36}
    alert_rule_test:
      - {alertname: CdloraIncurableLoss, eval_time: 5h}
      - alertname: CdloraIncurableLoss
        eval_time: 7h
        exp_alerts:
          - exp_labels: {job: c, application: a, severity: warning}
            exp_annotations: {summary: No setting cures the loss of 3 of the devices in a.}

  - name: a shard is handed over, then dropped, and at last the service goes
    interval: 5m
    input_series:
      - {series: 'cdlora_info{job="c",instance="a"}', values: 1x12 stale}
      - {series: 'cdlora_shards{job="c",instance="a"}', values: 2x12 stale}
      - {series: 'cdlora_shards{job="c",instance="b"}', values: 2x2 stale}
      - {series: 'cdlora_shard_ready{job="c",instance="a",shard="0"}', values: 1x8 stale}
      - {series: 'cdlora_shard_ready{job="c",instance="b",shard="1"}', values: 1x2 stale}
      - {series: 'cdlora_shard_ready{job="c",instance="a",shard="1"}', values: _x3 1x2 0x2 stale}
    alert_rule_test:
      - {alertname: CdloraShardsNotServed, eval_time: 25m}
      - {alertname: CdloraDown, eval_time: 1h}
      - alertname: CdloraShardsNotServed
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: c, severity: critical}
            exp_annotations: {summary: Events are not flowing in 1 of the shards. /readyz says why.}
      - alertname: CdloraShardsNotServed
        eval_time: 1h
        exp_alerts:
          - exp_labels: {job: c, severity: critical}
            exp_annotations: {summary: Events are not flowing in 2 of the shards. /readyz says why.}
      - alertname: CdloraDown
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No cdlora can be scraped. Devices return to stock ADR as their leases end.}

  - name: lag, missed events and failing writes
    interval: 5m
    input_series:
      - {series: 'cdlora_lag_seconds{job="c",shard="0"}', values: 1 300 1x9 90x12}
      - {series: 'cdlora_stream_gaps_total{job="trimmed"}', values: 7x11 8x12}
      - {series: 'cdlora_frames_total{job="blind",result="received"}', values: 0+100x24}
      - {series: 'cdlora_frames_total{job="blind",result="unobserved"}', values: 0+1x11 61+50x12}
      - {series: 'cdlora_api_writes_total{job="c",result="written"}', values: 0+10x11 110x12}
      - {series: 'cdlora_api_writes_total{job="c",result="refused"}', values: 0+1x24}
    alert_rule_test:
      - {alertname: CdloraLagging, eval_time: 10m}
      - {alertname: CdloraMissedEvents, eval_time: 55m}
      - {alertname: CdloraWritesFailing, eval_time: 55m}
      - alertname: CdloraLagging
        eval_time: 100m
        exp_alerts:
          - exp_labels: {job: c, severity: warning}
            exp_annotations: {summary: cdlora reads events 1m 30s late.}
      - alertname: CdloraMissedEvents
        eval_time: 100m
        exp_alerts:
          - exp_labels: {job: trimmed, severity: warning}
            exp_annotations: {summary: ChirpStack trimmed events before cdlora read them.}
          - exp_labels: {job: blind, severity: warning}
            exp_annotations: {summary: ChirpStack trimmed events before cdlora read them.}
      - alertname: CdloraWritesFailing
        eval_time: 100m
        exp_alerts:
          - exp_labels: {job: c, severity: warning}
            exp_annotations: {summary: "Most of cdlora's writes to ChirpStack fail, so its decisions do not reach devices."}
