"""Run `mpcd check` as a site's systemd service would run, and not as whoever typed it.

systemd does the work: it starts a copy of the unit and its drop-ins, with another command. So the
user, sandbox, environment and credentials are the service's own, whatever they have been set to.
"""

import json
import os
import re
import shlex
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from mpcd.cli.site_checks import Finding
from mpcd.errors import InputError, MpcdError

RUNTIME_UNITS = Path("/run/systemd/system")
"""Units here last until the next boot. The folder exists only while systemd is running."""
SITES = Path("/etc/mpcd")
_PATIENCE_S = 600  # A large model and a slow server together take a minute or two.
_INSTANCE = re.compile(r"[A-Za-z0-9:_.-]+")
_OF_A_DAEMON = re.compile(r"Exec(Start|Stop|Reload|Condition)\w*|Restart\w*|WatchdogSec|PIDFile")
_OF_A_CHECK = (
    "Type=oneshot",
    f"TimeoutStartSec={_PATIENCE_S}",
    "SuccessExitStatus=1 2",  # A check that finds problems has still run.
    "RuntimeDirectoryPreserve=yes",  # The daemon may be using it.
)


def check_as_service(path: Path, overrides: Sequence[str]) -> Iterator[Finding]:
    if not _INSTANCE.fullmatch(path.stem):
        raise InputError(f"{path}: a service's name takes only letters, digits and :_.- Rename it.")
    if not RUNTIME_UNITS.is_dir():
        raise MpcdError("systemd is not running on this host. Leave --service out.")
    if not os.access(RUNTIME_UNITS, os.W_OK):
        raise MpcdError("--service starts a unit, which only root may do. Use sudo.")
    service = f"mpcd@{path.stem}.service"
    shown = _systemctl("cat", service)
    if shown.returncode:
        raise MpcdError(f"{service} is not installed. Run deploy/install.sh.")
    settings = _service_settings(shown.stdout)
    command = _check_command(settings, path, overrides)
    kept = [f"{key}={value}" for key, value in settings if not _OF_A_DAEMON.fullmatch(key)]
    yield from _findings([*kept, *_OF_A_CHECK, f"ExecStart={command}"], path.stem)


def outside_the_service(path: Path) -> Iterator[Finding]:
    """Warn that a plain check of an installed site proves less than it seems to."""
    is_installed = path.absolute().parent == SITES and RUNTIME_UNITS.is_dir()
    if is_installed and "STATE_DIRECTORY" not in os.environ:
        message = "This check has your rights and secrets, not the service's. Add --service."
        yield Finding("service", "warning", message)


def _service_settings(units: str) -> list[tuple[str, str]]:
    """List the `[Service]` lines of a unit and its drop-ins, in the order that they apply."""
    lines = (line.strip() for line in units.splitlines())
    text = "\n".join(line for line in lines if not line.startswith(("#", ";")))
    section, settings = "", []
    for line in text.replace("\\\n", " ").splitlines():
        key, has_value, value = line.partition("=")
        if line.startswith("["):
            section = line
        elif section == "[Service]" and has_value:
            settings.append((key.strip(), value.strip()))
    return settings


def _check_command(settings: list[tuple[str, str]], path: Path, overrides: Sequence[str]) -> str:
    """Turn the service's own command into a check, with whatever `--set` it has."""
    start = dict(settings).get("ExecStart", "")
    before, is_run, arguments = start.partition("mpcd run ")
    if not is_run:
        raise MpcdError(f"mpcd@{path.stem} does not start `mpcd run`. Mend its ExecStart.")
    words = shlex.split(arguments.replace("%i", path.stem))
    if not any(Path(word).resolve() == path.resolve() for word in words):
        raise InputError(f"{path}: mpcd@{path.stem} runs {shlex.join(words)}. Check that file.")
    extra = (f"--set {_quoted(override)}" for override in overrides)
    return " ".join([f"{before}mpcd check", arguments, *extra, "--json"])


def _quoted(text: str) -> str:
    """Make one word of it, in which systemd expands nothing."""
    return json.dumps(text, ensure_ascii=False).replace("%", "%%").replace("$", "$$")


def _findings(lines: list[str], instance: str) -> list[Finding]:
    # A new name each time, so that systemd reads it without reloading every other unit.
    template = RUNTIME_UNITS / f"mpcd-check-{os.getpid()}@.service"
    unit = template.name.replace("@", f"@{instance}")
    with tempfile.TemporaryDirectory(prefix="mpcd-check-", dir=RUNTIME_UNITS.parent) as folder:
        output, errors = Path(folder, "output"), Path(folder, "errors")
        output.touch()
        errors.touch()
        streams = [f"StandardOutput=file:{output}", f"StandardError=file:{errors}"]
        try:
            template.write_text("\n".join(["[Service]", *lines, *streams, ""]), encoding="utf-8")
            _systemctl("start", unit)
            ending = _systemctl("status", "--lines=0", unit).stdout
        finally:
            _systemctl("stop", unit)
            _systemctl("reset-failed", unit)
            template.unlink(missing_ok=True)
        try:
            found = [Finding(**fields) for fields in json.loads(output.read_bytes())["findings"]]
        except ValueError:
            return [_failure(unit, ending, errors.read_text(errors="replace"))]
    return [Finding("service", "ok", f"Checked with the settings of mpcd@{instance}."), *found]


def _failure(unit: str, ending: str, errors: str) -> Finding:
    """Give systemd's word for how it ended, such as CREDENTIALS, and the last line of its error."""
    words = re.findall(r"(?:Result: |status=\d+/)([\w-]+)", ending)
    cause = "; ".join([*words[-1:], *errors.strip().splitlines()[-1:]]) or "no output"
    return Finding("service", "problem", f"It cannot run ({cause}). See `journalctl -u {unit}`.")


def _systemctl(*arguments: str) -> subprocess.CompletedProcess[str]:
    command = ["systemctl", "--no-pager", *arguments]
    return subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
