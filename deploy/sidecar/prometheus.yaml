apiVersion: v1
kind: Service
metadata:
  name: guarded-prometheus
spec:
  selector: {app.kubernetes.io/name: guarded-prometheus}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: guarded-prometheus
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: guarded-prometheus}
  template:
    metadata:
      labels: {app.kubernetes.io/name: guarded-prometheus}
    spec:
      serviceAccountName: guarded-prometheus
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: prometheus
          image: prom/prometheus:v2.42.0
          args:
            - --web.listen-address=127.0.0.1:9090
            - --config.file=/etc/prometheus/prometheus.yml
            - --storage.tsdb.path=/prometheus
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /prometheus}

        - name: scopegate
          image: scopegate
          args: [serve, --log-format, json]
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9091}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 640Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: gateway, mountPath: /etc/scopegate, readOnly: true}
      volumes:
        - name: data
          emptyDir: {}
        - name: gateway
          configMap: {name: prometheus-gateway}
