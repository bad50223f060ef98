"""Stands in for systemctl, on a host that lies under HOST_ROOT.

systemd-analyze must pass a unit before it starts. Of its settings, only the command, the streams,
the credentials, the state directory and a really read-only /etc are applied.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(os.environ["HOST_ROOT"])


def start(unit):
    prefix, instance = unit.removesuffix(".service").split("@")
    template = ROOT / "run/system" / f"{prefix}@.service"
    verify = ["systemd-analyze", "verify", "--recursive-errors=no", template.with_name(unit)]
    verdict = subprocess.run(verify, capture_output=True, text=True)
    assert not verdict.returncode and not verdict.stderr, verdict.stderr
    text = "%".join(part.replace("%i", instance) for part in template.read_text().split("%%"))
    settings = dict(line.split("=", 1) for line in text.splitlines()[1:])
    assert (settings["User"], settings["ProtectSystem"]) == ("mpcd", "strict")

    folders = {"CREDENTIALS_DIRECTORY": ROOT / "credentials", "STATE_DIRECTORY": ROOT / "state"}
    for folder in folders.values():
        folder.mkdir()
    if "LoadCredential" in settings:
        name, source = settings["LoadCredential"].split(":")
        if not Path(source).exists():
            return "(Result: exit-code)\n(code=exited, status=243/CREDENTIALS)"
        shutil.copy(source, ROOT / "credentials" / name)
    sandbox = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    sandbox += ['mount --bind -o ro "$0" "$0" && exec "$@"', ROOT / "etc"]
    with Path(settings["StandardOutput"].removeprefix("file:")).open("w") as output:
        for key in settings.keys() & {"ExecStart", "ExecStopPost"}:
            command = shlex.split(settings[key].replace("$$", "$"))
            subprocess.run([*sandbox, *command], stdout=output, env=os.environ | folders)
    return ""


match sys.argv[2:]:
    case ["cat", _]:
        print(*((ROOT / name).read_text() for name in ("unit", "drop-in")), sep="\n# drop-in\n")
    case ["start", unit]:
        (ROOT / "status").write_text(start(unit))
    case ["status", *_]:
        print((ROOT / "status").read_text())
