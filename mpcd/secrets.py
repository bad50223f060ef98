"""Passwords, which come from the environment or from systemd and never from the site file."""

import os
from pathlib import Path

from mpcd.files import read_text


def secret(name: str) -> str | None:
    """Look for `log-password` in `MPCD_LOG_PASSWORD`, then in systemd's credential of that name."""
    if value := os.environ.get(variable_of(name)):
        return value
    if path := credential(name):
        return read_text(path, "credential").rstrip("\n") or None
    return None


def variable_of(name: str) -> str:
    return f"MPCD_{name.upper().replace('-', '_')}"


def credential(name: str) -> Path | None:
    """Return the file that systemd hands the service under this name, if there is one."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    return Path(folder, name) if folder and Path(folder, name).is_file() else None
