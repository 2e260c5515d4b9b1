image:
  # Required. No image is published: push the one that deploy/release/build makes to a registry of yours.
  repository: ""
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Required. All of scopegate.toml but [server], [forward_auth] and [admin], which the chart writes.
# A change reaches the running pods without a restart.
config: ""
# Further files beside the config, by name: packs, imported policies, CA certificates. Never a secret.
files: {}
# Secrets of yours. The entries of each are the files /etc/scopegate-secrets/NAME/KEY, which reload too.
secrets: []
env: []
envFrom: []

# "[::]" where pods have IPv6 addresses.
listenAddress: 0.0.0.0

server:
  # Off where an ingress forwards the requests, and only asks for decisions.
  proxy: true
  port: 8080
  workers: 2
  # Networks whose X-Forwarded-For is believed, and which may ask for decisions.
  trustedProxies: []
  # How long a stopping pod still takes connections, while the Service forgets it, and how long requests then have.
  shutdownDelaySeconds: 5
  shutdownTimeoutSeconds: 20
  # Further lines of [server], such as `tls` and `failed_auth_rate`.
  config: ""

forwardAuth:
  enabled: false
  port: 9000
  # nginx, traefik, caddy, envoy or envoy-grpc
  dialect: ""
  # Further lines of [forward_auth], such as `path_prefix`.
  config: ""

admin:
  port: 9090
  # Further lines of [admin], such as `accept` and `roles`. The probes use plain HTTP, so not `tls`.
  config: ""

service:
  # Of the proxy and forward-auth. The admin port has a Service of its own, which is always ClusterIP.
  type: ClusterIP
  annotations: {}

serviceAccount:
  # Puts the account's token into the pod, as the cluster's OpenID discovery needs.
  mountToken: false
  # Does that too, and lets the account create TokenReviews.
  reviewTokens: false
  annotations: {}

# Without [cluster] in the config, each replica counts rate limits by itself.
replicas: 2

# With [cluster] in the config, a Job runs `scopegate cluster init` at install. A tool that only renders the chart
# takes every run for an install, so there turn this off after the first.
clusterInit: true

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  # In percent of resources.requests.cpu.
  targetCPU: 70

disruptionBudget:
  enabled: true
  maxUnavailable: 1

serviceMonitor:
  # Needs the Prometheus Operator's CRDs.
  enabled: false
  interval: 30s
  labels: {}

# Each list of peers is written as the `from` of a NetworkPolicy.
networkPolicy:
  enabled: true
  # Required. Pods that only the gateway may reach. Each entry has `name`, `podLabels` and `ports`, and may have
  # `namespace` and `alsoFrom`, for further peers.
  upstreams: []
  # In place of that: something else keeps others from the upstreams, as where they are outside the cluster.
  externalUpstreams: false
  # Who may reach the proxy. With none, anyone.
  proxyFrom: []
  # Who may ask for decisions. Required with forwardAuth.
  forwardAuthFrom: []
  # Who may reach the metrics and the console. With none, no other pod. Required with serviceMonitor.
  adminFrom: []

resources:
  requests: {cpu: 100m, memory: 128Mi}
  limits: {memory: 640Mi}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}

podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
