apiVersion: v1
kind: Service
metadata:
  {{- include "scopegate.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- if and .Values.forwardAuth.enabled (ne .Values.service.type "ClusterIP") }}
  {{- fail "with `forwardAuth`, `service.type` must be ClusterIP, so that nobody outside can pose as the ingress" }}
  {{- end }}
  type: {{ .Values.service.type }}
  selector:
    {{- include "scopegate.selector" . | nindent 4 }}
  ports:
    {{- if .Values.server.proxy }}
    - {name: http, port: {{ int .Values.server.port }}, targetPort: http}
    {{- end }}
    {{- if .Values.forwardAuth.enabled }}
    - name: forward-auth
      port: {{ int .Values.forwardAuth.port }}
      targetPort: forward-auth
      {{- if eq .Values.forwardAuth.dialect "envoy-grpc" }}
      appProtocol: kubernetes.io/h2c
      {{- end }}
    {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "scopegate.name" . }}-admin
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "scopegate.labels" . | nindent 4 }}
    app.kubernetes.io/component: admin
spec:
  # The metrics of a pod that is not ready say why.
  publishNotReadyAddresses: true
  selector:
    {{- include "scopegate.selector" . | nindent 4 }}
  ports:
    - {name: admin, port: {{ int .Values.admin.port }}, targetPort: admin}
