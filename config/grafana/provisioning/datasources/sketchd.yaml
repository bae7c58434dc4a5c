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
