# Prometheus on the pod's loopback, so that the gateway beside it is the only way in.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: monitoring
resources: [prometheus.yaml, account.yaml]

images:
  # No image is published. Add `newName` with the place to which you have pushed yours.
  - {name: scopegate, newTag: 0.1.0}

configMapGenerator:
  - name: prometheus-gateway
    files: [scopegate.toml]
    # The name stays the same, so a change is reloaded and restarts nothing.
    options: {disableNameSuffixHash: true}
