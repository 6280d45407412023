# The six services on Kafka and Redis, with Prometheus, Jaeger and Grafana. docs/compose.md explains it.
name: mcdata

x-image: &image
  image: mcdata:0.1.0
  # `keys` builds it.
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *image
  restart: unless-stopped
  stop_grace_period: 25s
  depends_on:
    keys: {condition: service_completed_successfully}
    kafka: {condition: service_healthy}
    redis: {condition: service_healthy}
  healthcheck:
    test: [CMD, mcdata, ready, --admin, "127.0.0.1:9400"]
    interval: 5s
    start_period: 60s

x-environment: &environment
  MCDATA_GRPC: 0.0.0.0:7000
  MCDATA_ADMIN: 0.0.0.0:9400
  MCDATA_INGRESS: ingress:7000
  MCDATA_POLICY: policy:7000
  MCDATA_ALIAS: alias:7000
  MCDATA_FANOUT: fanout:7000
  MCDATA_MEDIA: media:7000
  MCDATA_DISPOSITION: disposition:7000
  MCDATA_KAFKA: kafka:9092
  MCDATA_REDIS: redis://redis:6379
  MCDATA_OTLP: http://jaeger:4317
  MCDATA_TRACE_RATIO: "1"
  MCDATA_LOG: ${MCDATA_LOG:-info}

services:
  # Makes a token key on the first start. Policy gets only its public half.
  keys:
    <<: *image
    pull_policy: build
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [jwks, --output, /var/lib/mcdata/public/jwks.json]
    environment:
      MCDATA_DEV_KEY: /var/lib/mcdata/private/dev-key
    volumes:
      - private-key:/var/lib/mcdata/private
      - public-key:/var/lib/mcdata/public

  ingress:
    <<: *service
    command: [serve, ingress]
    environment:
      <<: *environment
      MCDATA_ADVERTISE: ingress:7000
      MCDATA_SIP: 0.0.0.0:5060
      MCDATA_SIP_ADVERTISE: 127.0.0.1:5060
      MCDATA_API: 0.0.0.0:50051
    ports: ["127.0.0.1:5060:5060/tcp", "127.0.0.1:5060:5060/udp", "127.0.0.1:50051:50051"]

  policy:
    <<: *service
    command: [serve, policy]
    environment:
      <<: *environment
      MCDATA_RESOURCES: /etc/mcdata
      MCDATA_JWKS: /var/lib/mcdata/public/jwks.json
    volumes:
      - ./resources:/etc/mcdata/resources:ro
      - ./compose/traffic:/etc/mcdata/traffic:ro
      - public-key:/var/lib/mcdata/public:ro

  alias:
    <<: *service
    command: [serve, alias]
    environment: *environment

  fanout:
    <<: *service
    command: [serve, fanout]
    environment: *environment

  media:
    <<: *service
    command: [serve, media]
    environment:
      <<: *environment
      MCDATA_ADVERTISE: media:7000
      MCDATA_MSRP: 0.0.0.0:2855
      MCDATA_MEDIA_ADVERTISE: 127.0.0.1
    ports: ["127.0.0.1:2855:2855"]

  disposition:
    <<: *service
    command: [serve, disposition]
    environment: *environment

  traffic:
    <<: *image
    profiles: [traffic]
    command: [traffic]
    # Where the address that media puts in SDP, 127.0.0.1, leads to media.
    network_mode: service:media
    environment:
      MCDATA_SIP_SERVER: ingress:5060
      MCDATA_SERVER: http://ingress:50051
      MCDATA_DEV_KEY: /var/lib/mcdata/private/dev-key
    volumes:
      - private-key:/var/lib/mcdata/private:ro
    depends_on:
      ingress: {condition: service_healthy}
      alias: {condition: service_healthy}
      fanout: {condition: service_healthy}
      media: {condition: service_healthy}
      disposition: {condition: service_healthy}

  kafka:
    image: apache/kafka:4.2.1
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://0.0.0.0:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "4"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: "24"
      KAFKA_HEAP_OPTS: -Xmx512m
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/9092"]
      interval: 2s
      start_period: 60s

  redis:
    image: redis:7.2-alpine
    restart: unless-stopped
    command: [--bind, 0.0.0.0, --protected-mode, "no", --dir, /data, --appendonly, "yes", --maxmemory, 256mb, --maxmemory-policy, noeviction]
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD, redis-cli, -h, 127.0.0.1, ping]
      interval: 2s
      start_period: 30s

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yaml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=2d
      - --web.listen-address=0.0.0.0:9090
    volumes:
      - ./compose/prometheus.yaml:/etc/prometheus/prometheus.yaml:ro
      - ../helm/mcdata/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      start_period: 30s

  jaeger:
    image: jaegertracing/all-in-one:1.75.0
    restart: unless-stopped
    command: [--collector.otlp.grpc.host-port=0.0.0.0:4317, --memory.max-traces=20000]
    ports: ["127.0.0.1:16686:16686"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:14269/"]
      interval: 5s
      start_period: 30s

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    # Anyone on this machine may look. There is no account, and so no password to publish.
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/mcdata-objectives.json
    volumes:
      - ./compose/grafana/datasources.yaml:/etc/grafana/provisioning/datasources/mcdata.yaml:ro
      - ./compose/grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/mcdata.yaml:ro
      - ../helm/mcdata/files/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      start_period: 60s

volumes:
  private-key:
  public-key:
  kafka:
  redis:
  prometheus:
