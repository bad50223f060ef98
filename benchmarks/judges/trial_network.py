"""The network of a trial, in EPANET: its demands, errors, troubles and instruments."""

import argparse
import csv
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
from epanet import toolkit as en

from benchmarks.judges import referee

Table = dict[str, Any]
SCAN_S = 300
PER_DAY = 86400 // SCAN_S
WIDE_OPEN_M = 1000.0


@dataclass(frozen=True)
class Trouble:
    kind: str
    element: str
    size: float
    begins_h: float
    hours: float = np.inf

    @classmethod
    def parse(cls, text: str) -> "Trouble":
        kind, element, *numbers = text.split(":")
        return cls(kind, element, *map(float, numbers))

    def at(self, scan: int) -> bool:
        return 0 <= scan * SCAN_S / 3600 - self.begins_h < self.hours


def smooth(factors: np.ndarray, period_s: int) -> np.ndarray:
    """Spread a repeating pattern over the scans, with no jumps, keeping each period's mean."""
    each = max(period_s // SCAN_S, 1)
    middles = np.arange(len(factors)) * each + (each - 1) / 2
    knots, scans = factors.astype(float), np.arange(len(factors) * each)
    for _ in range(30):
        series = np.interp(scans, middles, knots, period=len(scans)).clip(0)
        knots = knots + factors - series.reshape(-1, each).mean(axis=1)
    return series


def drift(random: np.random.Generator, scans: int, size: float, hours: float) -> np.ndarray:
    kept, series = np.exp(-SCAN_S / 3600 / hours), random.normal(size=scans)
    for k in range(1, scans):
        series[k] = kept * series[k - 1] + np.sqrt(1 - kept**2) * series[k]
    return size * series


class Network:
    """The network as it really is, which is not quite the model."""

    def __init__(self, site: Table, folder: Path, args: argparse.Namespace) -> None:
        self.model = model = referee.Model(site, folder)
        self.p = p = model.project
        self.site, self.troubles = site, args.trouble
        self.random = random = np.random.default_rng(args.seed)
        self.noise = args.error > 0
        self.own = self._own_settings()
        self.prvs = {v["link"]: model.fit_prv(v["link"], v["outlet"]) for v in site["pcv"]}
        self.nodes = [en.getnodeindex(p, name) for name in model.junctions]
        self.place = {name: k for k, name in enumerate(model.junctions)}
        scans = int(args.days + 3) * PER_DAY
        self.modelled = self._take_demands(scans, args.stepwise)
        self.zones = self._zones()
        self.factor = np.ones((scans, len(self.zones)))
        for column in self.factor.T:
            column += drift(random, scans, args.error, 6)
            column += drift(random, scans, 0.0 if args.stepwise else 0.3 * args.error, 0.2)
        if args.demand:
            self.factor[:] = self._measured(args.demand, scans)[:, None]
        for link, is_pipe in zip(model.links, model.is_pipe, strict=True):
            if is_pipe:
                index = en.getlinkindex(p, link)
                wrong = 1 + args.error * float(np.clip(random.normal(), -2.5, 2.5))
                roughness = en.getlinkvalue(p, index, en.ROUGHNESS)
                en.setlinkvalue(p, index, en.ROUGHNESS, roughness * wrong)
        self._add_leaks(args.error)
        for key, value in (
            (en.DURATION, scans * SCAN_S),
            (en.REPORTSTEP, SCAN_S),
            (en.HYDSTEP, SCAN_S),
        ):
            en.settimeparam(p, key, value)
        self.delivered = dict(self.own)
        en.openH(p)
        en.initH(p, en.NOSAVE)

    def _own_settings(self) -> dict[str, float]:
        links = {v["link"]: en.getlinkindex(self.p, v["link"]) for v in self.site["pcv"]}
        return {
            link: en.getlinkvalue(self.p, index, en.INITSETTING)
            if en.getlinktype(self.p, index) == en.PRV
            else WIDE_OPEN_M
            for link, index in links.items()
        }

    def _take_demands(self, scans: int, stepwise: bool) -> np.ndarray:
        """Return the model's demands as [scan, junction], and leave one flat demand in EPANET."""
        p, period_s = self.p, en.gettimeparam(self.p, en.PATTERNSTEP)
        shapes = {0: np.ones(scans)}
        for pattern in range(1, en.getcount(p, en.PATCOUNT) + 1):
            periods = range(1, en.getpatternlen(p, pattern) + 1)
            factors = np.array([en.getpatternvalue(p, pattern, k) for k in periods])
            whole_days = len(factors) * period_s // 86400 * 86400 // period_s
            factors = factors[: whole_days or None]
            held = np.repeat(factors, max(period_s // SCAN_S, 1))
            shapes[pattern] = np.resize(held if stepwise else smooth(factors, period_s), scans)
        demands = np.zeros((scans, len(self.nodes)))
        en.addpattern(p, "flat~")
        default = int(en.getoption(p, en.DEMANDPATTERN))
        for column, node in zip(demands.T, self.nodes, strict=True):
            for category in range(1, en.getnumdemands(p, node) + 1):
                shape = shapes[en.getdemandpattern(p, node, category) or default]
                column += en.getbasedemand(p, node, category) * shape
                en.setbasedemand(p, node, category, 0)
            en.adddemand(p, node, 0, "flat~", "")
        demands *= en.getoption(p, en.DEMANDMULT)
        en.setoption(p, en.DEMANDMULT, 1)
        self.flat = [en.getnumdemands(p, node) for node in self.nodes]
        return demands

    def _zones(self) -> dict[str, np.ndarray]:
        names, zones = self.model.junctions, self.site.get("zone", [{"name": "all"}])
        members = {
            zone["name"]: np.array(
                [any(fnmatchcase(n, w) for w in zone["junctions"]) for n in names]
            )
            for zone in zones
            if zone.get("junctions")
        }
        rest = ~np.any([np.zeros(len(names), bool), *members.values()], axis=0)
        return {zone["name"]: members.get(zone["name"], rest) for zone in zones}

    def _measured(self, path: Path, scans: int) -> np.ndarray:
        """Make total demand follow a measured series. Its first week only sets the scale."""
        rows = list(csv.reader(path.open()))[1:]
        times = [datetime.fromisoformat(row[0]) for row in rows[:2]]
        series = smooth(
            np.array([float(row[1]) for row in rows]), int((times[1] - times[0]).seconds)
        )
        total = self.modelled.sum(axis=1)
        week = series[: 7 * PER_DAY]
        series = series * np.percentile(total, 98) / np.percentile(week, 98)
        last_week, actual = (np.resize(series[k:], scans) for k in (0, 7 * PER_DAY))
        self.modelled *= (last_week / total)[:, None]
        return actual / last_week

    def _add_leaks(self, share: float) -> None:
        exponent = en.getoption(self.p, en.EMITEXPON)
        each = share * self.modelled.sum(axis=1).mean() * self.model.azp_weight / 40**exponent
        for node, coefficient in zip(self.nodes, each, strict=True):
            before = en.getnodevalue(self.p, node, en.EMITTER)
            en.setnodevalue(self.p, node, en.EMITTER, before + coefficient)

    def active(self, kind: str, scan: int) -> dict[str, float]:
        return {t.element: t.size for t in self.troubles if t.kind == kind and t.at(scan)}

    def forecast(self, zone: str, scan: int) -> list[float]:
        each = self.site["horizon"]["step_minutes"] * 60 // SCAN_S
        first, steps = scan // each * each, self.site["horizon"]["steps"]
        flows = self.modelled[first : first + each * steps, self.zones[zone]].sum(axis=1)
        return flows.reshape(steps, each).mean(axis=1).tolist()

    def solve(
        self, scan: int, setpoints: dict[str, float], flushes: dict[str, float]
    ) -> np.ndarray:
        """Move on to this scan, and return the junctions' pressures."""
        p, demands = self.p, self.modelled[scan].copy()
        for members, factor in zip(self.zones.values(), self.factor[scan], strict=True):
            demands[members] *= factor
        for node, flow in (*flushes.items(), *self.active("draw", scan).items()):
            demands[self.place[node]] += flow
        for node, category, demand in zip(self.nodes, self.flat, demands, strict=True):
            en.setbasedemand(p, node, category, demand)
        for link, prv in self.prvs.items():
            if link not in self.active("stuck", scan):
                self.delivered[link] = setpoints[link] - self.active("droop", scan).get(link, 0)
            en.setlinkvalue(p, en.getlinkindex(p, prv), en.SETTING, self.delivered[link])
        for trouble in self.troubles:
            if trouble.kind == "closed":
                en.setlinkvalue(
                    p, en.getlinkindex(p, trouble.element), en.STATUS, not trouble.at(scan)
                )
        while scan and en.gettimeparam(p, en.HTIME) < scan * SCAN_S:
            en.nextH(p)
            if en.gettimeparam(p, en.HTIME) < scan * SCAN_S:
                en.runH(p)
        en.runH(p)
        self.pressure = np.array([en.getnodevalue(p, i, en.HEAD) for i in self.nodes])
        self.pressure -= self.model.elevation
        return self.pressure

    def readings(self, scan: int) -> Table:
        p, site, values = self.p, self.site, {}
        for name in (logger["junction"] for logger in site.get("logger", [])):
            error = self.active("offset", scan).get(name, 0) + self.noise * self.random.normal(
                0, 0.05
            )
            values[f"logger.{name}.pressure"] = self.pressure[self.place[name]] + error
            if scan % 2 and name in self.active("flicker", scan):
                values[f"logger.{name}.pressure"] = self.active("flicker", scan)[name]
        for name in (meter["link"] for meter in site.get("meter", [])):
            flow = en.getlinkvalue(p, en.getlinkindex(p, name), en.FLOW)
            values[f"meter.{name}.flow"] = flow * (1 + self.noise * self.random.normal(0, 0.01))
        for name in (tank["node"] for tank in site.get("tank", [])):
            node = en.getnodeindex(p, name)
            level = en.getnodevalue(p, node, en.HEAD) - en.getnodevalue(p, node, en.ELEVATION)
            values[f"tank.{name}.level"] = level
        for name in (source["node"] for source in site.get("source", [])):
            values[f"source.{name}.head"] = en.getnodevalue(p, en.getnodeindex(p, name), en.HEAD)
        running = {
            f"pump.{name}.running": en.getlinkvalue(p, en.getlinkindex(p, name), en.STATUS) > 0
            for name in (pump["link"] for pump in site.get("pump", []))
        }
        return {tag: float(value) for tag, value in values.items()} | running
