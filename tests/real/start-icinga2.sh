#!/usr/bin/env bash
# Runs a throwaway Icinga 2 with its REST API on 127.0.0.1:PORT.
#
#   start-icinga2.sh start DIR PORT    returns once the API answers
#   start-icinga2.sh stop DIR
#
# Its hosts and services are those of DIR/objects.json, which has the form of tests/data/icinga/objects.json. The last
# host depends on the first. No check runs, so a state changes only when a result is submitted.
#
# DIR/env gets ICINGA2_URL, ICINGA2_USER, ICINGA2_PASSWORD and ICINGA2_CA. That user has every permission.
set -euo pipefail
PATH=$PATH:/usr/sbin

die() { echo "start-icinga2.sh: $*" >&2; exit 1; }
usage() { die "usage: start DIR PORT | stop DIR"; }

# Succeeds only if DIR/pid names a live process that was started on DIR's configuration.
running() {
    [ -s "$dir/pid" ] && grep -qzxF -- "$dir/icinga2/etc/icinga2.conf" "/proc/$(cat "$dir/pid")/cmdline" 2>/dev/null
}

stop() {
    if running; then
        kill "$(cat "$dir/pid")"
        for _ in $(seq 150); do running || break; sleep 0.1; done
        # The daemon leads its own process group, which includes its workers.
        if running; then kill -KILL -- "-$(cat "$dir/pid")"; fi
    fi
    rm -f "$dir/pid" "$dir/env"
}

certificates() (
    cd "$1"
    openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj "/CN=Test CA" \
        -addext "keyUsage=critical,keyCertSign,cRLSign" -keyout ca.key -out ca.crt
    openssl req -newkey rsa:2048 -nodes -subj "/CN=localhost" -keyout localhost.key -out localhost.csr
    printf '%s\n' "subjectAltName=DNS:localhost,IP:127.0.0.1" "basicConstraints=critical,CA:FALSE" >localhost.ext
    openssl x509 -req -in localhost.csr -CA ca.crt -CAkey ca.key -CAcreateserial -days 365 \
        -extfile localhost.ext -out localhost.crt
)

# JSON strings, numbers, booleans and arrays are also valid literals in Icinga 2 configuration.
objects() {
    jq -r '
        def vars($prefix): to_entries[] | select(.key | startswith($prefix))
            | "  vars[\(.key | ltrimstr($prefix) | tojson)] = \(.value | tojson)";
        [.[] | select(has("service_description") | not)] as $hosts
        | [.[] | select(has("service_description"))] as $services
        | ([$hosts[].hostgroup_name[]?] | unique[] | "object HostGroup \(tojson) {}"),
          ([$services[].servicegroup_name[]?] | unique[] | "object ServiceGroup \(tojson) {}"),
          ($hosts[] | "object Host \(.host_name | tojson) {", "  check_command = \"idle\"",
              "  max_check_attempts = 1", "  groups = \(.hostgroup_name // [] | tojson)", vars("_host_"), "}"),
          ($services[] | "object Service \(.service_description | tojson) {", "  check_command = \"idle\"",
              "  host_name = \(.host_name | tojson)", "  max_check_attempts = 1",
              "  groups = \(.servicegroup_name // [] | tojson)", vars("_service_"), "}"),
          ($hosts | select(length > 1) | "object Dependency \"uplink\" {", "  states = [ Up, Down ]",
              "  parent_host_name = \(first.host_name | tojson)", "  child_host_name = \(last.host_name | tojson)", "}")
    ' "$1"
}

start() {
    local port=$1 home=$dir/icinga2 password tool
    [[ $port =~ ^[0-9]+$ ]] || usage
    for tool in icinga2 jq openssl curl setsid; do command -v "$tool" >/dev/null || die "$tool is not installed"; done
    if running; then die "already running in $dir"; fi
    # Two daemons of one user can bind the same port and then share its connections, so look first.
    if (exec 3<>"/dev/tcp/127.0.0.1/$port") 2>/dev/null; then die "port $port is in use"; fi

    rm -rf "$home" "$dir/env"
    mkdir -p "$home"/{etc/zones.d,data/certs,log,cache,spool,run}
    chmod 700 "$home"
    certificates "$home/data/certs" >"$dir/log" 2>&1 || die "openssl failed, see $dir/log"
    password=$(openssl rand -hex 16)

    {
        cat <<EOF
object Endpoint "localhost" {}
object Zone "localhost" { endpoints = [ "localhost" ] }
object ApiListener "api" { bind_host = "127.0.0.1"; bind_port = $port }
object ApiUser "root" { password = "$password"; permissions = [ "*" ] }
object CheckCommand "idle" { command = [ "true" ] }
EOF
        objects "$dir/objects.json"
    } >"$home/etc/icinga2.conf"

    setsid icinga2 daemon -c "$home/etc/icinga2.conf" -DNodeName=localhost \
        -DRunAsUser="$(id -un)" -DRunAsGroup="$(id -gn)" -DConfigDir="$home/etc" -DZonesDir="$home/etc/zones.d" \
        -DDataDir="$home/data" -DLogDir="$home/log" -DCacheDir="$home/cache" -DSpoolDir="$home/spool" \
        -DInitRunDir="$home/run" </dev/null >>"$dir/log" 2>&1 &
    local pid=$! url=https://127.0.0.1:$port ca=$home/data/certs/ca.crt
    echo "$pid" >"$dir/pid"

    for _ in $(seq 300); do
        if curl -fs -m 2 --noproxy '*' --cacert "$ca" -u "root:$password" -o /dev/null "$url/v1"; then
            (umask 077; printf 'ICINGA2_URL=%s\nICINGA2_USER=root\nICINGA2_PASSWORD=%s\nICINGA2_CA=%q\n' \
                "$url" "$password" "$ca" >"$dir/env")
            return
        fi
        kill -0 "$pid" 2>/dev/null || break
        sleep 0.2
    done
    stop
    tail -n 20 "$dir/log" >&2
    die "Icinga 2 did not come up, see $dir/log"
}

case "${1:-}:$#" in
    start:3) mkdir -p "$2"; dir=$(cd "$2" && pwd -P); start "$3" ;;
    stop:2) [ -d "$2" ] || exit 0; dir=$(cd "$2" && pwd -P); stop ;;
    *) usage ;;
esac
