apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "scopegate.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ int .Values.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "scopegate.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "scopegate.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "scopegate.name" . }}
      automountServiceAccountToken: {{ or .Values.serviceAccount.mountToken .Values.serviceAccount.reviewTokens }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add .Values.server.shutdownDelaySeconds .Values.server.shutdownTimeoutSeconds 10 }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      containers:
        - name: scopegate
          {{- $repository := required "`image.repository` must say where you have pushed the image" .Values.image.repository }}
          image: "{{ $repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --log-format, json]
          env:
            - {name: SCOPEGATE_CONFIG, value: /etc/scopegate/scopegate.toml}
            {{- with .Values.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- with .Values.envFrom }}
          envFrom:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            {{- if .Values.server.proxy }}
            - {name: http, containerPort: {{ int .Values.server.port }}}
            {{- end }}
            {{- if .Values.forwardAuth.enabled }}
            - {name: forward-auth, containerPort: {{ int .Values.forwardAuth.port }}}
            {{- end }}
            - {name: admin, containerPort: {{ int .Values.admin.port }}}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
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
      volumes:
        - name: config
          configMap: {name: {{ include "scopegate.name" . }}}
        - name: state
          emptyDir: {}
        {{- range $at, $name := .Values.secrets }}
        - name: secret-{{ $at }}
          secret: {secretName: {{ quote $name }}}
        {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "scopegate.selector" . | nindent 14 }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- range $key, $value := pick .Values "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- if $value }}
      {{- dict $key $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
