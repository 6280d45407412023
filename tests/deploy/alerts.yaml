# For promtool. Each alert must fire in the namespace "bad", and not for the near miss in "good".
rule_files: [../../helm/mcdata/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{namespace="bad", job="mcdata", component="policy", instance="a"}', values: 0x20}
      - {series: 'up{namespace="good", job="mcdata", component="policy", instance="a"}', values: 0x20}
      - {series: 'up{namespace="bad", job="mcdata", component="policy", instance="b"}', values: 0x20}
      - {series: 'up{namespace="good", job="mcdata", component="policy", instance="b"}', values: 1x20}
      - {series: 'up{namespace="bad", job="mcdata", component="media", instance="c"}', values: 1x10 stale}
      - {series: 'up{namespace="good", job="mcdata", component="media", instance="c"}', values: 1x20}
    alert_rule_test:
      - alertname: McdataServiceDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: critical, component: policy}
            exp_annotations:
              summary: No policy process answers.
              runbook: docs/runbook.md#mcdataservicedown
          - exp_labels: {namespace: bad, severity: critical, component: media}
            exp_annotations:
              summary: No media process answers.
              runbook: docs/runbook.md#mcdataservicedown
  - interval: 1m
    input_series:
      - {series: 'up{namespace="bad", job="mcdata", component="policy", instance="a"}', values: 0x20}
      - {series: 'up{namespace="good", job="mcdata", component="policy", instance="a"}', values: 1x12 0x8}
    alert_rule_test:
      - alertname: McdataProcessDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: warning, job: mcdata, component: policy, instance: a}
            exp_annotations:
              summary: The policy process a does not answer.
              runbook: docs/runbook.md#mcdataprocessdown
  - interval: 1m
    input_series:
      - {series: 'mcdata_check_passing{namespace="bad", check="bus"}', values: 0x20}
      - {series: 'mcdata_check_passing{namespace="good", check="bus"}', values: 0x5 1x15}
    alert_rule_test:
      - alertname: McdataDependencyDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: critical, check: bus}
            exp_annotations:
              summary: The readiness check bus is failing.
              runbook: docs/runbook.md#mcdatadependencydown
  - interval: 1m
    input_series:
      - {series: 'mcdata_sip_requests_total{namespace="bad", status="5xx"}', values: 0+20x20}
      - {series: 'mcdata_sip_requests_total{namespace="good", status="5xx"}', values: 0+5x20}
      - {series: 'mcdata_sip_requests_total{namespace="bad", status="2xx"}', values: 0+1000x20}
      - {series: 'mcdata_sip_requests_total{namespace="good", status="2xx"}', values: 0+1000x20}
    alert_rule_test:
      - alertname: McdataRequestsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: critical}
            exp_annotations:
              summary: Over 1% of requests fail through a fault of the server.
              runbook: docs/runbook.md#mcdatarequestsfailing
  - interval: 1m
    input_series:
      - {series: 'mcdata_api_requests_total{namespace="bad", code="unavailable"}', values: 0+20x20}
      - {series: 'mcdata_api_requests_total{namespace="good", code="unavailable"}', values: 0+5x20}
      - {series: 'mcdata_api_requests_total{namespace="bad", code="ok"}', values: 0+1000x20}
      - {series: 'mcdata_api_requests_total{namespace="good", code="ok"}', values: 0+1000x20}
    alert_rule_test:
      - alertname: McdataRequestsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: critical}
            exp_annotations:
              summary: Over 1% of requests fail through a fault of the server.
              runbook: docs/runbook.md#mcdatarequestsfailing
  - interval: 1m
    input_series:
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="bad", urgency="emergency", le="0.256"}', values: 0+30x20}
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="good", urgency="emergency", le="0.256"}', values: 0+70x20}
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="bad", urgency="emergency", le="4.096"}', values: 0+100x20}
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="good", urgency="emergency", le="4.096"}', values: 0+100x20}
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="bad", urgency="emergency", le="+Inf"}', values: 0+100x20}
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="good", urgency="emergency", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - alertname: McdataEmergencySlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: critical}
            exp_annotations:
              summary: Half of the emergency messages take over 500 ms to arrive.
              runbook: docs/runbook.md#mcdataemergencyslow
  - interval: 1m
    input_series:
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="bad", urgency="ordinary", le="0.512"}', values: 0+70x20}
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="good", urgency="ordinary", le="0.512"}', values: 0+95x20}
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="bad", urgency="ordinary", le="8.192"}', values: 0+100x20}
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="good", urgency="ordinary", le="8.192"}', values: 0+100x20}
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="bad", urgency="ordinary", le="+Inf"}', values: 0+100x20}
      - {series: 'mcdata_delivery_latency_seconds_bucket{namespace="good", urgency="ordinary", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - alertname: McdataDeliverySlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: warning}
            exp_annotations:
              summary: A tenth of the messages take over 1 s to arrive.
              runbook: docs/runbook.md#mcdatadeliveryslow
  - interval: 1m
    input_series:
      - {series: 'mcdata_deliveries_total{namespace="bad", urgency="emergency", outcome="expired"}', values: 0x12 1x8}
      - {series: 'mcdata_deliveries_total{namespace="good", urgency="emergency", outcome="expired"}', values: 0 1x20}
      - {series: 'mcdata_deliveries_total{namespace="bad", urgency="emergency", outcome="delivered"}', values: 0+1x20}
      - {series: 'mcdata_deliveries_total{namespace="good", urgency="emergency", outcome="delivered"}', values: 0+1x20}
    alert_rule_test:
      - alertname: McdataEmergencyUndelivered
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: critical}
            exp_annotations:
              summary: An emergency message did not reach a client.
              runbook: docs/runbook.md#mcdataemergencyundelivered
  - interval: 1m
    input_series:
      - {series: 'mcdata_deliveries_total{namespace="bad", outcome="expired"}', values: 0+10x20}
      - {series: 'mcdata_deliveries_total{namespace="good", outcome="expired"}', values: 0+2x20}
      - {series: 'mcdata_deliveries_total{namespace="bad", outcome="delivered"}', values: 0+100x20}
      - {series: 'mcdata_deliveries_total{namespace="good", outcome="delivered"}', values: 0+100x20}
    alert_rule_test:
      - alertname: McdataDeliveriesFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: warning}
            exp_annotations:
              summary: Over 5% of deliveries fail.
              runbook: docs/runbook.md#mcdatadeliveriesfailing
  - interval: 1m
    input_series:
      - {series: 'mcdata_consumer_lag{namespace="bad", topic="urgent"}', values: 200x20}
      - {series: 'mcdata_consumer_lag{namespace="good", topic="urgent"}', values: 50x20}
      - {series: 'mcdata_consumer_lag{namespace="bad", topic="ordinary"}', values: 20000x20}
      - {series: 'mcdata_consumer_lag{namespace="good", topic="ordinary"}', values: 5000x20}
    alert_rule_test:
      - alertname: McdataConsumerLag
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: critical, topic: urgent}
            exp_annotations:
              summary: Fanout is behind on the urgent topic.
              runbook: docs/runbook.md#mcdataconsumerlag
          - exp_labels: {namespace: bad, severity: critical, topic: ordinary}
            exp_annotations:
              summary: Fanout is behind on the ordinary topic.
              runbook: docs/runbook.md#mcdataconsumerlag
  - interval: 1m
    input_series:
      - {series: 'mcdata_mailbox_max_depth{namespace="bad"}', values: 15000x20}
      - {series: 'mcdata_mailbox_max_depth{namespace="good"}', values: 9000x20}
    alert_rule_test:
      - alertname: McdataMailboxFilling
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: warning}
            exp_annotations:
              summary: A mailbox holds over 10,000 letters.
              runbook: docs/runbook.md#mcdatamailboxfilling
  - interval: 1m
    input_series:
      - {series: 'mcdata_dead_letters_total{namespace="bad"}', values: 0x10 1x10}
      - {series: 'mcdata_dead_letters_total{namespace="good"}', values: 3x20}
    alert_rule_test:
      - alertname: McdataDeadLetters
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: warning}
            exp_annotations:
              summary: A record on Kafka could not be decoded.
              runbook: docs/runbook.md#mcdatadeadletters
  - interval: 1m
    input_series:
      - {series: 'mcdata_resources_valid{namespace="bad"}', values: 0x20}
      - {series: 'mcdata_resources_valid{namespace="good"}', values: 1x12 0x8}
    alert_rule_test:
      - alertname: McdataResourcesInvalid
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: warning}
            exp_annotations:
              summary: A resource is bad, and what is in force differs from what is written.
              runbook: docs/runbook.md#mcdataresourcesinvalid
  - interval: 1m
    input_series:
      - {series: 'mcdata_kubernetes_reachable{namespace="bad"}', values: 0x20}
      - {series: 'mcdata_kubernetes_reachable{namespace="good"}', values: 1x12 0x8}
    alert_rule_test:
      - alertname: McdataKubernetesUnreachable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: warning}
            exp_annotations:
              summary: Policy cannot reach the API server, so changes to resources have no effect.
              runbook: docs/runbook.md#mcdatakubernetesunreachable
  - interval: 1m
    input_series:
      - {series: 'mcdata_relay_drops_total{namespace="bad", reason="over_rate"}', values: 0+1000x20}
      - {series: 'mcdata_relay_drops_total{namespace="good", reason="over_rate"}', values: 0+200x20}
      - {series: 'mcdata_relay_packets_total{namespace="bad"}', values: 0+6000x20}
      - {series: 'mcdata_relay_packets_total{namespace="good"}', values: 0+6000x20}
    alert_rule_test:
      - alertname: McdataRelayDropping
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: bad, severity: warning}
            exp_annotations:
              summary: The tunnel relay drops over 5% of packets.
              runbook: docs/runbook.md#mcdatarelaydropping
