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

# A lean install leaves out what only the Python API's wntr models need.
lean_requirements() {
    "$python" - "$top/pyproject.toml" <<'END'
import re, sys, tomllib

with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)
for requirement in project["project"]["dependencies"]:
    if re.match(r"[\w.-]+", requirement)[0] not in project["tool"]["mpcd"]["not-in-lean-install"]:
        print(requirement)
END
}

# pip builds in the folder that it is given, so it gets a copy.
copy_sources() {
    mkdir -p "$1"
    tar -C "$top" --exclude __pycache__ -cf - pyproject.toml setup.py README.md LICENSE \
        mpcd adapters config |
        tar -C "$1" -xf -
}
