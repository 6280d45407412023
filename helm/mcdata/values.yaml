# docs/kubernetes.md explains these. Without evaluation.enabled, give kafka.brokers, redis.urls and the token keys.

image:
  # No image is published: build deploy/Dockerfile, and push it where the cluster can pull it.
  repository: mcdata
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# One Kafka, one Redis, a new token key and a few resources. What they hold goes with their pods.
evaluation:
  enabled: false
  kafkaImage: apache/kafka:4.2.1
  redisImage: redis:7.2-alpine

# Prefixes topics, consumer groups and keys. The release's namespace and name when empty.
dataPrefix: ""

# The identity server's keys, by URL or from a Secret, and the claims that tokens must have.
tokens:
  jwksUrl: ""
  jwksSecret: {name: "", key: jwks.json}
  issuer: ""
  audience: ""

# For a group management server, which the ServiceConfig names.
groupManagement:
  tokenSecret: {name: "", key: token}
  caSecret: {name: "", key: ca.crt}

kafka:
  brokers: []
  # Of each topic that has to be created. No more fanout pods than this get work.
  partitions: 12
  tls:
    # Either Secret also turns it on.
    enabled: false
    caSecret: {name: "", key: ca.crt}
    clientSecret: {name: "", certKey: tls.crt, keyKey: tls.key}
  sasl:
    # PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512.
    mechanism: ""
    username: ""
    passwordSecret: {name: "", key: password}

redis:
  # standalone, sentinel or cluster.
  mode: standalone
  # redis://, or rediss:// for TLS. Those of the Sentinels in that mode.
  urls: []
  username: ""
  passwordSecret: {name: "", key: password}
  sentinel:
    primary: ""
    # How many replicas must have a waiting letter before Kafka's copy is given up. With 0, a failover can lose it.
    replicas: 0
    passwordSecret: {name: "", key: password}
  tls:
    caSecret: {name: "", key: ca.crt}
    clientSecret: {name: "", certKey: tls.crt, keyKey: tls.key}

# Certificates are read again when their Secrets change. Where none is named, the chart makes an authority and a
# certificate on the first install. That takes `helm install`: `helm template` makes new ones each time.
tls:
  # SIP on 5061, MSRP on 2856, and the API, which then takes nothing else.
  clients:
    enabled: true
    # Of type kubernetes.io/tls.
    secret: ""
    # For a certificate that the chart makes: DNS names besides those of its Services.
    names: []
  # Mutual TLS between the services.
  internal:
    enabled: true
    # With tls.crt, tls.key and ca.crt. The certificate must be for `name`, as server and as client.
    secret: ""
    name: mcdata.internal
  # The authorities that vouch for the SIP core and for peer servers.
  peers:
    caSecret: {name: "", key: ca.crt}

# How handsets reach one ingress or media pod.
exposure:
  # podIP: they can route to pods. hostPort: each of these pods takes its ports on its node, and gives that address.
  mode: podIP
  # That of the pods' and nodes' first addresses.
  ipFamily: IPv4

# The Services in front of all ingress pods, for the first contact.
sip:
  # IP:PORT for Via and Contact, when handsets reach nothing but the load balancer.
  advertise: ""
  # The SIP core, if handsets are behind one: the networks that are believed, and the URIs to send to.
  core: {networks: [], addresses: []}
  service: {type: ClusterIP, annotations: {}, loadBalancerSourceRanges: []}
api:
  service: {type: ClusterIP, annotations: {}, loadBalancerSourceRanges: []}

# Load balancers that start each TCP connection with a PROXY header: their networks, and the ports that get the header.
proxyProtocol:
  networks: []
  ports: [sip, api, msrp]

media:
  # Media connects and sends only to `allow`, if that is not empty, and never to `deny`. Deny pods and Services.
  allow: []
  deny: []
  tunnelPorts: {first: 20000, last: 20003}
  # A Secret of type kubernetes.io/tls, for MSRP over TLS, in place of that of tls.clients.
  tlsSecret: ""

networkPolicy:
  enabled: true
  # Who may reach SIP, MSRP, tunnels and the public API. Anyone when empty.
  clients: []
  # Who may reach the admin ports.
  monitoring:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
  # When not empty, pods may reach only these, each other and DNS.
  egress: []

telemetry:
  log: info
  # Where traces go, by OTLP over gRPC, and the share of requests that is traced.
  otlp: ""
  traceRatio: 0.01
  # These two need the Prometheus Operator.
  podMonitor: {enabled: false, labels: {}}
  alerts: {enabled: false, labels: {}}
  # A ConfigMap for Grafana's sidecar.
  dashboards: {enabled: false, labels: {grafana_dashboard: "1"}}

# For `helm test` outside an evaluation: two users, and a Secret with their tokens as from-token and to-token.
test:
  psi: ""
  from: ""
  to: ""
  tokenSecret: ""

# For every service.
defaults:
  replicas: 2
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 1Gi}
  # On CPU, from `replicas` upwards. It needs the metrics server.
  autoscaling: {enabled: false, maxReplicas: 6, targetCPUPercent: 70}
  disruptionBudget: {enabled: true, maxUnavailable: 1}
  # A stopping pod serves this long, which must outlast the cluster's DNS cache (often 30 s).
  shutdownDelaySeconds: 35
  # Over zones and nodes, as far as possible, when empty.
  topologySpreadConstraints: []
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    fsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  # Any flag of `mcdata serve` is also an MCDATA_* variable.
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []

# What one service has in place of the defaults.
services:
  ingress: {}
  policy: {}
  alias: {}
  fanout: {}
  media: {}
  disposition: {}
