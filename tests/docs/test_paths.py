"""Each path's commands run in order, in a copy of the project, and print what the page shows.

Run with `-s` to see their whole output. `make` is only dry-run, since `.ci/run` runs its targets.
"""

import os
import re
import shutil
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
PATHS = sorted((ROOT / "docs" / "start").glob("*.md"))
READY = {"plant": "Simulating town", "run": "took a new plan", "console": "http://"}
"""The commands that keep their terminal, and what each says once it is ready."""
WAITS = {"mpcd alarms --code": ("run", "L/s more than expected")}
"""Where the page tells the reader to wait: the command that follows, the terminal and its words."""
HOUR = 18
ID = r"\b[0-9a-f]{12}\b"
VARYING = rf"{ID}|[-+TQ]?\d+([.:]\d+)*|\b(Mon|Tue|Wed|Thu|Fri|Sat|Sun|UTC|GMT)\b|─+"


def steps_of(page):
    """Give each shell block, and the output that the page shows under it."""
    blocks = re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text())
    assert {language for language, _ in blocks} == {"sh", "text"}
    for (language, text), (below, shown) in zip(blocks, [*blocks[1:], ("", "")], strict=True):
        if language == "sh":
            yield text, shown if below == "text" else ""


def assert_shown(shown, output):
    """Compare the words, in order. Numbers, IDs and days vary, and `...` stands for anything."""

    def words(text):
        return " ".join(re.sub(VARYING, "#", text).split())

    rest = words(output)
    for part in map(words, shown.split("...")):
        assert part in rest, f"{part}\nis not in\n{output}"
        rest = rest[rest.index(part) + len(part) :]


def wait_for(words, path):
    deadline = time.monotonic() + 3 * PATIENCE_S
    while words not in (text := path.read_text()):
        assert time.monotonic() < deadline, text
        time.sleep(0.1)
    return text


@contextmanager
def terminal(command, folder, output):
    with output.open("a") as file:
        process = subprocess.Popen(command.split(), cwd=folder, stdout=file, stderr=file)
    try:
        yield
    finally:
        process.terminate()
        process.wait()


def run_block(commands, folder):
    """Return what it printed, its exit code, and the folder that it ended in."""
    script = f'make() {{ command make --dry-run "$@" >/dev/null; }}\n{commands}'
    script = f"trap 'pwd > ~/folder' EXIT\n{script}"
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, input="", capture_output=True, text=True
    )
    return done.stdout + done.stderr, done.returncode, (Path.home() / "folder").read_text().strip()


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """The project as a reader has it, but with free ports, and at the page's hour of the day."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    clone = tmp_path / "mpcd"
    skipped = shutil.ignore_patterns(".*", "node_modules", "released", "build", "dist", "*.pyc")
    shutil.copytree(ROOT, clone, ignore=skipped)
    (clone / ".venv").symlink_to(sys.prefix)
    subprocess.run("git init -q && git add mpcd/control", shell=True, cwd=clone, check=True)
    site = clone / "config" / "town.toml"
    with socket.create_server(("127.0.0.1", 0)) as free:
        text = site.read_text().replace(":4840", f":{free.getsockname()[1]}")
    behind = (datetime.now(UTC).hour - HOUR + 12) % 24 - 12
    text = text.replace("[horizon]", f'[horizon]\ntimezone = "Etc/GMT{behind:+d}"')
    site.write_text(f"{text}\n[console]\nport = 0\n")
    return clone


@pytest.mark.timeout(900)
@pytest.mark.parametrize("page", PATHS, ids=lambda page: page.stem)
def test_a_reader_can_follow_the_path(page, clone, tmp_path):
    folder, output = clone, ""
    with ExitStack() as terminals:
        for commands, shown in steps_of(page):
            commands = commands.replace("speed = 60", "speed = 90")  # a reader needs longer
            for start, (name, words) in WAITS.items():
                if commands.startswith(start):
                    wait_for(words, tmp_path / name)
            if (name := commands.split()[1]) in READY and "--once" not in commands:
                terminals.enter_context(terminal(commands, folder, tmp_path / name))
                output = wait_for(READY[name], tmp_path / name)
            else:
                if listed := re.search(ID, output):
                    commands = re.sub(ID, listed[0], commands)
                output, code, folder = run_block(commands, folder)
                assert code == (1 if " failed" in shown else 0), output
            print(f"$ {commands}{output}")
            assert_shown(shown, output)
