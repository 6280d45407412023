{{- $name := include "mcdata.name" . }}
{{- $test := .Values.test }}
{{- if or $test.tokenSecret .Values.evaluation.enabled }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "mcdata.metadata" (list . "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  activeDeadlineSeconds: 180
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext: {{- toYaml .Values.defaults.podSecurityContext | nindent 4 }}
  {{- with .Values.image.pullSecrets }}
  imagePullSecrets: {{- toYaml . | nindent 4 }}
  {{- end }}
  containers:
    - name: probe
      image: {{ include "mcdata.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      args: [probe]
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {memory: 256Mi}
      securityContext: {{- include "mcdata.containerSecurity" . | nindent 8 }}
      env:
        - {name: MCDATA_SIP_SERVER, value: "{{ $name }}-sip:5060"}
      {{- if $test.tokenSecret }}
        {{- range list "psi" "from" "to" }}
        - {name: MCDATA_{{ upper . }}, value: {{ get $test . | required (printf "test.tokenSecret needs test.%s" .) | quote }}}
        {{- end }}
        {{- range list "from" "to" }}
        - name: MCDATA_{{ upper . }}_TOKEN
          valueFrom:
            secretKeyRef: {name: {{ quote $test.tokenSecret }}, key: {{ . }}-token}
        {{- end }}
      {{- else }}
        - {name: MCDATA_DEV_KEY, value: /run/mcdata/dev-key}
      volumeMounts:
        - {name: key, mountPath: /run/mcdata, readOnly: true}
  volumes:
    - name: key
      projected:
        sources:
          - secret: {name: {{ $name }}-evaluation, items: [{key: dev-key, path: dev-key}]}
      {{- end }}
{{- end }}
