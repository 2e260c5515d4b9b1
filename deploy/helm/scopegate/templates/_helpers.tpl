{{/* Short enough for the suffix of the admin Service. */}}
{{- define "scopegate.name" -}}
{{- $name := ternary .Release.Name (printf "%s-scopegate" .Release.Name) (contains "scopegate" .Release.Name) -}}
{{- $name | trunc 57 | trimSuffix "-" -}}
{{- end -}}

{{- define "scopegate.selector" -}}
app.kubernetes.io/name: scopegate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "scopegate.labels" -}}
{{ include "scopegate.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{- define "scopegate.metadata" -}}
name: {{ include "scopegate.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "scopegate.labels" . | nindent 2 }}
{{- end -}}

{{/* The user's tables come first, so that a key above them is not taken into a table of the chart's. */}}
{{- define "scopegate.config" -}}
{{- $server := .Values.server -}}
{{ required "`config` must hold the gateway's config; see deploy/helm/alerta-values.yaml" .Values.config | trim }}

[server]
{{- if $server.proxy }}
listen = "{{ .Values.listenAddress }}:{{ int $server.port }}"
{{- else if not .Values.forwardAuth.enabled }}
{{- fail "one of `server.proxy` and `forwardAuth.enabled` must be on" }}
{{- end }}
workers = {{ int $server.workers }}
trusted_proxies = {{ toJson $server.trustedProxies }}
shutdown_delay = "{{ int $server.shutdownDelaySeconds }}s"
shutdown_timeout = "{{ int $server.shutdownTimeoutSeconds }}s"
{{ trim $server.config }}
{{- with .Values.forwardAuth }}
{{- if .enabled }}
{{- if not $server.trustedProxies }}
{{- fail "with `forwardAuth`, `server.trustedProxies` must name the addresses of the ingress" }}
{{- end }}

[forward_auth]
listen = "{{ $.Values.listenAddress }}:{{ int .port }}"
dialect = {{ required "`forwardAuth.dialect` must name the ingress" .dialect | quote }}
{{ trim .config }}
{{- end }}
{{- end }}

[admin]
listen = "{{ .Values.listenAddress }}:{{ int .Values.admin.port }}"
{{ trim .Values.admin.config }}
{{- end -}}
