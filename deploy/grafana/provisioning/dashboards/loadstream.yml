apiVersion: 1
providers:
  - name: Loadstream
    folder: Loadstream
    type: file
    options:
      path: /etc/grafana/dashboards
