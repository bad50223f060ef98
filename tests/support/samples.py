"""Records to store and show, with every field filled and no solver needed."""

import hashlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from mpcd.records.conditions import Conditions
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.plan import (
    Performance,
    Plan,
    SetpointReason,
    Stage,
    Verdict,
    Violation,
    WarmStart,
)
from mpcd.records.run import Alarm, DaemonStatus, Handover, Input, Run, Snapshot, Write
from mpcd.records.schedule import Schedule
from mpcd.site.load import load_site
from mpcd.site.records import Log

VILLAGE = Path(__file__).parents[1] / "data" / "village.toml"
START = datetime(2026, 6, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)
SNAPSHOT = Snapshot("f1", {"horizon": {"timezone": "Europe/London"}}, "[TITLE]\nZoë's zone\n")


def site_at(url, name="village"):
    return load_site(VILLAGE).model_copy(update={"name": name, "log": Log(url=str(url))})


def sample_run(hour=0, site="village", **changes):
    start = START + hour * HOUR
    setpoints = (30.5 + hour, 0.1 + 0.2, 28.0)
    schedule = Schedule(start, 3600, 3, {"V1": setpoints}, {"G": (0.0, 2.5, 0.0)})
    warm_start = WarmStart(schedule, (("C", 1, -1 / 3),))
    verdict = Verdict(
        faults=(),
        violations=(Violation("max_range_m", "C", start + HOUR, 0.25),),
        performance=Performance(312.5, 24.0, 61.0, 0.01, 8.25, 1.2, 9.0),
        no_control=Performance(900.0, 55.0, None, 20.0, 4.0, 0.9, 0.0),
    )
    plan = Plan(
        status="relaxed",
        method="two-level",
        schedule=schedule,
        verdict=verdict,
        iterations=2,
        started_warm=True,
        stages=(Stage("start", 0.5, 4, 313.0, 0.3),),
        residuals_m=(0.5, 1e-300),
        holds={
            "V1": (
                SetpointReason("min_pressure_m", "C"),
                SetpointReason("cleaning"),
                SetpointReason("max_range_m", "C"),
            )
        },
        tank_level_m={"T": (1.0, 2.0, 3.0)},
        link_open={"P": (True, False, True)},
        warm_start=warm_start,
    )
    run = Run(
        id=hashlib.sha256(f"{site} {hour}".encode()).hexdigest()[:12],
        site=site,
        started=start,
        mode="control",
        version="0.1.0",
        fingerprint="f1",
        outcome="ok",
        summary="Wrote a new plan.",
        inputs=(
            Input("pcv.V1.in_force", (31.0,), "Good", start),
            Input("zone.all.forecast", None, "BadTimeout", None, "bad quality", "last good"),
        ),
        conditions=Conditions(start, {"all": (5.0, 6.0, 7.0)}, setpoint_in_force_m={"V1": 31.0}),
        warm_start=warm_start,
        plan=plan,
        handover=Handover(hour + 1, True, (Write("pcv.V1.schedule", setpoints, "Good"),)),
        in_force=schedule,
        alarms=(Alarm("input", "A forecast is bad."),),
        seconds={"read": 0.01, "solve": 0.5},
    )
    return replace(run, **changes)


def sample_beat(hour=0, site="village", **changes):
    time = START + hour * HOUR + timedelta(minutes=10)
    beat = DaemonStatus(
        site, time, datetime.now(UTC), 1.0, "control", True, START + (hour + 1) * HOUR
    )
    return replace(beat, **changes)


def sample_override(kind="raise", element="all", pressure_m=20.0, **changes):
    override = TimedOverride(
        *(f"{kind}-1", "village", kind, element, pressure_m),
        *(START, START + 2 * HOUR, "Night shift", "A fire", START),
    )
    return replace(override, **changes)
