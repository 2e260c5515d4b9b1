# Prometheus behind Traefik, which asks scopegate about each request.
# It expects the chart's release `scopegate` in the namespace `monitoring`, with `forwardAuth.enabled`, the dialect
# `traefik`, and the controller's pods in `server.trustedProxies` and `networkPolicy.forwardAuthFrom`.
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata:
  name: scopegate
  namespace: monitoring
spec:
  forwardAuth:
    address: http://scopegate.monitoring.svc.cluster.local:9000
    trustForwardHeader: false
    maxResponseBodySize: 65536
    # Traefik removes the client's copy of each, and adds the gateway's if there is one.
    authResponseHeaders:
      - X-Forwarded-User
      - X-Forwarded-Groups
      - X-Forwarded-Source
      - X-Request-Id
      # The caller's credential.
      - Authorization
      - X-API-Key
      # In a check, the gateway cannot tell a client's copy of these from an ingress's own.
      - X-Auth-Request-Redirect
      - X-Forwarded-Scheme
      - X-Original-Method
      - X-Original-URI
---
# Over an upgraded connection, further requests could pass unasked. The gateway is not shown this header.
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata:
  name: no-upgrade
  namespace: monitoring
spec:
  headers:
    customRequestHeaders: { Upgrade: "" }
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: prometheus
  namespace: monitoring
  annotations:
    traefik.ingress.kubernetes.io/router.middlewares: monitoring-no-upgrade@kubernetescrd,monitoring-scopegate@kubernetescrd
spec:
  ingressClassName: traefik
  rules:
    - host: prometheus.example
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: { name: prometheus, port: { number: 9090 } }
