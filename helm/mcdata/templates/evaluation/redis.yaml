{{- define "mcdata.redisContainer" -}}
image: {{ quote .Values.evaluation.redisImage }}
args: [--bind, 0.0.0.0, --requirepass, $(PASSWORD), --dir, /data, --appendonly, "yes", --maxmemory, 256mb, --maxmemory-policy, noeviction]
env:
  - name: PASSWORD
    valueFrom:
      secretKeyRef: {name: {{ include "mcdata.name" . }}-evaluation, key: redis-password}
resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}
volumeMounts:
  - {name: data, mountPath: /data}
{{- end }}
{{- if .Values.evaluation.enabled }}
{{- include "mcdata.backend" (list . "redis" 6379 (include "mcdata.redisContainer" .)) }}
{{- end }}
