# Each alert has an entry of its name in docs/runbook.md, and a test in tests/deploy/alerts.yaml.
groups:
  - name: mcdata
    rules:
      - alert: McdataServiceDown
        expr: |
          sum by (namespace, component) (up{job="mcdata"}) == 0
          or (count by (namespace, component) (up{job="mcdata"} offset 10m) unless count by (namespace, component) (up{job="mcdata"}))
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No {{ $labels.component }} process answers.
          runbook: docs/runbook.md#mcdataservicedown
      - alert: McdataProcessDown
        expr: up{job="mcdata"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.component }} process {{ $labels.instance }} does not answer.
          runbook: docs/runbook.md#mcdataprocessdown
      - alert: McdataDependencyDown
        expr: min by (namespace, check) (mcdata_check_passing) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The readiness check {{ $labels.check }} is failing.
          runbook: docs/runbook.md#mcdatadependencydown
      - alert: McdataRequestsFailing
        expr: |
          sum by (namespace) (rate(mcdata_sip_requests_total{status="5xx"}[5m]))
          / sum by (namespace) (rate(mcdata_sip_requests_total[5m])) > 0.01
          or sum by (namespace) (rate(mcdata_api_requests_total{code="unavailable"}[5m]))
          / sum by (namespace) (rate(mcdata_api_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of requests fail through a fault of the server.
          runbook: docs/runbook.md#mcdatarequestsfailing
      - alert: McdataEmergencySlow
        expr: |
          histogram_quantile(0.5,
            sum by (namespace, le) (rate(mcdata_delivery_latency_seconds_bucket{urgency="emergency"}[5m]))) > 0.5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Half of the emergency messages take over 500 ms to arrive.
          runbook: docs/runbook.md#mcdataemergencyslow
      - alert: McdataDeliverySlow
        expr: |
          histogram_quantile(0.9,
            sum by (namespace, le) (rate(mcdata_delivery_latency_seconds_bucket{urgency="ordinary"}[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A tenth of the messages take over 1 s to arrive.
          runbook: docs/runbook.md#mcdatadeliveryslow
      - alert: McdataEmergencyUndelivered
        expr: sum by (namespace) (increase(mcdata_deliveries_total{urgency="emergency", outcome!="delivered", kind!="hunt"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: An emergency message did not reach a client.
          runbook: docs/runbook.md#mcdataemergencyundelivered
      - alert: McdataDeliveriesFailing
        expr: |
          sum by (namespace) (rate(mcdata_deliveries_total{outcome!="delivered", kind!="hunt"}[10m]))
          / sum by (namespace) (rate(mcdata_deliveries_total{kind!="hunt"}[10m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of deliveries fail.
          runbook: docs/runbook.md#mcdatadeliveriesfailing
      - alert: McdataConsumerLag
        expr: |
          max by (namespace, topic) (mcdata_consumer_lag{topic="urgent"}) > 100
          or max by (namespace, topic) (mcdata_consumer_lag{topic="ordinary"}) > 10000
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Fanout is behind on the {{ $labels.topic }} topic.
          runbook: docs/runbook.md#mcdataconsumerlag
      - alert: McdataMailboxFilling
        expr: max by (namespace) (mcdata_mailbox_max_depth) > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A mailbox holds over 10,000 letters.
          runbook: docs/runbook.md#mcdatamailboxfilling
      - alert: McdataDeadLetters
        expr: sum by (namespace) (increase(mcdata_dead_letters_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A record on Kafka could not be decoded.
          runbook: docs/runbook.md#mcdatadeadletters
      - alert: McdataResourcesInvalid
        expr: min by (namespace) (mcdata_resources_valid) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A resource is bad, and what is in force differs from what is written.
          runbook: docs/runbook.md#mcdataresourcesinvalid
      - alert: McdataKubernetesUnreachable
        expr: min by (namespace) (mcdata_kubernetes_reachable) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Policy cannot reach the API server, so changes to resources have no effect.
          runbook: docs/runbook.md#mcdatakubernetesunreachable
      - alert: McdataRelayDropping
        expr: |
          sum by (namespace) (rate(mcdata_relay_drops_total[5m]))
          > 1 + 0.05 * sum by (namespace) (rate(mcdata_relay_packets_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The tunnel relay drops over 5% of packets.
          runbook: docs/runbook.md#mcdatarelaydropping
