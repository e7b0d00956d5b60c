# Loads the dashboards. Set `path` to wherever Grafana sees the folder grafana/dashboards.
apiVersion: 1
providers:
  - name: cdlora
    folder: cdlora
    type: file
    options:
      path: /etc/grafana/cdlora
