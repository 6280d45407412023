{{- with .Values.telemetry.podMonitor }}{{ if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- merge (include "mcdata.metadata" (list $ "metrics") | fromYaml) (pick . "labels") | toYaml | nindent 2 }}
spec:
  selector: {{- include "mcdata.allServices" $ | nindent 4 }}
  podMetricsEndpoints:
    - port: admin
      interval: 15s
      # The dashboards and alerts go by these two labels, and by namespace.
      relabelings:
        - {action: replace, targetLabel: job, replacement: mcdata}
        - {action: replace, targetLabel: component, sourceLabels: [__meta_kubernetes_pod_container_name]}
{{- end }}{{ end }}
{{- with .Values.telemetry.alerts }}{{ if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- merge (include "mcdata.metadata" (list $ "alerts") | fromYaml) (pick . "labels") | toYaml | nindent 2 }}
spec: {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}{{ end }}
{{- with .Values.telemetry.dashboards }}{{ if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- merge (include "mcdata.metadata" (list $ "dashboards") | fromYaml) (pick . "labels") | toYaml | nindent 2 }}
data: {{- ($.Files.Glob "files/dashboards/*.json").AsConfig | nindent 2 }}
{{- end }}{{ end }}
