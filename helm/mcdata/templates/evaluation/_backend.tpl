{{/* One pod behind a Service, which only the six services may reach. It takes (list $ NAME PORT CONTAINER). */}}
{{- define "mcdata.backend" -}}
{{- $ := index . 0 }}
{{- $name := index . 1 }}
{{- $port := index . 2 }}
{{- $container := index . 3 | fromYaml }}
{{- $metadata := include "mcdata.metadata" (list $ $name) }}
{{- $selector := include "mcdata.selector" (list $ $name) }}
---
apiVersion: v1
kind: Service
metadata: {{- $metadata | nindent 2 }}
spec:
  selector: {{- $selector | nindent 4 }}
  ports: [{name: {{ $name }}, port: {{ $port }}}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- $metadata | nindent 2 }}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: {{ $name }}
          ports: [{name: {{ $name }}, containerPort: {{ $port }}}]
          readinessProbe:
            tcpSocket: {port: {{ $name }}}
            periodSeconds: 2
          securityContext: {{- include "mcdata.containerSecurity" $ | nindent 12 }}
          {{- toYaml $container | nindent 10 }}
      volumes:
        {{- range $container.volumeMounts }}
        - {name: {{ .name }}, emptyDir: {sizeLimit: 4Gi}}
        {{- end }}
{{- if $.Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- $metadata | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- $selector | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: {{ $port }}}]
      from:
        - podSelector: {{- include "mcdata.allServices" $ | nindent 12 }}
        - podSelector:
            matchLabels: {{- $selector | nindent 14 }}
{{- end }}
{{- end }}
