apiVersion: 1
providers:
  - {name: mcdata, folder: MCData, type: file, options: {path: /etc/grafana/dashboards}}
