import subprocess
import sys

ABANDONS_A_SOLVE = """
import asyncio, contextlib, time
from mpcd.control.threads import in_thread
from tests.support.sites import plan_of, village

def work():
    model, ends = village(), time.monotonic() + 1
    while time.monotonic() < ends:
        plan_of(model)
    print("finished", flush=True)

async def main():
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(in_thread(work), 0.3)

asyncio.run(main())
"""


def test_a_process_lets_abandoned_work_end_before_it_exits():
    done = subprocess.run([sys.executable, "-c", ABANDONS_A_SOLVE], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "finished\n"), done.stderr
