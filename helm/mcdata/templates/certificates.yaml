{{- $name := include "mcdata.name" . }}
{{- $clientNames := concat .Values.tls.clients.names (list "localhost") }}
{{- range list "sip" "api" }}
{{- $host := printf "%s-%s" $name . }}
{{- $clientNames = concat $clientNames (list $host (printf "%s.%s" $host $.Release.Namespace) (printf "%s.%s.svc" $host $.Release.Namespace)) }}
{{- end }}
{{- range $use, $names := dict "clients" $clientNames "internal" (list .Values.tls.internal.name) }}
{{- $tls := get $.Values.tls $use }}
{{- if and $tls.enabled (not $tls.secret) }}
{{- $existing := lookup "v1" "Secret" $.Release.Namespace (printf "%s-tls-%s" $name $use) }}
---
apiVersion: v1
kind: Secret
metadata: {{- include "mcdata.metadata" (list $ (printf "tls-%s" $use)) | nindent 2 }}
type: kubernetes.io/tls
{{- if $existing }}
data: {{- toYaml $existing.data | nindent 2 }}
{{- else }}
{{- /* The authority's key is not kept, so it can never sign for anyone else. */}}
{{- $authority := genCAWithKey (printf "mcdata %s" $use) 3650 (genPrivateKey "ecdsa") }}
{{- $own := genSignedCertWithKey "mcdata" nil $names 3650 $authority (genPrivateKey "ecdsa") }}
data:
  ca.crt: {{ b64enc $authority.Cert }}
  tls.crt: {{ b64enc $own.Cert }}
  tls.key: {{ b64enc $own.Key }}
{{- end }}
{{- end }}
{{- end }}
