# Redis Cluster, and client certificates for both back ends.
tokens:
  jwksSecret: {name: token-keys}
kafka:
  brokers: [bus-kafka-bootstrap:9094]
  tls:
    caSecret: {name: bus-cluster-ca-cert}
    clientSecret: {name: client}
  sasl:
    mechanism: PLAIN
    username: mcdata
    passwordSecret: {name: mcdata}
redis:
  mode: cluster
  urls: [rediss://node-0.redis:6379, rediss://node-1.redis:6379]
  passwordSecret: {name: redis}
  tls:
    caSecret: {name: redis-ca}
    clientSecret: {name: client}
media:
  tlsSecret: client
test:
  psi: sip:mcdata@rail.example
  from: sip:probe-a@rail.example
  to: sip:probe-b@rail.example
  tokenSecret: probe-tokens
