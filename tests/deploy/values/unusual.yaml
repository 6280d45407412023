# The options that the other sets leave alone.
image: {tag: "1.0", pullSecrets: [{name: pull}]}
tokens: {jwksUrl: "https://identity.rail.example/jwks"}
groupManagement: {tokenSecret: {name: xcap}, caSecret: {name: xcap}}
kafka: {brokers: ["one:9092", "two:9092"], tls: {enabled: true}}
redis: {urls: ["redis://redis:6379/2"]}
tls: {clients: {enabled: false}, internal: {enabled: false}, peers: {caSecret: {name: core-ca}}}
exposure: {ipFamily: IPv6}
sip:
  advertise: "[2001:db8::1]:5060"
  core: {networks: ["2001:db8:1::/64"], addresses: ["sips:one.ims.example", "sips:two.ims.example"]}
  service: {type: NodePort, annotations: {note: sip}}
media: {allow: ["2001:db8::/32"], tunnelPorts: {first: 30000, last: 30000}}
networkPolicy:
  monitoring: []
  egress: [{to: [{ipBlock: {cidr: "2001:db8::/32"}}]}]
telemetry:
  podMonitor: {enabled: true, labels: {release: monitoring}}
defaults:
  nodeSelector: {pool: rail}
  tolerations: [{key: rail, operator: Exists}]
  affinity:
    nodeAffinity:
      requiredDuringSchedulingIgnoredDuringExecution:
        nodeSelectorTerms: [{matchExpressions: [{key: pool, operator: Exists}]}]
  priorityClassName: critical
  podAnnotations: {note: pod}
  podLabels: {team: rail}
  topologySpreadConstraints: [{topologyKey: rack, maxSkew: 1, whenUnsatisfiable: DoNotSchedule}]
  extraEnv: [{name: MCDATA_MAX_CONNECTIONS, value: "1000"}]
  extraVolumes: [{name: extra, emptyDir: {}}]
  extraVolumeMounts: [{name: extra, mountPath: /extra}]
  disruptionBudget: {maxUnavailable: 25%}
services:
  alias: {replicas: 1, shutdownDelaySeconds: 0, disruptionBudget: {enabled: false}}
proxyProtocol: {networks: ["2001:db8:2::/64", "2001:db8:3::1"], ports: [sip, msrp]}
