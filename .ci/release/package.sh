# shellcheck shell=bash disable=SC2154 # The variables are those of .ci/release-check.

UNIT=/usr/lib/systemd/system/scopegate.service
CONFIG=/etc/scopegate/scopegate.toml
TRAIL=/var/log/scopegate/audit.jsonl

# On a bare Debian that systemd runs in a container, so the service has its whole sandbox.
check_package() {
    local root=$scratch/debian
    start_prometheus
    boot
    first_install
    boot
    upgrade
    podman rm --force --time 0 debian >/dev/null
    stop prometheus
}

# Gives a new system each time. The sandbox is made of namespaces, for which systemd needs these two capabilities.
boot() {
    podman rm --force --ignore --time 0 debian >/dev/null
    rm -rf "$root"
    mkdir "$root"
    tar --extract --file "$debian_root" --directory "$root"
    cp "$files/scopegate_$version"-*.deb "$root/package.deb"
    podman run --detach --tty --name debian --network host --systemd always --cap-add SYS_ADMIN,SYS_PTRACE \
        --rootfs "$root" /lib/systemd/systemd --unit basic.target >/dev/null
    eventually there systemctl is-active basic.target
}

there() { podman exec debian "$@"; }
main_pid() { there systemctl show --value --property MainPID scopegate; }
serves() { eventually http --fail http://127.0.0.1:8080/-/ready; }

first_install() {
    local key said
    there dpkg --install /package.deb
    said=$(there systemd-analyze verify --man=no --recursive-errors=no $UNIT 2>&1) || fail "$said"
    is "what systemd-analyze says of the unit" "" "$said"
    # Fails on an exposure above 1.5 of 10.
    there systemd-analyze security --offline=true --threshold=15 $UNIT | tail -n 1
    is "the new service" "disabled 0" "$(there systemctl is-enabled scopegate) $(main_pid)"
    is "the config" "root scopegate 640" "$(there stat -c '%U %G %a' $CONFIG)"
    there scopegate --config $CONFIG check --strict

    # As root and before the first start, so the service must be able to use the files that this makes.
    key=$(there scopegate --config $CONFIG key create --user jdoe --role viewer)
    there systemctl enable --now scopegate
    serves
    is "its user and command" "scopegate /usr/bin/scopegate serve" "$(there ps -o user:20=,args= "$(main_pid)" | xargs)"
    is "its system call filter" 2 "$(there sed -n 's/^Seccomp:\s*//p' "/proc/$(main_pid)/status")"
    is "the addresses in use" "127.0.0.1:8080 127.0.0.1:8090 127.0.0.1:9090" \
        "$(ss --no-header --listening --tcp --numeric | awk '{ print $4 }' | sort -u | xargs)"
    main_job jdoe "$key" cat "$root$TRAIL"
    there systemctl reload scopegate
    there systemctl stop scopegate
    is "how it ended" success "$(there systemctl show --value --property Result scopegate)"
    there scopegate --config $CONFIG audit verify
}

# Over the key file and the trail that the first release wrote, where its manual said to keep them.
upgrade() {
    local samples=tests/data/formats/1 key=sample-key-of-format-1 before pid
    local records=$samples/audit/keyed/audit.jsonl
    podman exec --interactive debian systemd-sysusers - <deploy/systemd/scopegate.sysusers
    mkdir "$root"/{etc,var/lib,var/log}/scopegate
    cp $samples/keys.toml "$root/var/lib/scopegate/"
    cp -r $samples/audit/keyed/audit.* "$root/var/log/scopegate/"
    there chown -R scopegate: /var/{lib,log}/scopegate
    cat >"$root$CONFIG" <<EOT
[server]
listen = "127.0.0.1:8080"
[audit]
file = "$TRAIL"
$(grep ^secret $samples/audit/keyed/scopegate.toml)
[keys]
file = "/var/lib/scopegate/keys.toml"
[apis.a]
upstream = "http://127.0.0.1:9090"
pack = "prometheus"
roles.reader.parent = "viewer"
EOT
    keeps_files --install /package.deb
    there systemctl enable --now scopegate
    serves
    main_job plain $key-plain cat "$root$TRAIL"
    is "a key that was revoked before the upgrade" 401 "$(status GET "$QUERY" $key-revoked)"

    # An upgrade restarts the service, unless the new version refuses the config.
    pid=$(main_pid) before=$(cat "$root$CONFIG")
    printf '[cluster]\nredis = { env = "NOT_SET" }\n' >>"$root$CONFIG"
    ! there systemctl reload scopegate 2>/dev/null || fail "a reload took a config with which the gateway cannot start"
    there dpkg --install /package.deb >"$scratch/dpkg.log" 2>&1
    grep -q 'earlier version is still running' "$scratch/dpkg.log" || fail "the upgrade did not say that it restarts nothing"
    is "the process after an upgrade that refuses the config" "$pid" "$(main_pid)"
    echo "$before" >"$root$CONFIG"
    there dpkg --install /package.deb
    [ "$(main_pid)" != "$pid" ] || fail "the upgrade did not restart the service"
    is "the config after an upgrade" "$before" "$(cat "$root$CONFIG")"
    serves
    is "the old key after an upgrade" 200 "$(status GET "$QUERY" $key-plain)"

    there dpkg --remove scopegate
    is "the gateway's answer after a removal" 000 "$(status GET "$QUERY" $key-plain)"
    keeps_files --install /package.deb
    there scopegate --config $CONFIG audit verify
    cmp --bytes "$(stat -c %s $records)" $records "$root$TRAIL"
    keeps_files --remove scopegate
    keeps_files --purge scopegate
    is "what a purge leaves" "" "$(find "$root"/{usr,etc/systemd} -name '*scopegate*')"
}

# keeps_files DPKG_ARGUMENT...
keeps_files() {
    local before
    before=$(operators_files)
    there dpkg "$@"
    is "the operator's files after dpkg $1" "$before" "$(operators_files)"
}

operators_files() {
    find "$root"/{etc,var/lib,var/log}/scopegate -printf '%p %U %G %m\n' -type f -exec sha256sum {} \; | sort
}
