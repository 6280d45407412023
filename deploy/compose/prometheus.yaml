global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

# The same labels as the chart's PodMonitor gives: job, namespace and component.
scrape_configs:
  - job_name: mcdata
    static_configs:
      - {targets: ["ingress:9400"], labels: {namespace: compose, component: ingress}}
      - {targets: ["policy:9400"], labels: {namespace: compose, component: policy}}
      - {targets: ["alias:9400"], labels: {namespace: compose, component: alias}}
      - {targets: ["fanout:9400"], labels: {namespace: compose, component: fanout}}
      - {targets: ["media:9400"], labels: {namespace: compose, component: media}}
      - {targets: ["disposition:9400"], labels: {namespace: compose, component: disposition}}
