#!/usr/bin/env bash
# Installs an OpenID provider that signs in whoever asks.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

# Its sign-in fails with Authlib 1.10.
venv openid oidc-provider-mock==0.3.4 Authlib==1.6.5 Flask==3.1.3 uvicorn==0.58.0
