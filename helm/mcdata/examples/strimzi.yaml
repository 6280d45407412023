# A Kafka for production.yaml. Strimzi makes the Secrets bus-cluster-ca-cert and mcdata from it.
apiVersion: kafka.strimzi.io/v1
kind: KafkaNodePool
metadata:
  name: nodes
  labels: {strimzi.io/cluster: bus}
spec:
  replicas: 3
  roles: [controller, broker]
  storage: {type: persistent-claim, size: 100Gi, deleteClaim: false}
---
apiVersion: kafka.strimzi.io/v1
kind: Kafka
metadata:
  name: bus
spec:
  kafka:
    listeners:
      - name: tls
        port: 9093
        type: internal
        tls: true
        authentication: {type: scram-sha-512}
    authorization: {type: simple}
    config:
      # The server's topics take these. With them, an accepted message outlives the loss of one broker.
      default.replication.factor: 3
      min.insync.replicas: 2
      offsets.topic.replication.factor: 3
      auto.create.topics.enable: false
  entityOperator:
    userOperator: {}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: mcdata
  labels: {strimzi.io/cluster: bus}
spec:
  authentication: {type: scram-sha-512}
  authorization:
    type: simple
    acls:
      - resource: {type: topic, name: mcdata., patternType: prefix}
        operations: [Create, Describe, Read, Write]
      - resource: {type: group, name: mcdata., patternType: prefix}
        operations: [Describe, Read]
