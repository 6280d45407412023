{{- define "mcdata.kafkaContainer" -}}
image: {{ quote .Values.evaluation.kafkaImage }}
env:
  - {name: KAFKA_NODE_ID, value: "1"}
  - {name: KAFKA_PROCESS_ROLES, value: "broker,controller"}
  - {name: KAFKA_LISTENERS, value: "PLAINTEXT://0.0.0.0:9092,CONTROLLER://127.0.0.1:9093"}
  - {name: KAFKA_ADVERTISED_LISTENERS, value: "PLAINTEXT://{{ include "mcdata.name" . }}-kafka:9092"}
  - {name: KAFKA_CONTROLLER_LISTENER_NAMES, value: CONTROLLER}
  - {name: KAFKA_CONTROLLER_QUORUM_VOTERS, value: "1@127.0.0.1:9093"}
  - {name: KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR, value: "1"}
  - {name: KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS, value: "4"}
  - {name: KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS, value: "0"}
  - {name: KAFKA_LOG_DIRS, value: /var/lib/kafka/data}
  - {name: KAFKA_LOG_RETENTION_HOURS, value: "24"}
  - {name: KAFKA_HEAP_OPTS, value: -Xmx512m}
resources:
  requests: {cpu: 200m, memory: 768Mi}
  limits: {memory: 1536Mi}
volumeMounts:
  - {name: data, mountPath: /var/lib/kafka/data}
  - {name: config, mountPath: /opt/kafka/config}
  - {name: logs, mountPath: /opt/kafka/logs}
  - {name: scratch, mountPath: /tmp}
{{- end }}
{{- if .Values.evaluation.enabled }}
{{- include "mcdata.backend" (list . "kafka" 9092 (include "mcdata.kafkaContainer" .)) }}
{{- end }}
