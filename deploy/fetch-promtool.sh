#!/bin/sh
# Put promtool at the given path, for the tests of alerts.yml.
# It is unpacked and not installed, since installing Prometheus would start a server.
set -eu

target=${1:?usage: $0 PATH}
if found=$(command -v promtool); then exec ln -sf "$found" "$target"; fi
if ! command -v apt-get >/dev/null; then
    echo "This is not Debian or Ubuntu. Install promtool to test the alerts." >&2
    exit 0
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# With lists of its own it needs no root, and never finds the host's out of date.
mkdir -p "$scratch/lists/partial"
set -- -qq -o "Dir::State::Lists=$scratch/lists" -o "Dir::Cache=$scratch" -o APT::Sandbox::User=root
apt-get "$@" -o Debug::NoLocking=1 update
# Later releases give it a package of its own.
(cd "$scratch" && { apt-get "$@" download promtool 2>/dev/null || apt-get "$@" download prometheus; })
dpkg-deb --fsys-tarfile "$scratch"/prom*.deb | tar -C "$scratch" -x ./usr/bin/promtool
mv "$scratch/usr/bin/promtool" "$target"
