{{/* All the objects of one service. It takes the context that workloads.yaml makes. */}}
{{- define "mcdata.workload" -}}
{{- $metadata := include "mcdata.metadata" (list . .service) }}
{{- $selector := include "mcdata.selector" (list . .service) }}
{{- $name := printf "%s-%s" (include "mcdata.name" .) .service }}
{{- $clientPorts := include "mcdata.clientPorts" . | fromYamlArray }}
{{- $takesHostPorts := and (eq .Values.exposure.mode "hostPort") (not (empty $clientPorts)) }}
{{- $files := include "mcdata.secretFiles" . | fromYaml }}
{{- $settings := .settings }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- $metadata | nindent 2 }}
automountServiceAccountToken: false
---
# Headless: the name has the address of each ready pod, and callers balance over them.
apiVersion: v1
kind: Service
metadata: {{- $metadata | nindent 2 }}
spec:
  clusterIP: None
  selector: {{- $selector | nindent 4 }}
  ports:
    - {name: grpc, port: {{ .grpcPort }}, targetPort: grpc}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- $metadata | nindent 2 }}
spec:
  {{- if not $settings.autoscaling.enabled }}
  replicas: {{ $settings.replicas }}
  {{- end }}
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  strategy:
    {{- if $takesHostPorts }}
    # A new pod may need the ports of the one that it replaces.
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
    {{- else }}
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- end }}
  template:
    metadata:
      labels: {{- merge (fromYaml $selector) $settings.podLabels | toYaml | nindent 8 }}
      {{- with $settings.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: {{ eq .service "policy" }}
      enableServiceLinks: false
      # A process takes up to 20 s to finish its work, after the delay.
      terminationGracePeriodSeconds: {{ add $settings.shutdownDelaySeconds 25 }}
      securityContext: {{- toYaml $settings.podSecurityContext | nindent 8 }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $field := list "nodeSelector" "tolerations" "affinity" "priorityClassName" "topologySpreadConstraints" }}
      {{- with get $settings $field }}
      {{ $field }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      {{- if not $settings.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- $selector | nindent 14 }}
        {{- end }}
      {{- end }}
      containers:
        - name: {{ .service }}
          image: {{ include "mcdata.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, {{ .service }}]
          env: {{- include "mcdata.env" . | nindent 12 }}
          ports:
            - {name: grpc, containerPort: {{ .grpcPort }}}
            - {name: admin, containerPort: {{ .adminPort }}}
            {{- range $clientPorts }}
            - {{ ternary (merge (dict "hostPort" .containerPort) .) . (and $takesHostPorts (ne .name "api")) | toJson }}
            {{- end }}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 3
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          resources: {{- toYaml $settings.resources | nindent 12 }}
          securityContext: {{- include "mcdata.containerSecurity" . | nindent 12 }}
          {{- if or $files $settings.extraVolumeMounts }}
          volumeMounts:
            {{- if $files }}
            - {name: secrets, mountPath: /run/mcdata, readOnly: true}
            {{- end }}
            {{- range $settings.extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
          {{- end }}
      {{- if or $files $settings.extraVolumes }}
      volumes:
        {{- if $files }}
        - name: secrets
          projected:
            sources:
              {{- range $variable, $secret := $files }}
              - secret:
                  name: {{ quote $secret.name }}
                  items: [{key: {{ quote $secret.key }}, path: {{ include "mcdata.secretFileName" $variable }}}]
              {{- end }}
        {{- end }}
        {{- range $settings.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
      {{- end }}
{{- if $settings.autoscaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {{- $metadata | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $name }}}
  minReplicas: {{ $settings.replicas }}
  maxReplicas: {{ max $settings.replicas $settings.autoscaling.maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ $settings.autoscaling.targetCPUPercent }}}
{{- end }}
{{- if $settings.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- $metadata | nindent 2 }}
spec:
  maxUnavailable: {{ $settings.disruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- $selector | nindent 6 }}
{{- end }}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- $metadata | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- $selector | nindent 6 }}
  policyTypes: [Ingress{{ if .Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    # The internal API believes its callers, so without tls.internal this rule is all that guards it.
    - ports: [{port: {{ .grpcPort }}}]
      from:
        - podSelector: {{- include "mcdata.allServices" . | nindent 12 }}
    {{- with .Values.networkPolicy.monitoring }}
    - ports: [{port: {{ $.adminPort }}}]
      from: {{ toJson . }}
    {{- end }}
    {{- if $clientPorts }}
    - ports:
        {{- range $clientPorts }}
        - {port: {{ .containerPort }}, protocol: {{ .protocol }}}
        {{- end }}
      {{- with .Values.networkPolicy.clients }}
      from:
        - podSelector:
            matchLabels: {{- include "mcdata.selector" (list $ "test") | nindent 14 }}
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
  {{- with .Values.networkPolicy.egress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: mcdata, app.kubernetes.io/instance: {{ quote $.Release.Name }}}
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
