"""Planning needs no free space."""

import json
import os
import subprocess
import sys

import pytest

from tests.support.sites import VILLAGE

# In a mount namespace of its own, the working and temporary folder becomes a full file system.
# Python would then look for another temporary folder, so those become read-only.
ON_A_FULL_DISK = """
mount -t tmpfs -o size=16k tmpfs "$TMPDIR" && cd "$TMPDIR" || exit 77
for other in /tmp /var/tmp; do mount --rbind $other $other && mount -o remount,bind,ro $other; done
cat /dev/zero > filler 2> /dev/null
echo more 2> /dev/null > proof && exit 78
exec "$@"
"""


def test_a_plan_is_made_with_no_free_space(tmp_path):
    namespace = ["unshare", "--map-root-user", "--mount"]
    if subprocess.run([*namespace, "true"], capture_output=True, check=False).returncode:
        pytest.skip("this host allows no mount namespace")
    plan = [sys.executable, "-m", "mpcd", "plan", VILLAGE, "--json", "--set", "horizon.steps=9"]
    done = subprocess.run(
        [*namespace, "sh", "-c", ON_A_FULL_DISK, "sh", *plan],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode == 77:
        pytest.skip("this host allows no tmpfs to be mounted")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["status"] == "feasible"
