{{- if .Values.evaluation.enabled }}
apiVersion: mcdata.dev/v1
kind: ServiceConfig
metadata: {name: default, namespace: {{ quote .Release.Namespace }}}
spec:
  domain: rail.example
  psi: sip:mcdata@rail.example
---
apiVersion: mcdata.dev/v1
kind: UserProfile
metadata: {name: staff, namespace: {{ quote .Release.Namespace }}}
spec:
  users: ["sip:*@rail.example"]
  rights: [Transmit, IpConnectivity, EmergencyAlert]
---
apiVersion: mcdata.dev/v1
kind: Group
metadata: {name: yard, namespace: {{ quote .Release.Namespace }}}
spec:
  id: sip:yard@rail.example
  members:
    - id: sip:alice@rail.example
    - id: sip:bob@rail.example
    - id: sip:carol@rail.example
{{- end }}
