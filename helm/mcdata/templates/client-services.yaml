{{- range $door := list "sip" "api" }}
{{- $service := (get $.Values $door).service }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "mcdata.metadata" (list $ $door) | nindent 2 }}
  {{- with $service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $service.type }}
  {{- if ne $service.type "ClusterIP" }}
  # Keeps the client's own address, by which a flow is known.
  externalTrafficPolicy: Local
  {{- end }}
  {{- with $service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  selector: {{- include "mcdata.selector" (list $ "ingress") | nindent 4 }}
  ports:
    {{- if eq $door "sip" }}
    - {name: sip-tcp, port: 5060, targetPort: sip-tcp, protocol: TCP}
    - {name: sip-udp, port: 5060, targetPort: sip-udp, protocol: UDP}
    {{- if $.Values.tls.clients.enabled }}
    - {name: sips, port: 5061, targetPort: sips, protocol: TCP}
    {{- end }}
    {{- else }}
    - {name: api, port: 50051, targetPort: api, appProtocol: {{ ternary "https" "kubernetes.io/h2c" $.Values.tls.clients.enabled }}}
    {{- end }}
{{- end }}
