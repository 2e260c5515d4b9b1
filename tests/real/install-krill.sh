#!/usr/bin/env bash
# Builds Krill's server and command-line client from the published crate, which takes several minutes the first time.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

version=0.16.1
root=$TOOLS/krill-$version

exec 8>"$TOOLS/krill.lock"
flock 8
if [ ! -x "$root/bin/krill" ] || [ ! -x "$root/bin/krillc" ]; then
    debian build-essential pkg-config libssl-dev
    env -u CARGO_TARGET_DIR CARGO_PROFILE_DEV_DEBUG=false \
        cargo install --locked --debug krill --version "$version" --bin krill --bin krillc --root "$root"
fi
[ "$(readlink "$TOOLS/krill")" = "krill-$version" ] || ln -sfn "krill-$version" "$TOOLS/krill"
