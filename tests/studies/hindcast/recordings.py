"""A village's recorded days, from EPANET, with a model that is somewhat wrong about them."""

from dataclasses import replace
from datetime import UTC, datetime
from functools import cache

import numpy as np

from mpcd.feedback.steady_state import sensor_tags
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.simulate import simulate
from mpcd.records.schedule import Schedule
from mpcd.studies.hindcast.history import lay_out
from mpcd.studies.hindcast.replay import replay
from tests.support.sites import VILLAGE_INP, village

START = datetime(2026, 6, 1, tzinfo=UTC)
HOURS = 76
SITE = (
    'logger=[{junction="C"}, {junction="G"}]',
    'meter=[{link="M1"}, {link="M2"}, {link="FG"}]',
    'zone=[{name="main", around=["B"]}, {name="end", around=["G"]}]',
    'source=[{node="NORTH"}]',
    "afv=[]",
    "limits.max_range_m=inf",
)
INP = VILLAGE_INP.replace("[VALVES]", "EG E G 500 80 100 0 Closed\n\n[VALVES]")


@cache
def model(*overrides):
    return village(*SITE, *overrides, inp=INP)


@cache
def _recorded(inp):
    zones = 'zone=[{name="main"}, {name="end", junctions=["G"]}]'
    truth = village(
        *SITE, zones, f"horizon.steps={HOURS}", inp=inp.replace("400 100 100", "400 100 85")
    )
    random, plain = np.random.default_rng(3), modelled_conditions(truth, START)
    demands = {
        zone: tuple(1.15 * np.array(flows) * random.normal(1, 0.02, HOURS))
        for zone, flows in plain.zone_demand_l_s.items()
    }
    setpoints = {"V1": tuple(36.0 + 2 * (k // 6 % 2) for k in range(HOURS)), "S2": (30.0,) * HOURS}
    schedule = Schedule(START, 3600, HOURS, setpoints, {})
    run = simulate(truth, replace(plain, zone_demand_l_s=demands), schedule)
    columns = {f"pcv.{link}.in_force": np.array(series) for link, series in setpoints.items()}
    columns["source.NORTH.head"] = np.full(HOURS, 78.0)
    for junction in "CGE":
        pressure = run.pressure_m[:, truth.junction_index[junction]]
        columns[f"logger.{junction}.pressure"] = pressure + random.normal(0, 0.03, HOURS)
    for link in ("M1", "M2", "FG"):
        columns[f"meter.{link}.flow"] = run.flow_l_s[:, truth.network.link_index[link]]
    return columns


def recorded(hours=HOURS, inp=INP):
    """Return each tag's hourly values, free to be changed."""
    return {tag: values[:hours].round(2) for tag, values in _recorded(inp).items()}


def history_of(columns, site_model=None):
    site_model = site_model or model()
    rows = {tag: np.flatnonzero(np.isfinite(values)) for tag, values in columns.items()}
    series = {t: (START.timestamp() + 3600.0 * k, columns[t][k]) for t, k in rows.items() if len(k)}
    return lay_out(site_model.site, series, sensor_tags(site_model))


def replayed(columns, site_model=None):
    return replay(site_model or model(), history_of(columns, site_model), ["E"])


@cache
def clean_replay():
    return replayed(recorded())


def as_csv(columns):
    times = (datetime.fromtimestamp(START.timestamp() + 3600 * k, UTC) for k in range(HOURS))
    rows = zip((f"{time:%Y-%m-%d %H:%M}" for time in times), *columns.values(), strict=False)
    return "".join(",".join(map(str, row)) + "\n" for row in [("time", *columns), *rows])
