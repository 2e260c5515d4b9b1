{{/* What the gateway and the Job of `cluster init` have in common. */}}
{{- define "scopegate.container" -}}
{{- $repository := required "`image.repository` must say where you have pushed the image" .Values.image.repository -}}
image: "{{ $repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
env:
  - {name: SCOPEGATE_CONFIG, value: /etc/scopegate/scopegate.toml}
  # A pod's files end with it, so a new pod must not take an empty store for a new one.
  - {name: SCOPEGATE_EPHEMERAL_DISK, value: "true"}
  {{- with .Values.env }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- with .Values.envFrom }}
envFrom:
  {{- toYaml . | nindent 2 }}
{{- end }}
resources:
  {{- toYaml .Values.resources | nindent 2 }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
# Whole volumes, since the kubelet never updates a file that is mounted by itself.
volumeMounts:
  - {name: config, mountPath: /etc/scopegate, readOnly: true}
  - {name: state, mountPath: /var/lib/scopegate}
  {{- range $at, $name := .Values.secrets }}
  - {name: secret-{{ $at }}, mountPath: /etc/scopegate-secrets/{{ $name }}, readOnly: true}
  {{- end }}
{{- end -}}

{{- define "scopegate.pod" -}}
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
volumes:
  - name: config
    configMap: {name: {{ include "scopegate.name" . }}}
  - name: state
    emptyDir: {}
  {{- range $at, $name := .Values.secrets }}
  - name: secret-{{ $at }}
    {{- /* `optional` has its default, without which podman 4.3 crashes. */}}
    secret: {secretName: {{ quote $name }}, optional: false}
  {{- end }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- range $key, $value := pick .Values "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
{{- if $value }}
{{- dict $key $value | toYaml | nindent 0 }}
{{- end }}
{{- end }}
{{- end -}}
