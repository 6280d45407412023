# Only policy speaks to the API server, and only about this namespace's resources.
{{- $kinds := list "serviceconfigs" "userprofiles" "groups" "functionalaliases" "policies" "peers" }}
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "mcdata.metadata" (list . "policy") | nindent 2 }}
rules:
  - apiGroups: [mcdata.dev]
    resources: {{ toJson $kinds }}
    verbs: [list, watch]
  - apiGroups: [mcdata.dev]
    resources:
      {{- range $kinds }}
      - {{ . }}/status
      {{- end }}
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "mcdata.metadata" (list . "policy") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "mcdata.name" . }}-policy}
subjects:
  - {kind: ServiceAccount, name: {{ include "mcdata.name" . }}-policy, namespace: {{ quote .Release.Namespace }}}
