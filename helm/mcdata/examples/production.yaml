# Values for the Kafka of strimzi.yaml and a Redis with two replicas behind Sentinel, in the release's namespace.
# Put in your own image, identity server, Redis and networks.
image:
  repository: registry.example/mcdata

dataPrefix: mcdata

tokens:
  jwksUrl: https://identity.rail.example/jwks
  issuer: https://identity.rail.example
  audience: mcdata

kafka:
  brokers: [bus-kafka-bootstrap:9093]
  tls:
    caSecret: {name: bus-cluster-ca-cert}
  sasl:
    mechanism: SCRAM-SHA-512
    username: mcdata
    passwordSecret: {name: mcdata}

redis:
  mode: sentinel
  urls: [rediss://sentinel-0.redis:26379, rediss://sentinel-1.redis:26379, rediss://sentinel-2.redis:26379]
  username: mcdata
  passwordSecret: {name: redis, key: password}
  sentinel:
    primary: mcdata
    replicas: 1
    passwordSecret: {name: redis, key: sentinel-password}
  tls:
    caSecret: {name: redis-ca}

exposure:
  mode: hostPort

sip:
  service:
    type: LoadBalancer
    loadBalancerSourceRanges: [100.64.0.0/10]

media:
  deny: [10.96.0.0/12, 10.244.0.0/16]

networkPolicy:
  clients:
    - ipBlock: {cidr: 100.64.0.0/10}

telemetry:
  otlp: http://collector.monitoring:4317
  podMonitor: {enabled: true}
  alerts: {enabled: true}
  dashboards: {enabled: true}

test:
  psi: sip:mcdata@rail.example
  from: sip:probe-a@rail.example
  to: sip:probe-b@rail.example
  tokenSecret: probe-tokens

defaults:
  resources:
    requests: {cpu: 500m, memory: 256Mi}
  autoscaling: {enabled: true}

# Taking one of these pods away drops its connections or sessions, so they are scaled by hand.
services:
  ingress:
    replicas: 3
    autoscaling: {enabled: false}
  media:
    autoscaling: {enabled: false}
