# Prometheus on the same host as cradio. For a fleet, list each daemon under targets.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: cradio
    static_configs:
      - targets: ["127.0.0.1:9473"]
