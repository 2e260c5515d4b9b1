#!/usr/bin/env bash
# Installs Alerta's server and command-line client, and the PostgreSQL that the server needs.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

[ -n "${PG_BIN:-}" ] || command -v initdb >/dev/null || compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null ||
    debian postgresql
venv alerta alerta-server==9.1.0 alerta==8.5.3 Flask==3.1.3 flask-cors==6.0.5 gunicorn==27.0.1 psycopg2-binary==2.9.13
