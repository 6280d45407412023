{{- include "mcdata.checkValues" . }}
{{- range $service, $number := include "mcdata.services" . | fromYaml }}
{{- include "mcdata.workload" (dict
  "Values" $.Values "Release" $.Release "Chart" $.Chart
  "service" $service
  "settings" (mergeOverwrite (deepCopy $.Values.defaults) (get $.Values.services $service))
  "grpcPort" (add 7000 $number)
  "adminPort" (add 9400 $number)
  "usesKafka" (not (has $service (list "policy" "alias")))
) }}
{{- end }}
