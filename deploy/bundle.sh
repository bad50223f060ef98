#!/bin/sh
# Pack all that a host with no internet needs. Run it on the same release and architecture.
set -eu
umask 022

top=$(cd "$(dirname "$0")/.." && pwd)
. "$top/deploy/common.sh"

size=full
[ "${1:-}" != --lean ] || { size=lean && shift; }
case ${1:-} in "" | -*) echo "usage: $0 [--lean] OUTPUT.tar.gz" >&2 && exit 2 ;; esac
output=$(realpath -m -- "$1")
[ -d "$(dirname "$output")" ] || die "$(dirname "$output"): no such folder."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch" "$output.part"' EXIT
trap 'exit 1' HUP INT TERM
bundle=$scratch/mpcd-bundle
mkdir -p "$bundle/debs/partial" "$scratch/lists/partial"

"$top/deploy/system-packages.sh" build
require_python

echo "Building wheels"
copy_sources "$scratch/source"
"$python" -m venv "$scratch/venv"
"$scratch/venv/bin/pip" wheel --quiet --disable-pip-version-check --wheel-dir "$bundle/wheels" \
    --constraint "$top/requirements.lock" "$scratch/source$(extras)"
echo $size >"$bundle/SIZE"

echo "Fetching system packages"
ipopt=$(dpkg-query --show --showformat='${Depends}' coinor-libipopt-dev | grep -o 'coinor-libipopt[0-9][a-z0-9]*')
printf '%s\n' python3 python3-venv libblas3 liblapack3 "$ipopt" >"$bundle/debs/WANTED"
# With an empty status file, apt fetches every dependency, not only those that this host lacks.
: >"$scratch/status"
set -- -qq -o "Dir::State::Status=$scratch/status" -o "Dir::State::Lists=$scratch/lists" \
    -o "Dir::Cache=$scratch" -o "Dir::Cache::Archives=$bundle/debs" -o Debug::NoLocking=1 \
    -o APT::Sandbox::User=root
apt-get "$@" update
xargs apt-get "$@" install --yes --download-only --no-install-recommends <"$bundle/debs/WANTED"
rm -rf "$bundle/debs/partial" "$bundle/debs/lock"
(cd "$bundle/debs" && dpkg-scanpackages . >Packages 2>/dev/null)

tar -C "$top" --exclude __pycache__ -cf - LICENSE README.md config deploy docs systemd | tar -C "$bundle" -xf -
platform >"$bundle/PLATFORM"
(cd "$bundle" && find . -type f -print0 | sort -z | xargs -0 sha256sum) >"$scratch/SHA256SUMS"
mv "$scratch/SHA256SUMS" "$bundle/"
tar -C "$scratch" --owner=0 --group=0 -czf "$output.part" mpcd-bundle
mv "$output.part" "$output"
echo "Wrote $output, for $(platform)."
