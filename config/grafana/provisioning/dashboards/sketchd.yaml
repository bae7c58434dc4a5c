apiVersion: 1
providers:
  - name: sketchd
    type: file
    allowUiUpdates: true
    options:
      path: /etc/grafana/dashboards
