#!/usr/bin/env bash
# Installs Valkey, the store that replicas share.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

conda valkey valkey-server=9.1.0
