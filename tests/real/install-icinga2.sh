#!/usr/bin/env bash
# Installs Icinga 2, what start-icinga2.sh needs, and the Python client icinga2apic.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

debian icinga2-bin jq openssl curl
venv icinga2 icinga2apic==0.7.5
