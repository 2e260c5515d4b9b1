# Prometheus behind a Gateway, which asks scopegate about each request.
# It expects the chart's release `scopegate` in the namespace `monitoring`, with `forwardAuth.enabled`, the dialect
# `envoy-grpc`, and the controller's pods in `server.trustedProxies` and `networkPolicy.forwardAuthFrom`.
# `ExternalAuth` is in the Gateway API's experimental channel only.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: prometheus
  namespace: monitoring
spec:
  parentRefs:
    - name: public
  hostnames: [prometheus.example]
  rules:
    - filters:
        - type: ExternalAuth
          externalAuth:
            protocol: GRPC
            backendRef: { name: scopegate, port: 9000 }
            # With no `allowedHeaders`, the gateway is shown them all.
            grpc: {}
      backendRefs:
        - { name: prometheus, port: 9090 }
