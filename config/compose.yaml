# sketchd and Grafana, reachable from this machine only: docker compose -f config/compose.yaml up
name: sketchd

services:
  sketchd:
    build: ..
    ports:
      - 127.0.0.1:8125:8125/udp
      - 127.0.0.1:8127:8127
    volumes:
      - sketchd:/var/lib/sketchd
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_INSTALL_PLUGINS: simpod-json-datasource 0.6.5
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/sketchd.json
      # For a sketchd on the host, use http://host.docker.internal:8127 and start that one with
      # --allowed-hosts host.docker.internal. docs/grafana.md has what Linux needs besides.
      SKETCHD_URL: http://sketchd:8127
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on:
      - sketchd
    restart: unless-stopped

volumes:
  sketchd:
  grafana:
