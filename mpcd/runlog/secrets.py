"""Passwords, which come from the environment or from systemd and never from the site file."""

import os
from pathlib import Path

from mpcd.files import read_text


def secret(name: str) -> str | None:
    """Look for `log-password` in `MPCD_LOG_PASSWORD`, then in systemd's credential of that name."""
    if value := os.environ.get(f"MPCD_{name.upper().replace('-', '_')}"):
        return value
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if folder and (Path(folder) / name).exists():
        return read_text(Path(folder) / name, "credential").rstrip("\n") or None
    return None
