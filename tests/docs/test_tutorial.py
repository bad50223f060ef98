"""The tutorial's commands run in order, and do what it says."""

import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.support.rig import PATIENCE_S

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "tutorial.md").read_text()
SERVERS = {"plant": "Simulating town", "run": "took a new plan", "console": "http://"}
"""The commands that get a terminal of their own, and what each says once it is ready."""
PLAN_IN_TOWN_S = 600
FASTEST = 150
BURST = "L/s more than expected"
SAYS = {
    "status": "The valves follow mpcd's plan.",
    "alarms": "unexplained_flow in zone old-town",
    "runs list": BURST,
    "runs show": "What holds each setpoint",
    "runs replay": "again gave the same plan.",
}


def wait_for(words, path):
    deadline = time.monotonic() + 5 * PATIENCE_S
    while words not in (text := path.read_text()):
        assert time.monotonic() < deadline, text
        time.sleep(0.1)
    return next(line for line in text.splitlines() if words in line)


def sh(command, folder):
    done = subprocess.run(["bash", "-ec", command], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextmanager
def terminal(command, output):
    with output.open("a") as file:
        process = subprocess.Popen(command.split(), cwd=output.parent, stdout=file, stderr=file)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def adapt(site, plan_s):
    """Take a free port, and begin at the tutorial's hour of the day.

    The clock suits the machine, so that the daemon knows the town before the burst.
    """
    speed = min(PLAN_IN_TOWN_S / plan_s, FASTEST)
    with socket.create_server(("127.0.0.1", 0)) as free:
        text = site.read_text().replace(":4840", f":{free.getsockname()[1]}")
    behind = (datetime.now(UTC).hour - 10 + 12) % 24 - 12
    text = text.replace("[horizon]", f'[horizon]\ntimezone = "Etc/GMT{behind:+d}"')
    site.write_text(text.replace("speed = 60", f"speed = {speed:.0f}") + "\n[console]\nport = 0\n")


def average_pressures(text):
    rows = re.findall(r"Average zone pressure \(m\) +([\d.]+) +([\d.]+)", text)
    return [float(figure) for row in rows for figure in row]


@pytest.mark.timeout(900)  # on a busy machine its clock is slow
def test_from_the_town_to_a_plan_a_burst_and_its_explanation(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    town = tmp_path / "town"
    copy, *plans, add_burst, servers, status, alarms, runs, replay = re.findall(
        r"```sh\n(.*?)```", PAGE, re.S
    )
    sh(copy, ROOT)
    began = time.monotonic()
    planned = average_pressures("".join(sh(command, town) for command in plans))
    assert len(planned) == 4
    assert planned == pytest.approx(average_pressures(PAGE), abs=0.5)

    sh(add_burst, town)
    adapt(town / "town.toml", plan_s=(time.monotonic() - began) / len(plans))
    with ExitStack() as terminals:
        started = {}
        for command, (name, ready) in zip(servers.splitlines(), SERVERS.items(), strict=True):
            started[name] = terminals.enter_context(terminal(command, town / name))
            wait_for(ready, town / name)
        said = {"status": sh(status, town)}
        (run,) = re.findall(r'"run": "(\w+)"', wait_for(BURST, town / "run"))
        started["run"].terminate()
        started["run"].wait()
        (town / "plant").write_text("")
        wait_for(" local ", town / "plant")
    for command in (alarms + runs + replay).splitlines():
        name = next(name for name in SAYS if name in command)
        said[name] = sh(re.sub(r"\b[0-9a-f]{12}\b", run, command), town)
    for name, words in SAYS.items():
        assert words in said[name]
        assert words in PAGE
