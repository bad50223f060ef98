# Sourced by install.sh and bundle.sh, which set $top to the folder above deploy/.

# The system's Python: the service cannot see one in a home folder.
python=${PYTHON:-/usr/bin/python3}

die() {
    echo "error: $*" >&2
    exit 1
}

require_python() {
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        die "$python is not Python 3.11 or later. Set PYTHON to one that is."
}

# What compiled wheels depend on.
platform() {
    (. /etc/os-release && echo "$ID ${VERSION_ID:-} $(uname -m)")
}

# A lean install has no extras.
extras() {
    [ "$size" = lean ] || echo "[studies]"
}

# pip builds in the folder that it is given, so it gets a copy.
copy_sources() {
    mkdir -p "$1"
    tar -C "$top" --exclude __pycache__ --dereference -cf - pyproject.toml setup.py README.md LICENSE \
        mpcd adapters config |
        tar -C "$1" -xf -
}
