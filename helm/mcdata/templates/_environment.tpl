{{/* Each of these takes the context that workloads.yaml makes for one service. */}}

{{/* The ports on which handsets reach it. */}}
{{- define "mcdata.clientPorts" -}}
{{- if eq .service "ingress" }}
- {name: sip-tcp, containerPort: 5060, protocol: TCP}
- {name: sip-udp, containerPort: 5060, protocol: UDP}
{{- if .Values.tls.clients.enabled }}
- {name: sips, containerPort: 5061, protocol: TCP}
{{- end }}
- {name: api, containerPort: 50051, protocol: TCP}
{{- else if eq .service "media" }}
- {name: msrp, containerPort: 2855, protocol: TCP}
{{- if or .Values.media.tlsSecret .Values.tls.clients.enabled }}
- {name: msrps, containerPort: 2856, protocol: TCP}
{{- end }}
{{- $first := int .Values.media.tunnelPorts.first }}
{{- $last := int .Values.media.tunnelPorts.last }}
{{- if or (lt $last $first) (ge (sub $last $first) 64) }}
{{- fail "media.tunnelPorts must span from 1 to 64 ports" }}
{{- end }}
{{- range untilStep $first (int (add1 $last)) 1 }}
- {name: tunnel-{{ . }}, containerPort: {{ . }}, protocol: UDP}
{{- end }}
{{- else }}
[]
{{- end }}
{{- end }}

{{/* By variable: the Secret and key of a file that it reads. */}}
{{- define "mcdata.secretFiles" -}}
{{- $backends := dict "REDIS" .Values.redis.tls }}
{{- if .usesKafka }}{{ $_ := set $backends "KAFKA" .Values.kafka.tls }}{{ end }}
{{- range $prefix, $tls := $backends }}
{{- if $tls.caSecret.name }}
MCDATA_{{ $prefix }}_CA: {{ toJson $tls.caSecret }}
{{- end }}
{{- with $tls.clientSecret }}{{ if .name }}
MCDATA_{{ $prefix }}_CERT: {{ dict "name" .name "key" .certKey | toJson }}
MCDATA_{{ $prefix }}_KEY: {{ dict "name" .name "key" .keyKey | toJson }}
{{- end }}{{ end }}
{{- end }}
{{- if and (eq .service "policy") (not .Values.tokens.jwksUrl) }}
{{- if .Values.tokens.jwksSecret.name }}
MCDATA_JWKS: {{ toJson .Values.tokens.jwksSecret }}
{{- else if .Values.evaluation.enabled }}
MCDATA_JWKS: {name: {{ include "mcdata.name" . }}-evaluation, key: jwks.json}
{{- end }}
{{- end }}
{{- if eq .service "policy" }}
{{- range $name, $secret := dict "TOKEN" .Values.groupManagement.tokenSecret "CA" .Values.groupManagement.caSecret }}{{ if $secret.name }}
MCDATA_XCAP_{{ $name }}: {{ toJson $secret }}
{{- end }}{{ end }}
{{- end }}
{{- $shown := "" }}
{{- if and .Values.tls.clients.enabled (has .service (list "ingress" "media")) }}
{{- $shown = .Values.tls.clients.secret | default (printf "%s-tls-clients" (include "mcdata.name" .)) }}
{{- end }}
{{- if eq .service "media" }}{{ $shown = .Values.media.tlsSecret | default $shown }}{{ end }}
{{- with $shown }}
MCDATA_TLS_CERT: {name: {{ quote . }}, key: tls.crt}
MCDATA_TLS_KEY: {name: {{ quote . }}, key: tls.key}
{{- end }}
{{- if and (eq .service "ingress") .Values.tls.peers.caSecret.name }}
MCDATA_PEER_CA: {{ toJson .Values.tls.peers.caSecret }}
{{- end }}
{{- if .Values.tls.internal.enabled }}
{{- $internal := .Values.tls.internal.secret | default (printf "%s-tls-internal" (include "mcdata.name" .)) }}
MCDATA_INTERNAL_CERT: {name: {{ quote $internal }}, key: tls.crt}
MCDATA_INTERNAL_KEY: {name: {{ quote $internal }}, key: tls.key}
MCDATA_INTERNAL_CA: {name: {{ quote $internal }}, key: ca.crt}
{{- end }}
{{- end }}

{{- define "mcdata.secretFileName" -}}
{{ trimPrefix "MCDATA_" . | lower | replace "_" "-" }}
{{- end }}

{{/* By variable: the Secret and key of its value. One with no name is left out. */}}
{{- define "mcdata.secretValues" -}}
{{- if .Values.evaluation.enabled }}
MCDATA_REDIS_PASSWORD: {name: {{ include "mcdata.name" . }}-evaluation, key: redis-password}
{{- else }}
MCDATA_REDIS_PASSWORD: {{ toJson .Values.redis.passwordSecret }}
{{- end }}
{{- if eq .Values.redis.mode "sentinel" }}
MCDATA_REDIS_SENTINEL_PASSWORD: {{ toJson .Values.redis.sentinel.passwordSecret }}
{{- end }}
{{- if .usesKafka }}
MCDATA_KAFKA_PASSWORD: {{ toJson .Values.kafka.sasl.passwordSecret }}
{{- end }}
{{- end }}

{{/* By variable: its value. An empty one is left out. */}}
{{- define "mcdata.plainValues" -}}
{{- $name := include "mcdata.name" . }}
{{- $isV6 := eq .Values.exposure.ipFamily "IPv6" }}
{{- $any := ternary "[::]" "0.0.0.0" $isV6 }}
{{- $host := ternary "[%s]" "%s" $isV6 }}
{{- $outside := ternary "$(NODE_IP)" "$(POD_IP)" (eq .Values.exposure.mode "hostPort") }}
MCDATA_GRPC: "{{ $any }}:{{ .grpcPort }}"
MCDATA_ADMIN: "{{ $any }}:{{ .adminPort }}"
MCDATA_ADVERTISE: "{{ printf $host "$(POD_IP)" }}:{{ .grpcPort }}"
{{- range $other, $number := include "mcdata.services" . | fromYaml }}
MCDATA_{{ upper $other }}: {{ $name }}-{{ $other }}:{{ add 7000 $number }}
{{- end }}
{{- if .Values.tls.internal.enabled }}
MCDATA_INTERNAL_NAME: {{ quote .Values.tls.internal.name }}
{{- end }}
MCDATA_NAMESPACE: {{ .Values.dataPrefix | default (printf "%s.%s" .Release.Namespace .Release.Name) | trunc 100 | quote }}
MCDATA_SHUTDOWN_DELAY: {{ int .settings.shutdownDelaySeconds }}s
MCDATA_LOG: {{ quote .Values.telemetry.log }}
MCDATA_OTLP: {{ quote .Values.telemetry.otlp }}
MCDATA_TRACE_RATIO: {{ quote .Values.telemetry.traceRatio }}
{{- if .Values.evaluation.enabled }}
MCDATA_KAFKA: {{ $name }}-kafka:9092
MCDATA_REDIS: redis://{{ $name }}-redis:6379
{{- else }}
MCDATA_KAFKA: {{ join "," .Values.kafka.brokers | quote }}
MCDATA_REDIS: {{ join "," .Values.redis.urls | quote }}
MCDATA_REDIS_USERNAME: {{ quote .Values.redis.username }}
{{- end }}
{{- if eq .Values.redis.mode "sentinel" }}
MCDATA_REDIS_SENTINEL: {{ quote .Values.redis.sentinel.primary }}
MCDATA_REDIS_REPLICAS: {{ int .Values.redis.sentinel.replicas | quote }}
{{- else if eq .Values.redis.mode "cluster" }}
MCDATA_REDIS_CLUSTER: "true"
{{- end }}
{{- if .usesKafka }}
MCDATA_PARTITIONS: {{ quote .Values.kafka.partitions }}
MCDATA_KAFKA_TLS: {{ ternary "true" "" .Values.kafka.tls.enabled | quote }}
MCDATA_KAFKA_SASL: {{ quote .Values.kafka.sasl.mechanism }}
MCDATA_KAFKA_USERNAME: {{ quote .Values.kafka.sasl.username }}
{{- end }}
{{- if has .service (list "ingress" "media") }}{{ with .Values.proxyProtocol }}{{ if .networks }}
MCDATA_PROXY_PROTOCOL_FROM: {{ join "," .networks | quote }}
MCDATA_PROXY_PROTOCOL_ON: {{ join "," .ports | quote }}
{{- end }}{{ end }}{{ end }}
{{- if eq .service "policy" }}
MCDATA_KUBE_NAMESPACE: {{ quote .Release.Namespace }}
MCDATA_JWKS: {{ quote .Values.tokens.jwksUrl }}
MCDATA_TOKEN_ISSUER: {{ quote .Values.tokens.issuer }}
MCDATA_TOKEN_AUDIENCE: {{ quote .Values.tokens.audience }}
{{- else if eq .service "ingress" }}
MCDATA_SIP: "{{ $any }}:5060"
MCDATA_SIP_ADVERTISE: {{ .Values.sip.advertise | default (printf "%s:5060" (printf $host $outside)) | quote }}
MCDATA_TRUSTED_PEER: {{ join "," .Values.sip.core.networks | quote }}
MCDATA_SIP_CORE: {{ join "," .Values.sip.core.addresses | quote }}
MCDATA_API: "{{ $any }}:50051"
{{- if .Values.tls.clients.enabled }}
MCDATA_SIPS: "{{ $any }}:5061"
MCDATA_API_TLS: "true"
{{- end }}
{{- else if eq .service "media" }}
MCDATA_MSRP: "{{ $any }}:2855"
{{- if or .Values.media.tlsSecret .Values.tls.clients.enabled }}
MCDATA_MSRPS: "{{ $any }}:2856"
{{- end }}
MCDATA_MEDIA_ADVERTISE: {{ quote $outside }}
MCDATA_TUNNEL_PORTS: {{ int .Values.media.tunnelPorts.first }}-{{ int .Values.media.tunnelPorts.last }}
MCDATA_MEDIA_ALLOW: {{ join "," .Values.media.allow | quote }}
MCDATA_MEDIA_DENY: {{ join "," .Values.media.deny | quote }}
{{- end }}
{{- end }}

{{- define "mcdata.env" -}}
- {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
- {name: NODE_IP, valueFrom: {fieldRef: {fieldPath: status.hostIP}}}
{{- range $name, $value := include "mcdata.plainValues" . | fromYaml }}{{ if $value }}
- {name: {{ $name }}, value: {{ quote $value }}}
{{- end }}{{ end }}
{{- range $name, $secret := include "mcdata.secretValues" . | fromYaml }}{{ if $secret.name }}
- {name: {{ $name }}, valueFrom: {secretKeyRef: {{ toJson $secret }}}}
{{- end }}{{ end }}
{{- range $name, $_ := include "mcdata.secretFiles" . | fromYaml }}
- {name: {{ $name }}, value: /run/mcdata/{{ include "mcdata.secretFileName" $name }}}
{{- end }}
{{- with .settings.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end }}
