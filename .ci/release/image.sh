# shellcheck shell=bash disable=SC2034,SC2154 # The variables are those of .ci/release-check.

# As compose.yaml runs it. The upstream has a name that only DNS knows, and a certificate.
check_image() {
    local folder=$scratch/image bundle=/etc/ssl/certs/ca-certificates.crt key
    mkdir -p "$folder/config"
    certificate "$folder/ca" /CN=authority
    certificate "$folder/upstream" /CN=upstream -CA "$folder/ca.crt" -CAkey "$folder/ca.key" \
        -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:prometheus.test,IP:127.0.0.1
    echo 'tls_server_config: {cert_file: upstream.crt, key_file: upstream.key}' >"$folder/web.yaml"
    start_prometheus --web.config.file "$folder/web.yaml"
    local counts=(--cacert "$folder/ca.crt" https://127.0.0.1:9090/metrics)
    start dns dnsmasq --keep-in-foreground --conf-file=/dev/null --pid-file --no-resolv --no-hosts --log-facility=- \
        --listen-address=127.0.0.1 --bind-interfaces --local=/test/ --host-record=prometheus.test,127.0.0.1
    eventually grep started "$scratch/dns.log"
    sed -e 's|http://127.0.0.1:9090|https://prometheus.test:9090|; s|/var/log/|/var/lib/|' \
        deploy/systemd/scopegate.toml >"$folder/config/scopegate.toml"

    run_image
    is "the image's user" 65532 "$(stat -c %u "/proc/$(podman inspect --format '{{.State.Pid}}' gateway)")"
    key=$(podman exec gateway scopegate key create --user jdoe --role viewer)
    is "an upstream of an unknown authority" 502 "$(status GET "$QUERY" "$key")"
    podman cp "gateway:$bundle" "$folder/bundle.crt"
    openssl verify -no-CApath -no-CAstore -CAfile "$folder/bundle.crt" /usr/share/ca-certificates/mozilla/ISRG_Root_X1.crt
    stop_image

    # The same bundle with one more authority. The key is in the volume.
    cat "$folder/ca.crt" >>"$folder/bundle.crt"
    run_image --volume "$folder/bundle.crt:$bundle:ro"
    main_job jdoe "$key" podman exec gateway scopegate --json audit search
    podman exec gateway scopegate audit verify
    stop_image
    stop dns
    stop prometheus
}

# certificate PATH SUBJECT [OPTION...]
certificate() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 1 -keyout "$1.key" -out "$1.crt" -subj "${@:2}" \
        2>"$scratch/openssl.log"
}

run_image() {
    podman run --detach --name gateway --pull never --network host --dns 127.0.0.1 \
        --read-only --read-only-tmpfs=false --cap-drop ALL --security-opt no-new-privileges \
        --volume "$folder/config:/etc/scopegate:ro" --volume state:/var/lib/scopegate "$@" "$image" >/dev/null
    eventually http --fail http://127.0.0.1:8090/healthz
    eventually http http://127.0.0.1:8080/
}

stop_image() {
    podman stop --time 60 gateway >/dev/null
    is "the status after SIGTERM" 0 "$(podman inspect --format '{{.State.ExitCode}}' gateway)"
    podman rm gateway >/dev/null
}
