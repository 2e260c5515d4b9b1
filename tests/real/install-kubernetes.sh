#!/usr/bin/env bash
# Installs an API server with its store and clients. There is no kubelet and no controller, so no pod ever starts.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

conda kubernetes etcd=3.4.16 kubernetes-server=1.34.3 kubernetes-client=1.34.3 kubernetes-helm=4.2.0
