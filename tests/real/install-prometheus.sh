#!/usr/bin/env bash
# Installs Prometheus, Alertmanager and their clients. The Debian release pins them: 12 has 2.42.0 and 0.25.0.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

debian prometheus prometheus-alertmanager
mkdir -p "$TOOLS/prometheus/bin"
for name in prometheus promtool prometheus-alertmanager amtool; do
    [ -x "$TOOLS/prometheus/bin/$name" ] || ln -sf "/usr/bin/$name" "$TOOLS/prometheus/bin/$name"
done
