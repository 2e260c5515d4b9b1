# Alerta in the gateway's namespace, for people with tokens of an identity provider and for one service account.

secrets: [alerta]

serviceAccount:
  reviewTokens: true

networkPolicy:
  upstreams:
    - name: alerta
      podLabels: {app.kubernetes.io/name: alerta}
      ports: [8080]

config: |
  [jwt.idp]
  issuer = "https://idp.example"
  audience = "monitoring"

  [token_review.cluster]
  audience = "scopegate"

  [apis.alerts]
  upstream = "http://alerta:8080/api"
  pack = "alerta"
  secret = { file = "/etc/scopegate-secrets/alerta/secret-key" }
  accept = ["idp", "cluster"]

  [apis.alerts.roles.admin]
  groups = ["sre"]

  [apis.alerts.roles.sender]
  from = "cluster"
  users = ["system:serviceaccount:monitoring:prometheus"]
  grant = ["write:alerts", "write:webhooks"]
