{{/* Short enough for the longest suffix to fit in a DNS label. */}}
{{- define "mcdata.name" -}}
{{- ternary .Release.Name (printf "%s-mcdata" .Release.Name) (contains "mcdata" .Release.Name) | trunc 50 | trimSuffix "-" -}}
{{- end }}

{{- define "mcdata.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* The services, each with what it adds to ports 7000 (gRPC) and 9400 (admin). */}}
{{- define "mcdata.services" -}}
ingress: 1
policy: 2
alias: 3
fanout: 4
media: 5
disposition: 6
{{- end }}

{{/* These two take (list $ COMPONENT). */}}
{{- define "mcdata.selector" -}}
app.kubernetes.io/name: mcdata
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "mcdata.metadata" -}}
{{- $ := first . -}}
name: {{ include "mcdata.name" $ }}-{{ last . }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "mcdata.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $.Release.Service }}
{{- end }}

{{/* A label selector for the pods of all six services. */}}
{{- define "mcdata.allServices" -}}
matchLabels:
  app.kubernetes.io/name: mcdata
  app.kubernetes.io/instance: {{ .Release.Name | quote }}
matchExpressions:
  - key: app.kubernetes.io/component
    operator: In
    values: {{ include "mcdata.services" . | fromYaml | keys | sortAlpha | toJson }}
{{- end }}

{{- define "mcdata.containerSecurity" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}
