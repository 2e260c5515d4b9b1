#!/usr/bin/env bash
# Installs a JSON Schema validator that reads TOML.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

venv schema check-jsonschema==0.39.0
