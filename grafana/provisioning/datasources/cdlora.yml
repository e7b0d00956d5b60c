# The Compose overlay's Prometheus. A Grafana that has a Prometheus data source needs no other.
apiVersion: 1
datasources:
  - name: Prometheus (cdlora)
    uid: cdlora-prometheus
    type: prometheus
    access: proxy
    url: http://cdlora-prometheus:9090
    isDefault: true
    jsonData:
      timeInterval: 30s
