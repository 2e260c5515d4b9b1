#!/usr/bin/env bash
# Installs strace, with which a test makes the disk's sync fail.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

debian strace
