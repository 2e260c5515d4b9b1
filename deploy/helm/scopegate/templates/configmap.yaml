{{- if hasKey .Values.files "scopegate.toml" }}
{{- fail "scopegate.toml comes from `config`, not from `files`" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "scopegate.metadata" . | nindent 2 }}
data:
  {{- $config := printf "%s\n" (include "scopegate.config" . | trim) }}
  {{- merge (dict "scopegate.toml" $config) .Values.files | toYaml | nindent 2 }}
