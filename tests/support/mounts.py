"""Whether a test's process may have file systems of its own, which no other process sees."""

import os
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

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


@dataclass(frozen=True)
class SmallDisk:
    """A command that begins with `prefix` can write in `folder`, and in no other temporary one."""

    folder: Path
    prefix: tuple[str, ...]
    filler: Path

    def fill(self):
        with pytest.raises(OSError, match="No space left"), self.filler.open("ab", 0) as file:
            while True:
                file.write(bytes(4096))

    def free(self):
        self.filler.unlink()


@contextmanager
def small_disk(folder, files=1000):
    folder.mkdir()
    script = """
        for place in /tmp /var/tmp; do
            mount --rbind $place $place && mount -o remount,bind,ro $place
        done
        mount -t tmpfs -o size=16m,nr_inodes=$1 tmpfs "$0" && echo ready && exec cat
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [*PRIVATE_MOUNTS, "sh", "-c", script, folder, str(files)], **pipes
    ) as holder:
        assert holder.stdout.readline() == b"ready\n"
        enter = ("nsenter", f"--target={holder.pid}", "--user", "--mount", "--preserve-credentials")
        prefix = (*enter, "env", f"--chdir={folder}", f"TMPDIR={folder}")
        yield SmallDisk(folder, prefix, Path(f"/proc/{holder.pid}/root{folder}/filler"))
