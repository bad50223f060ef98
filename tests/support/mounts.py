"""Whether a test's process may have file systems of its own, which no other process sees."""

import os
import subprocess

import pytest

PRIVATE_MOUNTS = ("unshare", "--map-root-user", "--mount")


def _may_mount():
    try:
        trial = [*PRIVATE_MOUNTS, "mount", "-t", "tmpfs", "tmpfs", "/tmp"]
        return subprocess.run(trial, capture_output=True).returncode == 0
    except OSError:
        return False


needs_mounts = pytest.mark.skipif(
    not os.environ.get("CI") and not _may_mount(), reason="this user may not mount file systems"
)
