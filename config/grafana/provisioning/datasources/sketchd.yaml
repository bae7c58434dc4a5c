# Grafana takes SKETCHD_URL, such as http://localhost:8127, from its environment.
apiVersion: 1
datasources:
  - name: sketchd
    uid: sketchd
    type: simpod-json-datasource
    access: proxy
    url: ${SKETCHD_URL}/grafana
    isDefault: true
  - name: sketchd (Graphite)
    uid: sketchd-graphite
    type: graphite
    access: proxy
    url: ${SKETCHD_URL}/graphite
    jsonData:
      graphiteVersion: "1.1"
  - name: sketchd (Prometheus)
    uid: sketchd-prometheus
    type: prometheus
    access: proxy
    url: ${SKETCHD_URL}/prometheus
    jsonData:
      httpMethod: POST
      # The length of sketchd's finest windows, which stands for the scrape interval.
      timeInterval: 10s
      # With these, Grafana lets the server filter labels, and does not list every series.
      prometheusType: Prometheus
      prometheusVersion: 3.8.0
      # sketchd has no rules of its own. Grafana's alerts work on its queries.
      manageAlerts: false
