#!/bin/sh
# Install or upgrade mpcd, from a checkout or an unpacked bundle. docs/install.md explains it.
set -eu
umask 022

top=$(cd "$(dirname "$0")/.." && pwd)
. "$top/deploy/common.sh"

usage() {
    cat <<END
usage: $0 [--lean | --full] [--rollback] [--prefix DIR]

  --lean        Leave out what a server does not use. Upgrades stay lean until --full.
  --rollback    Go back to the release before the current one.
  --prefix DIR  Put everything under DIR, and leave packages, users and services alone.
END
}

prefix=""
action=upgrade
size=""
while [ $# -gt 0 ]; do
    case $1 in
    --lean | --full) size=${1#--} ;;
    --rollback) action=rollback ;;
    --prefix)
        [ -n "${2:-}" ] || { usage >&2 && exit 2; }
        prefix=$(realpath -m -- "$2")
        case $prefix in *[!A-Za-z0-9_./+-]*) die "--prefix: use only letters, digits and _./+-" ;; esac
        shift
        ;;
    -h | --help) usage && exit 0 ;;
    *) usage >&2 && exit 2 ;;
    esac
    shift
done

home=$prefix/opt/mpcd
units=$prefix/etc/systemd/system
first_cycle_s=${FIRST_CYCLE_S:-1200}
systemctl=${SYSTEMCTL:-}
if [ -z "$prefix" ]; then
    [ "$(id -u)" -eq 0 ] || die "run this as root, or give --prefix."
    [ ! -d /run/systemd/system ] || systemctl=${systemctl:-systemctl}
fi

check_bundle() {
    (cd "$top" && sha256sum --quiet --check SHA256SUMS) || die "the bundle is damaged. Copy it again."
    [ "$(cat "$top/PLATFORM")" = "$(platform)" ] ||
        die "this bundle is for $(cat "$top/PLATFORM"), not $(platform). Make it on a host like this."
}

# From the bundle alone, and only what is missing.
install_bundled_packages() {
    mkdir -p "$scratch/lists/partial"
    cp -r "$top/debs" "$scratch/debs"
    echo "deb [trusted=yes] file:$scratch/debs ./" >"$scratch/bundle.list"
    set -- -qq -o "Dir::Etc::SourceList=$scratch/bundle.list" -o Dir::Etc::SourceParts=- \
        -o "Dir::State::Lists=$scratch/lists" -o APT::Sandbox::User=root
    apt-get "$@" update
    DEBIAN_FRONTEND=noninteractive xargs apt-get "$@" install --yes --no-upgrade \
        --no-install-recommends <"$top/debs/WANTED"
}

prepare_host() {
    if [ -d "$top/wheels" ]; then install_bundled_packages; else "$top/deploy/system-packages.sh" build; fi
    id mpcd >/dev/null 2>&1 ||
        useradd --system --user-group --home-dir /var/lib/mpcd --shell /usr/sbin/nologin mpcd
}

build() {
    require_python
    "$python" -m venv "$1"
    if [ -d "$top/wheels" ]; then
        "$1/bin/pip" --isolated install --quiet --no-index --no-deps "$top"/wheels/*.whl
    else
        copy_sources "$scratch/source"
        "$1/bin/pip" install --quiet --disable-pip-version-check \
            --constraint "$top/requirements.lock" "$scratch/source$(extras)"
    fi
    mkdir -p "$1/share"
    cp -r "$top/systemd" "$top/config" "$top/deploy" "$top/docs" "$1/share/"
    [ "$size" != lean ] || trim "$1"
    echo "$size" >"$1/SIZE"
}

# The console serves plotly's script and imports none of it, and a release is never changed by pip.
trim() {
    for packages in "$1"/lib/python*/site-packages; do
        [ ! -d "$packages/plotly" ] || find "$packages/plotly" -mindepth 1 -maxdepth 1 \
            ! -name __init__.py ! -name package_data -exec rm -rf {} +
        [ ! -d "$packages/scipy" ] || find "$packages/scipy" -type d -name tests -prune -exec rm -rf {} +
    done
    "$1/bin/python" -m pip uninstall --quiet --yes pip setuptools 2>/dev/null
}

# A bundle has its size already. Otherwise an upgrade keeps that of the release in use.
choose_size() {
    if [ -d "$top/wheels" ]; then
        packed=$(cat "$top/SIZE" 2>/dev/null || echo full)
        [ "${size:-$packed}" = "$packed" ] || die "this bundle is $packed. Make a $size one with bundle.sh."
        size=$packed
    fi
    size=${size:-$(cat "$home/current/SIZE" 2>/dev/null || echo full)}
}

# Run the whole loop once on loopback, and plan each real site, before anything is switched.
try_out() {
    (cd "$scratch" && "$1/bin/mpcd" demo --cycles 1 >"$scratch/demo.txt" 2>&1) || {
        cat "$scratch/demo.txt" >&2
        die "the new release failed its self-test. Nothing was changed."
    }
    for unit in $(running 'mpcd@*'); do
        site=${unit#mpcd@}
        site=$prefix/etc/mpcd/${site%.service}.toml
        "$1/bin/mpcd" plan "$site" --json >/dev/null ||
            die "the new release cannot plan $site. Nothing was changed."
    done
}

running() {
    [ -z "$systemctl" ] ||
        "$systemctl" list-units --state=active --plain --no-legend "$@" | cut -d ' ' -f 1
}

status_of() {
    "$systemctl" show --property=StatusText --value "$1"
}

link() {
    ln -sfn "$1" "$2.new"
    mv -T "$2.new" "$2"
}

switch_to() {
    link "$1" "$home/current"
    for file in "$1"/share/systemd/*.service; do
        sed -E "s,([ =]-?)(/(opt|etc)/mpcd),\1$prefix\2,g" "$file" >"$units/.mpcd.new"
        mv "$units/.mpcd.new" "$units/$(basename "$file")"
    done
    [ -z "$systemctl" ] || "$systemctl" daemon-reload
}

# A daemon must reach the end of a cycle, and have a plan if it had one before.
restart_and_verify() {
    before=$(status_of "$1")
    "$systemctl" restart "$1" || return 1
    case $1 in mpcd@*) ;; *) sleep 5 && "$systemctl" is-active --quiet "$1" && return 0 || return 1 ;; esac
    deadline=$(($(date +%s) + first_cycle_s))
    while [ "$(date +%s)" -le "$deadline" ] && "$systemctl" is-active --quiet "$1"; do
        case $(status_of "$1") in
        "") sleep 1 ;;
        failed:* | carried:*) case $before in failed:* | carried:*) return 0 ;; *) break ;; esac ;;
        *) return 0 ;;
        esac
    done
    echo "$1: $(status_of "$1")" >&2
    return 1
}

go_back() {
    switch_to "$old"
    for unit in $services; do "$systemctl" restart "$unit" || echo "$unit did not start." >&2; done
}

# Whatever goes wrong, an interruption included, the release that worked is the one left running.
finish() {
    if [ -n "$new" ]; then
        if [ "$(readlink "$home/current")" = "$new" ]; then
            if [ -n "$old" ]; then go_back; else rm "$home/current"; fi
        fi
        rm -rf "$new"
    fi
    rm -rf "$scratch"
}

upgrade() {
    [ ! -d "$top/wheels" ] || check_bundle
    choose_size
    [ -n "$prefix" ] || prepare_host
    new=$(mktemp -d "$home/releases/$(date -u +%Y%m%d-%H%M%S)-XXX")
    chmod 755 "$new"
    echo "Building $new"
    build "$new"
    echo "Trying it out"
    try_out "$new"
    switch_to "$new"
    for unit in $services; do
        echo "Restarting $unit"
        restart_and_verify "$unit" || die "$unit failed on the new release. Going back to $old."
    done
    link "$home/current/bin/mpcd" "$prefix/usr/local/bin/mpcd"
    [ -z "$old" ] || link "$old" "$home/previous"
    kept=$new
    new=""
    for release in "$home"/releases/*; do
        [ "$release" = "$kept" ] || [ "$release" = "$old" ] || rm -rf "$release"
    done
    [ -n "$old" ] || echo "Next: put a site file in $prefix/etc/mpcd. See $home/current/share/docs/install.md."
}

rollback() {
    [ -d "$home/previous" ] || die "there is no earlier release to go back to."
    left=$old
    old=$(readlink "$home/previous")
    go_back
    link "$left" "$home/previous"
}

mkdir -p "$home/releases" "$units" "$prefix/etc/mpcd" "$prefix/usr/local/bin"
exec 9>"$home/.lock"
flock --nonblock 9 || die "another installation is under way."
old=$(readlink "$home/current" || true)
services=$(running 'mpcd@*' 'mpcd-console@*' 'mpcd-notify@*')
new=""
scratch=$(mktemp -d)
trap finish EXIT
trap 'exit 1' HUP INT TERM

"$action"
echo "$("$home/current/bin/mpcd" --version) is installed, from $(readlink "$home/current")."
