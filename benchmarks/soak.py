"""Run the daemon for many cycles under random faults: `python -m benchmarks.soak [--cycles N]`.

The scheduler, encrypted OPC UA, workers and SQLite log are real; only the clock is hurried.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import asyncio
import gc
import logging
import math
import random
import re
import shutil
import sqlite3
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median

import psutil

from mpcd.cli import logging_setup
from mpcd.cli.wiring import wired
from mpcd.control.clock import HurriedClock
from mpcd.control.write.interlocks import as_followed, judge_verdict
from mpcd.daemon.daemon import Daemon
from mpcd.daemon.scheduler import next_cycle
from mpcd.daemon.session import ControlSession
from mpcd.model.site_model import SiteModel, load_model
from mpcd.planning.check import check
from mpcd.records import tags
from mpcd.records.limits import MIN_PRESSURE
from mpcd.records.run import ADOPTED, Run
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site
from mpcd_adapters.opcua.certificates import new_identity, save_certificate, save_key
from mpcd_adapters.simulator.faults import FaultyServer

DATA = Path(__file__).parents[1] / "tests" / "data"
START = datetime(2025, 3, 29, tzinfo=UTC)  # The clocks go forward on the second night.
STEPS = 8
SETTINGS = (
    *("control.mode=control", "control.retry_minutes=1440", "control.acknowledge_s=0.3"),
    *("horizon.timezone=Europe/London", "opcua.timeout_s=1", "solver.workers=2"),
    *("pcv.0.max_move_m=12", f"horizon.steps={STEPS}"),
)
SECURITY = (
    *("opcua.certificate=client.der", "opcua.private_key=client.key"),
    "opcua.server_certificate=server.der",
)
FAULT_CHANCE = 0.2
MAX_MEMORY_GROWTH = 0.1
MAX_DESCRIPTOR_GROWTH = 4
FORECAST = tags.forecast("all")
WRITTEN = ("pcv.V1.schedule", "pcv.S2.schedule", "afv.G.schedule", tags.CHECKSUM, tags.COMMIT)


class Soak:
    def __init__(
        self, model: SiteModel, server: FaultyServer, clock: HurriedClock, seed: int, only: str
    ) -> None:
        self.model, self.server, self.clock = model, server, clock
        self.random, self.only = random.Random(seed), only
        self.finished: asyncio.Queue[Run] = asyncio.Queue()
        self.ids: list[str] = []
        self.outcomes: Counter[str] = Counter()
        self.faults: Counter[str] = Counter()
        self.findings: Counter[str] = Counter()
        self.may_take_plans = True
        """False during a fault across which no plan may be handed over."""
        self.may_degrade = True
        """False during a habit of the server that must make no difference."""
        self.usage: list[tuple[float, int]] = []

    async def run(self, daemon: Daemon, cycles: int) -> None:
        self.judge(await self.finished.get(), healthy=True)
        while len(self.ids) < cycles:
            assert daemon.session is not None
            async with AsyncExitStack() as undo:
                undo.callback(self.server.mend)
                self.may_take_plans = self.may_degrade = True
                faulty = self.random.random() < FAULT_CHANCE
                if faulty:
                    await self.inject(daemon.session, undo)
                due = next_cycle(self.model.site, self.clock.now())
                self.clock.hurry(due, 0.02)
                daemon.session.watch_clock()
                # A fault may have set off a further run, which is not this hour's.
                while (run := await asyncio.wait_for(self.finished.get(), 300)).started < due:
                    self.judge(run, healthy=False)
                self.judge(run, healthy=not faulty)
                is_misread = run.outcome not in ADOPTED or any(one.problem for one in run.inputs)
                self.findings["misread"] += is_misread and not self.may_degrade
                if not faulty:  # Only now is the daemon sure to be connected again.
                    self.measure()
            if sys.stderr.isatty():
                print(f"\r{len(self.ids)} of {cycles} cycles", end="\r", file=sys.stderr)

    async def inject(self, session: ControlSession, undo: AsyncExitStack) -> None:
        server, pick = self.server, self.random.choice

        async def server_down() -> None:
            await server.stop()
            undo.push_async_callback(server.restart)

        def bad_forecast(**fault: object) -> Callable[[], None]:
            return lambda: server.publish(FORECAST, **fault)

        def any_worker() -> list[psutil.Process]:
            pids = session.controller.solver.worker_pids
            return [psutil.Process(pick(pids))] if pids else []

        def kill(workers: list[psutil.Process]) -> None:
            for worker in workers:
                with suppress(psutil.NoSuchProcess):
                    worker.kill()

        def hang_worker() -> None:
            solver, workers = session.controller.solver, any_worker()
            undo.callback(setattr, solver, "deadline_s", solver.deadline_s)
            undo.callback(kill, workers)
            solver.deadline_s = 2
            for worker in workers:
                worker.suspend()

        def lock_database() -> None:
            file = self.model.site.resolve(self.model.site.log.url)
            other = undo.enter_context(closing(sqlite3.connect(file, timeout=60)))
            other.execute("BEGIN EXCLUSIVE")

        async def extra_cycle(cause: Callable[[], None]) -> None:
            cause()
            self.judge(await self.finished.get(), healthy=False)

        def step_clock() -> None:
            self.clock.advance(timedelta(hours=pick((-5, -1, 3, 30))))

        def habit(**habits: object) -> Callable[[], None]:
            return lambda: server.adopt(**habits)

        async def frozen_forecast() -> None:
            # With no start tag, only a forecast that the daemon has seen before can be dated.
            await session.controller.reader.some(FORECAST)
            server.adopt(stamps="read", forecast_stops_after_hours=0)

        def noisy_disabled_valve() -> None:
            server.adopt(in_force_noise=0.02)
            server.plant.plc.enable("pcv.S2.enabled", False)
            undo.callback(server.plant.plc.enable, "pcv.S2.enabled", True)

        async def reshaped(**habits: object) -> None:
            server.adopt(**habits)
            await server.restart()
            undo.push_async_callback(server.restart)
            undo.callback(server.mend)

        async def harmless(**habits: object) -> None:
            self.may_degrade = False
            await reshaped(**habits)

        def skewed_clock() -> None:
            self.may_take_plans = False
            server.adopt(clock_ahead_s=pick((3600, -3600)))

        def standby() -> None:
            self.may_take_plans = False
            server.adopt(**pick(({"service_level": 1}, {"state": "Suspended"})))

        def second_writer() -> None:
            server.plant.put(tags.HEARTBEAT, self.random.randrange(20000, 30000))

        # Faults that cost seconds of waiting are rarer.
        faults: dict[str, tuple[int, Callable[[], Awaitable[None] | None]]] = {
            "server down, then other namespace indexes": (2, server_down),
            "server stalled": (1, server.stall),
            "connection cut": (
                8,
                lambda: server.cut_at(pick(WRITTEN), applied=pick((True, False))),
            ),
            "write rejected": (8, lambda: server.reject(pick(WRITTEN))),
            "bad quality": (4, bad_forecast(quality="BadSensorFailure")),
            "stale input": (4, bad_forecast(age=timedelta(hours=9))),
            "NaN input": (4, bad_forecast(value=(math.nan,) * STEPS)),
            "short input": (4, bad_forecast(value=(9.0,) * 5)),
            "forecast frozen, stamped when read": (4, frozen_forecast),
            "other timestamps": (4, habit(stamps=pick(("changed", "none")))),
            "setpoints ignored": (3, habit(ignores_setpoints=True)),
            "noise on a disabled valve": (3, noisy_disabled_valve),
            "PLC's clock an hour out": (3, skewed_clock),
            "dead device": (1, habit(dead=[FORECAST], has_cache=pick((True, False)))),
            "array length hidden": (1, lambda: reshaped(hidden_array_length=pick((4, 48)))),
            "server on standby": (3, standby),
            "node limit hidden": (2, habit(hidden_node_limit=20)),
            "answer lags": (3, habit(answer_lag_s=pick((0.1, 0.5)))),
            "slow line": (1, lambda: reshaped(message_delay_s=0.05)),
            "value overridden": (2, habit(overridden=["*"])),
            "polled only for subscribers": (2, lambda: harmless(unsubscribed="bad")),
            "frozen but for subscribers": (1, lambda: harmless(unsubscribed="frozen")),
            "few or no subscriptions": (2, lambda: harmless(max_monitored_items=pick((0, 3)))),
            "no unsecured discovery": (2, lambda: harmless(secure_discovery=True)),
            "second writer": (2, second_writer),
            "worker killed": (2, lambda: kill(any_worker())),
            "worker hung": (1, hang_worker),
            "database locked": (6, lock_database),
            "clock stepped": (3, lambda: extra_cycle(step_clock)),
            "reload": (2, lambda: extra_cycle(lambda: session.request("reload"))),
        }
        faults = {name: fault for name, fault in faults.items() if re.search(self.only, name)}
        (name,) = self.random.choices(list(faults), [weight for weight, _ in faults.values()])
        self.faults[name] += 1
        if waiting := faults[name][1]():
            await waiting

    def judge(self, run: Run, *, healthy: bool) -> None:
        self.ids.append(run.id)
        self.outcomes[run.outcome] += 1
        self.findings["unrecovered"] += healthy and (
            run.plan is None or run.plan.timed_out or run.outcome not in ADOPTED
        )
        plant = self.server.plant
        # The PLC's own copy of each plan is judged, not the daemon's.
        while plant.plc.accepted:
            taken = plant.plc.accepted.popleft()
            assert run.conditions is not None
            followed = as_followed(self.model.site, taken, run.conditions)
            verdict = check(self.model, run.conditions, followed)
            feasible = run.plan is not None and run.plan.status == "feasible"
            # After a handover with no answer, the PLC may also take the rest of the last plan.
            is_new = taken.steps == STEPS
            self.findings["taken"] += 1
            self.findings["forbidden"] += not self.may_take_plans
            self.findings["broken"] += bool(
                judge_verdict(self.model.site, verdict)
                or (feasible and is_new and verdict.violations)
            )
        if run.outcome == "ok":
            plant.catch_up()
            margin = plant.simulation.pressure_m - self.model.min_pressure_m
            self.findings["starved"] += bool(margin.min() < -MIN_PRESSURE.tolerance)

    def measure(self) -> None:
        if len(self.ids) % 5:
            return
        gc.collect()
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        with suppress(psutil.NoSuchProcess):
            megabytes = sum(process.memory_info().rss for process in processes) / 1e6
            self.usage.append((megabytes, sum(process.num_fds() for process in processes)))

    def report(self) -> bool:
        with closing(SqlRunLog(self.model.site)) as run_log:
            stored = {r.id for r in run_log.recent(2 * len(self.ids)) if r.outcome != "running"}
        missing = len(set(self.ids) - stored)
        # The first quarter is left to caches.
        quarter = max(len(self.usage) // 4, 1)
        (early_mb, early_fds), (late_mb, late_fds) = (
            [median(column) for column in zip(*part, strict=True)]
            for part in (self.usage[quarter : 2 * quarter], self.usage[-quarter:])
        )
        found = self.findings
        conditions = {
            f"Runs missing from the log: {missing}": not missing,
            f"Plans that break a limit: {found['broken']} of {found['taken']} taken by the PLC": (
                found["taken"] and not found["broken"]
            ),
            f"Plans taken across a wrong clock or through a standby: {found['forbidden']}": (
                not found["forbidden"]
            ),
            f"Steps under the minimum pressure in the plant: {found['starved']}": not found[
                "starved"
            ],
            f"Cycles with no fault and no finished plan: {found['unrecovered']}": not found[
                "unrecovered"
            ],
            f"Cycles misread for a harmless habit: {found['misread']}": not found["misread"],
            f"Memory, second to last quarter: {early_mb:.0f} to {late_mb:.0f} MB": (
                late_mb <= early_mb * (1 + MAX_MEMORY_GROWTH)
            ),
            f"File descriptors, likewise: {early_fds:.0f} to {late_fds:.0f}": (
                late_fds <= early_fds + MAX_DESCRIPTOR_GROWTH
            ),
        }
        for title, counts in (("Faults", self.faults), ("Outcomes", self.outcomes)):
            print(title, *(f"{n:6}  {name}" for name, n in counts.most_common()), sep="\n")
        for text, holds in conditions.items():
            print(f"{'pass' if holds else 'FAIL'}  {text}")
        return all(conditions.values())


async def soak(folder: Path, cycles: int, seed: int, only: str) -> bool:
    for name in ("village.toml", "village.inp"):
        shutil.copy(DATA / name, folder)
    path, clock = folder / "village.toml", HurriedClock(START)
    own, theirs = (new_identity(name, days=365) for name in ("client", "server"))
    save_certificate(own.certificate, folder / "client.der")
    save_key(own, folder / "client.key")
    save_certificate(theirs.certificate, folder / "server.der")
    model = load_model(load_site(path, SETTINGS))
    async with FaultyServer(model, clock, identity=theirs) as server:
        settings = (*SETTINGS, *SECURITY, f"opcua.url={server.url}")
        test = Soak(load_model(load_site(path, settings)), server, clock, seed, only)
        with wired(test.model, clock, settings, test.finished.put_nowait) as daemon:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(daemon.serve())
                await test.run(daemon, cycles)
                daemon.stop()
    return test.report()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a pattern for the names of the faults")
    parser.add_argument("--verbose", action="store_true", help="show the daemon's messages")
    arguments = parser.parse_args()
    if arguments.cycles < 40:
        parser.error("--cycles must be at least 40, to show a trend")
    logging_setup.configure(logging.INFO if arguments.verbose else logging.CRITICAL)
    began = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="mpcd-soak-") as folder:
        passed = asyncio.run(soak(Path(folder), arguments.cycles, arguments.seed, arguments.only))
    print(f"{arguments.cycles} cycles in {time.monotonic() - began:.0f} s")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
