# Prometheus behind ingress-nginx, which asks scopegate about each request.
# It expects the chart's release `scopegate` in the namespace `monitoring`, with `forwardAuth.enabled`, the dialect
# `nginx`, and the controller's pods in `server.trustedProxies` and `networkPolicy.forwardAuthFrom`.
# Nothing here removes `Upgrade`, so the upstream must agree to no upgrade but a WebSocket.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: prometheus
  namespace: monitoring
  annotations:
    # Set no `auth-cache-key`: a cached verdict leaves no record, and outlives a revocation.
    nginx.ingress.kubernetes.io/auth-url: http://scopegate.monitoring.svc.cluster.local:9000/
    # Each takes the gateway's value, and is removed where the gateway sends none.
    nginx.ingress.kubernetes.io/auth-response-headers: >-
      X-Forwarded-User,X-Forwarded-Groups,X-Forwarded-Source,Authorization,X-API-Key,X-Auth-Request-Redirect,X-Forwarded-Method,X-Forwarded-Server,X-Forwarded-Uri,X-Original-Method,X-Original-URI,X-Original-URL
spec:
  ingressClassName: nginx
  rules:
    - host: prometheus.example
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: { name: prometheus, port: { number: 9090 } }
