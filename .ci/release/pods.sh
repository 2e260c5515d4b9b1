# shellcheck shell=bash disable=SC2154 # The variables are those of .ci/release-check.

ACCOUNT=system:serviceaccount:monitoring:grafana

# A real API server takes the chart and the sidecar example, and reviews tokens. Podman stands in for the kubelet.
check_pods() {
    local folder=$scratch/pods token
    mkdir "$folder"
    start_cluster
    kubectl create serviceaccount grafana
    token=$(kubectl create token grafana --audience scopegate)
    chart
    sidecar
}

chart() {
    cat >"$folder/config.toml" <<EOT
[token_review.cluster]
audience = "scopegate"
[apis.metrics]
upstream = "http://127.0.0.1:9090"
pack = "prometheus"
secret = { file = "/etc/scopegate-secrets/alerta/secret-key" }
roles.viewer.users = "$ACCOUNT"
EOT
    kubectl create secret generic alerta --from-literal secret-key=sample
    # The upstream has the usual admin port, since it shares the pod's network here.
    in_cluster helm install scopegate "$files/scopegate-$version.chart.tgz" --values deploy/helm/alerta-values.yaml \
        --set-file "config=$folder/config.toml" --set image.repository=localhost/scopegate,admin.port=9091
    start_prometheus
    play scopegate configmap/scopegate secret/alerta
    main_job $ACCOUNT "$token" podman logs scopegate-scopegate
    podman pod rm --force --time 0 scopegate >/dev/null
    stop prometheus
}

sidecar() {
    local root=$folder/prometheus
    # Debian's Prometheus, under the name of the image that cannot be pulled.
    deploy/release/image-root /usr/bin/prometheus "$root"
    install -D -m 644 /dev/null "$root/etc/prometheus/prometheus.yml"
    tar --create --directory "$root" . |
        podman import --quiet --change 'ENTRYPOINT ["/usr/bin/prometheus"]' - \
            "docker.io/$(sed -n 's|.*image: \(prom/.*\)|\1|p' deploy/sidecar/prometheus.yaml)" >/dev/null

    kubectl apply --kustomize deploy/sidecar
    play guarded-prometheus configmap/prometheus-gateway
    eventually http --fail http://127.0.0.1:9090/-/ready
    is "the address of Prometheus" 127.0.0.1:9090 "$(ss --no-header --listening --tcp --numeric sport 9090 | awk '{ print $4 }')"
    main_job $ACCOUNT "$token" podman logs guarded-prometheus-scopegate
    podman pod rm --force --time 0 guarded-prometheus >/dev/null
}

# play DEPLOYMENT OBJECT...: starts its pod, with what a kubelet would add, and asks its probes.
play() {
    local pod=$folder/$1.json account=$folder/$1.account name url
    kubectl get "deployment/$1" --output json >"$pod"
    name=$(jq -r .spec.template.spec.serviceAccountName "$pod")
    # The API server learns of a new role a little later.
    eventually kubectl auth can-i create tokenreviews --all-namespaces --as "system:serviceaccount:monitoring:$name"
    mkdir "$account"
    kubectl create token "$name" >"$account/token"
    install -m 644 "$folder/certs/apiserver.crt" "$account/ca.crt"
    {
        for name in "${@:2}"; do
            kubectl get "$name" --output yaml
            echo ---
        done
        # Podman would probe with a curl in the container. A kubelet does it from outside.
        jq --arg account "$account" '{ apiVersion: "v1", kind: "Pod", metadata: { name: .metadata.name }, spec: .spec.template.spec }
            | .spec.hostNetwork = true
            | del(.spec.containers[] | .ports, .startupProbe, .livenessProbe, .readinessProbe)
            | if .spec.automountServiceAccountToken == false then . else
                .spec.volumes += [{ name: "account", hostPath: { path: $account } }]
                | .spec.containers[].volumeMounts +=
                    [{ name: "account", mountPath: "/var/run/secrets/kubernetes.io/serviceaccount", readOnly: true }]
              end' "$pod"
    } >"$folder/$1.yaml"
    podman kube play --quiet "$folder/$1.yaml" >"$scratch/play.log"

    jq -r '.spec.template.spec.containers[] | select(.name == "scopegate") | .ports as $ports
        | (.startupProbe // empty, .livenessProbe, .readinessProbe).httpGet | . as $probe
        | "http://127.0.0.1:\($ports[] | select(.name == $probe.port).containerPort)\(.path)"' "$pod" >"$folder/probes"
    grep -q readyz "$folder/probes" || fail "$1 has no readiness probe"
    while read -r url; do eventually http --fail "$url"; done <"$folder/probes"
    is "$1's user and read-only root" "65532 true" \
        "$(podman inspect --format '{{.Config.User}} {{.HostConfig.ReadonlyRootfs}}' "$1-scopegate" | sed 's/:65532//')"
}

in_cluster() { HOME=$folder KUBECONFIG=$folder/kubeconfig "$TOOLS/kubernetes/bin/$1" "${@:2}"; }
kubectl() { in_cluster kubectl "$@"; }

# On port 443, so that the gateway finds it as in any pod. Both servers end with the namespace.
start_cluster() {
    local admin
    echo "127.0.0.1 kubernetes.default.svc" >>/etc/hosts
    admin=$(openssl rand -hex 16)
    echo "$admin,admin,1,system:masters" >"$folder/tokens.csv"
    openssl genrsa -out "$folder/accounts.key" 2048
    start etcd "$TOOLS/kubernetes/bin/etcd" --data-dir "$folder/etcd" \
        --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379 \
        --listen-peer-urls http://127.0.0.1:2380
    start apiserver "$TOOLS/kubernetes/bin/kube-apiserver" --etcd-servers http://127.0.0.1:2379 \
        --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port 443 --endpoint-reconciler-type none \
        --cert-dir "$folder/certs" --service-cluster-ip-range 10.0.0.0/24 \
        --service-account-issuer https://kubernetes.default.svc --service-account-key-file "$folder/accounts.key" \
        --service-account-signing-key-file "$folder/accounts.key" --token-auth-file "$folder/tokens.csv" --authorization-mode RBAC
    cat >"$folder/kubeconfig" <<EOT
clusters: [{name: test, cluster: {server: "https://127.0.0.1", certificate-authority: certs/apiserver.crt}}]
users: [{name: admin, user: {token: "$admin"}}]
contexts: [{name: test, context: {cluster: test, user: admin, namespace: monitoring}}]
current-context: test
EOT
    eventually kubectl get --raw /readyz
    kubectl create namespace monitoring
}
