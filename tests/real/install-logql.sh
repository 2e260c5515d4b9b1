#!/usr/bin/env bash
# Installs Grafana's LogQL grammar. Loki itself is not packaged.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

node_modules logql @grafana/lezer-logql@0.4.2 @lezer/lr@1.4.10
