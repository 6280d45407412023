{{/* What the schema cannot say in words that help. */}}
{{- define "mcdata.checkValues" -}}
{{- $tokens := .Values.tokens }}
{{- $redis := .Values.redis }}
{{- $sasl := .Values.kafka.sasl }}
{{- if .Values.evaluation.enabled }}
  {{- if or .Values.kafka.brokers $redis.urls (ne $redis.mode "standalone") }}
    {{- fail "evaluation.enabled brings its own Kafka and Redis: leave out kafka.brokers, redis.urls and redis.mode" }}
  {{- end }}
{{- else if not (and .Values.kafka.brokers $redis.urls (or $tokens.jwksUrl $tokens.jwksSecret.name)) }}
  {{- fail "give kafka.brokers, redis.urls and tokens.jwksUrl (or tokens.jwksSecret.name); or, to try it out, --set evaluation.enabled=true" }}
{{- end }}
{{- if and $tokens.jwksUrl $tokens.jwksSecret.name }}
  {{- fail "give only one of tokens.jwksUrl and tokens.jwksSecret.name" }}
{{- end }}
{{- if and (eq $redis.mode "standalone") (gt (len $redis.urls) 1) }}
  {{- fail "several redis.urls need redis.mode sentinel or cluster" }}
{{- end }}
{{- if and (eq $redis.mode "sentinel") (not $redis.sentinel.primary) }}
  {{- fail "redis.mode sentinel needs redis.sentinel.primary" }}
{{- end }}
{{- $saslParts := compact (list $sasl.mechanism $sasl.username $sasl.passwordSecret.name) }}
{{- if and $saslParts (lt (len $saslParts) 3) }}
  {{- fail "kafka.sasl needs a mechanism, a username and a passwordSecret.name" }}
{{- end }}
{{- end }}
