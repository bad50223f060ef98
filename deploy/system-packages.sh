#!/bin/sh
# Install whichever Debian or Ubuntu packages are missing: `build` to install mpcd, `test` to test it,
# and `docs` to build its manual.
set -eu

case "${1:-build}" in
build) wanted="build-essential pkg-config python3-dev python3-venv coinor-libipopt-dev liblapack-dev libblas-dev" ;;
docs) command -v npm >/dev/null && wanted="" || wanted="nodejs npm" ;;
test)
    wanted="git pgbouncer postgresql systemd"
    command -v npm >/dev/null || wanted="$wanted nodejs npm"
    # Ubuntu has Chromium only as a snap; the browser tests skip where there is none.
    if grep -qs '^ID=debian' /etc/os-release; then wanted="$wanted chromium"; fi
    ;;
*) echo "usage: $0 build|docs|test" >&2; exit 2 ;;
esac

if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu. Install the equivalents of: $wanted" >&2
    exit 0
fi

missing=""
for package in $wanted; do
    dpkg-query --show --showformat='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
        missing="$missing $package"
done
[ -n "$missing" ] || exit 0

echo "Installing$missing"
as_root=""
[ "$(id -u)" -eq 0 ] || as_root=sudo
$as_root apt-get update -qq
# shellcheck disable=SC2086
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends $missing >/dev/null
