# cradio on simulated channels, with mosquitto, Prometheus and Grafana:
#
#     docker compose -f deploy/compose/compose.yaml up --build
#
# Grafana is then at http://127.0.0.1:3000. Nothing has an account or a password, so every port
# is published on loopback only.
name: cradio

services:
  cradio:
    build:
      context: ../..
      dockerfile: deploy/compose/Dockerfile
    command: [run, /etc/cradio/cradio.toml]
    volumes:
      - ./cradio.toml:/etc/cradio/cradio.toml:ro
      - cradio:/var/lib/cradio
    ports: ["127.0.0.1:9473:9473"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:9473/healthz")
      interval: 30s
      timeout: 10s
    depends_on: [mosquitto]
    stop_grace_period: 60s
    restart: unless-stopped

  mosquitto:
    image: eclipse-mosquitto:2.0
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
    ports: ["127.0.0.1:1883:1883"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/cradio.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/cradio.json:/etc/grafana/dashboards/cradio.json:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  cradio:
  prometheus:
