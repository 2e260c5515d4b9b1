apiVersion: v1
kind: ServiceAccount
metadata:
  name: guarded-prometheus
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: guarded-prometheus-review-tokens
rules:
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: guarded-prometheus-review-tokens
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: guarded-prometheus-review-tokens}
subjects:
  - {kind: ServiceAccount, name: guarded-prometheus}
