# shellcheck shell=bash

# own_podman FOLDER: from here on, podman keeps its images and state in that folder, and needs neither systemd nor overlayfs.
own_podman() {
    mkdir -p "$1/tmp"
    cat >"$1/storage.conf" <<CONFIG
[storage]
driver = "vfs"
graphroot = "$1/images"
rootless_storage_path = "$1/images"
runroot = "$1/run"
CONFIG
    cat >"$1/containers.conf" <<CONFIG
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
log_driver = "k8s-file"
[network]
network_config_dir = "$1/networks"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
lock_type = "file"
tmp_dir = "$1/state"
image_copy_tmp_dir = "$1/tmp"
CONFIG
    export CONTAINERS_CONF=$1/containers.conf CONTAINERS_STORAGE_CONF=$1/storage.conf
}
