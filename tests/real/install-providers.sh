#!/usr/bin/env bash
# Installs two OpenID providers: oidc-provider from npm, and Glewlwyd, of which Debian 12 has 2.7.5.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

# Unless it is told otherwise, the package sets up a database for a service of its own.
if [ ! -x /usr/bin/glewlwyd ] && [ "$(id -u)" = 0 ] && command -v debconf-set-selections >/dev/null; then
    echo 'glewlwyd glewlwyd/config_type select No configuration' | flock "$TOOLS" debconf-set-selections
fi
debian dbconfig-no-thanks glewlwyd sqlite3

node_modules providers oidc-provider@9.16.1
ln -sf /usr/bin/glewlwyd /usr/bin/sqlite3 "$TOOLS/providers/bin"
