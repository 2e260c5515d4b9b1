http:
  routers:
    prometheus:
      rule: PathPrefix(`/`)
      # Put no middleware after these that changes the path.
      middlewares: [no-upgrade, scopegate]
      service: prometheus
  services:
    prometheus:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9090
  middlewares:
    # Over an upgraded connection, further requests could pass unasked. The gateway is not shown this header.
    no-upgrade:
      headers:
        customRequestHeaders: { Upgrade: "" }
    scopegate:
      forwardAuth:
        address: http://127.0.0.1:9000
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
