{{- if .Values.evaluation.enabled }}
{{- $existing := lookup "v1" "Secret" .Release.Namespace (printf "%s-evaluation" (include "mcdata.name" .)) }}
apiVersion: v1
kind: Secret
metadata: {{- include "mcdata.metadata" (list . "evaluation") | nindent 2 }}
{{- if $existing }}
data: {{- toYaml $existing.data | nindent 2 }}
{{- else }}
{{- /* Helm makes a P-256 key in the form of SEC 1: 121 bytes, of which the last 64 are the public point. */}}
{{- $sec1 := regexReplaceAll "-----[A-Z ]+-----|\\s" (genPrivateKey "ecdsa") "" | b64dec }}
{{- $pkcs8Header := b64dec "MIGTAgEAMBMGByqGSM49AgEGCCqGSM49AwEHBHk=" }}
{{- $jwk := dict "kty" "EC" "crv" "P-256" "alg" "ES256" }}
{{- range $name, $start := dict "x" 57 "y" 89 }}
{{- $coordinate := substr $start (int (add $start 32)) $sec1 | b64enc }}
{{- $_ := set $jwk $name ($coordinate | replace "+" "-" | replace "/" "_" | trimSuffix "=") }}
{{- end }}
data:
  dev-key: {{ print $pkcs8Header $sec1 | b64enc }}
  jwks.json: {{ dict "keys" (list $jwk) | toJson | b64enc }}
  redis-password: {{ randAlphaNum 32 | b64enc }}
{{- end }}
{{- end }}
