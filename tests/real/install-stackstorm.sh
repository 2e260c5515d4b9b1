#!/usr/bin/env bash
# Installs StackStorm's command-line client. Its server is not packaged, so the tests bring a stand-in.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

venv stackstorm st2client==3.9.0
