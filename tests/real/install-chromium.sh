#!/usr/bin/env bash
# Installs a browser, and the WebDriver server through which tests drive it.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

debian chromium chromium-driver
mkdir -p "$TOOLS/chromium/bin"
ln -sf /usr/bin/chromium /usr/bin/chromedriver "$TOOLS/chromium/bin"
