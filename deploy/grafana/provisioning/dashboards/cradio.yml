apiVersion: 1
providers:
  - name: cradio
    type: file
    options:
      path: /etc/grafana/dashboards
