import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import httpx
import psutil


@contextmanager
def demo(folder, *options):
    process = subprocess.Popen(
        [sys.executable, "-m", "mpcd", "demo", *options],
        cwd=folder,
        env={**os.environ, "TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
        process.communicate()


def test_the_demo_saves_water_and_flushes_and_its_guard_answers_a_burst(tmp_path):
    with demo(tmp_path, "--cycles", "24") as process:
        output = process.stdout.read()
        assert process.wait() == 0, output
    cycles = re.findall(r"^\w{3} (\d\d):\d\d +(\w+) +(cold|warm)", output, re.M)
    assert (cycles[0], cycles[-1][::2]) == (("06", "ok", "cold"), ("05", "warm"))
    story = "A main bursts.* m short.* guard The logger.* the minimum pressure again"
    assert re.search(story, " ".join(output.split())), output
    pressures = re.findall(r"Mean pressure.*? ([\d.]+) m +([\d.]+) m", output)
    cleaning = re.findall(r"Self-cleaning, .*? ([\d.]+) % +([\d.]+) %", output)
    assert [float(before) > float(after) for before, after in pressures] == [True, True]
    assert float(cleaning[0][0]) < float(cleaning[0][1])
    balance = r"cut leakage by (\d+) m3, and flushed (\d+) m3 .* lost (\d+) m3 less water .*\.$"
    stopped, flushed, saved = map(int, re.search(balance, " ".join(output.split())).groups())
    assert 0 < flushed < stopped == flushed + saved
    assert not any(tmp_path.iterdir())


def test_the_console_answers_and_ctrl_c_ends_everything_with_the_comparison(tmp_path):
    with demo(tmp_path) as process:
        address = next(line for line in process.stdout if "Console" in line).split()[-1]
        next(line for line in process.stdout if " cold" in line)
        assert httpx.get(address, trust_env=False, timeout=60, follow_redirects=True).is_success
        (console,) = (c for c in psutil.Process(process.pid).children() if "console" in c.cmdline())
        os.killpg(process.pid, signal.SIGINT)
        output = process.stdout.read()
        assert process.wait() == 0, output
    assert "No control" in output
    assert "Traceback" not in output
    assert not console.is_running()
    assert not any(tmp_path.iterdir())
