# shellcheck shell=bash
# What the install scripts share. Each function does nothing if its work is done, and may run twice at once.

TOOLS=${SCOPEGATE_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/scopegate-tests}
mkdir -p "$TOOLS"
TOOLS=$(realpath "$TOOLS")

# debian PACKAGE...: installs those that are missing, and starts none of their services.
debian() (
    exec 9<"$TOOLS"
    flock 9
    missing=()
    for package; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || exit 0
    if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
        echo "install these Debian packages, or their like: ${missing[*]}" >&2
        exit 1
    fi
    # A package asks this program whether it may start its service. One that is there already is the owner's choice.
    policy=/usr/sbin/policy-rc.d
    if [ ! -e "$policy" ]; then
        trap 'rm -f "$policy"' EXIT
        printf '#!/bin/sh\nexit 101\n' >"$policy"
        chmod 755 "$policy"
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
        -o DPkg::Lock::Timeout=300 "${missing[@]}" </dev/null
)

# conda NAME PACKAGE...: makes $TOOLS/NAME from conda-forge, and makes it anew when the packages change.
conda() (
    folder=$TOOLS/$1
    shift
    exec 9>"$folder.lock"
    flock 9
    [ "$(cat "$folder/.installed" 2>/dev/null)" != "$*" ] || exit 0
    if ! command -v micromamba >/dev/null; then
        echo "install micromamba, with which these come from conda-forge: $*" >&2
        exit 1
    fi
    rm -rf "$folder"
    micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge "$@"
    echo "$*" >"$folder/.installed"
)

# venv NAME REQUIREMENT...: makes $TOOLS/NAME, and makes it anew when the requirements or Python change.
venv() (
    folder=$TOOLS/$1
    shift
    python3 -c 'import ensurepip' 2>/dev/null || debian python3-venv
    exec 9>"$folder.lock"
    flock 9
    wanted="$(python3 --version) $*"
    if [ -x "$folder/bin/python" ] && [ "$(cat "$folder/.installed" 2>/dev/null)" = "$wanted" ]; then exit 0; fi
    python3 -m venv --clear "$folder"
    "$folder/bin/pip" install --quiet --disable-pip-version-check "$@"
    echo "$wanted" >"$folder/.installed"
)

# node_modules NAME PACKAGE...: makes $TOOLS/NAME from npm, with Node.js in its bin, and installs again when the packages change.
node_modules() (
    folder=$TOOLS/$1
    shift
    exec 9>"$folder.lock"
    flock 9
    if ! command -v npm >/dev/null; then
        echo "install Node.js 20.19 or later with npm, from which these come: $*" >&2
        exit 1
    fi
    mkdir -p "$folder/bin"
    node=$(node -p process.execPath)
    [ "$(readlink "$folder/bin/node")" = "$node" ] || ln -sf "$node" "$folder/bin/node"
    [ "$(cat "$folder/.installed" 2>/dev/null)" != "$*" ] || exit 0
    npm install --prefix "$folder" --ignore-scripts --no-audit --no-fund --loglevel error "$@"
    echo "$*" >"$folder/.installed"
)

# crate NAME VERSION [OPTION...]: makes $TOOLS/NAME from crates.io, for a program that nobody packages. The build is not optimized.
crate() (
    folder=$TOOLS/$1
    exec 9>"$folder.lock"
    flock 9
    [ "$(cat "$folder/.installed" 2>/dev/null)" != "$*" ] || exit 0
    env -u CARGO_TARGET_DIR CARGO_PROFILE_DEV_DEBUG=false \
        cargo install --quiet --locked --debug --force --root "$folder" "$1" --version "${@:2}"
    echo "$*" >"$folder/.installed"
)
