"""Watch the plant between cycles, and keep what is learned for the next one."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from statistics import fmean

import structlog

from mpcd.control.ports import Clock, PlantError
from mpcd.control.read.validate import InputReader, good_number
from mpcd.control.threads import in_thread
from mpcd.feedback.update import DAY, FeedbackState, inform, learn
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_index, step_start
from mpcd.records import tags
from mpcd.records.actuators import (
    KINDS,
    actuators,
    by_id,
)
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.run import Input, Run

log = structlog.get_logger()

_EVERY = timedelta(minutes=1)
_SETTLING = 1 / 15  # the share of a step in which its valves may still be moving


class Observer:
    def __init__(self, model: SiteModel, reader: InputReader, clock: Clock) -> None:
        self.known = FeedbackState()
        self._model = model
        self._reader = reader
        self._clock = clock
        self._needed = model.site.learns or model.site.limits.max_range_m is not None
        self._looked: datetime | None = None
        self._turn = asyncio.Lock()

    def restore(self, run: Run | None) -> None:
        if run and run.conditions and run.learned:
            self.known = FeedbackState(run.learned, run.conditions.past)

    async def look(self, basis: Conditions, remote: bool) -> None:
        """Take a reading if one is due.

        `basis` is the last cycle's conditions, and `remote` whether the valves follow mpcd.
        """
        if self._is_due():
            with suppress(PlantError):  # the heartbeat and the next cycle report it
                valves = (f"{kind.name}." for kind in KINDS)
                inputs = await self._reader.some(*valves, "logger.", "meter.", "tank.")
                await self.take(basis, inputs, remote)

    async def take(self, basis: Conditions, inputs: Mapping[str, Input], remote: bool) -> None:
        """Learn from inputs that have just been read, if a reading is due."""
        if not self._is_due():
            return
        model, now = self._model, self._clock.now()
        self._looked = now
        async with self._turn:
            try:
                if seen := _observation(model, basis, inputs, step_start(model.site, now), remote):
                    typical = {zone: fmean(flows) for zone, flows in basis.zone_demand_l_s.items()}
                    self.known = await in_thread(
                        lambda: learn(model, self.known, seen, typical, now)
                    )
            except Exception:  # control must go on without feedback
                log.exception("The measurements could not be used")

    def _is_due(self) -> bool:
        site, now = self._model.site, self._clock.now()
        start = step_start(site, now)
        settled = now - start >= min(_EVERY, _SETTLING * timedelta(seconds=site.horizon.step_s))
        too_soon = self._looked is not None and start <= self._looked <= now < self._looked + _EVERY
        return self._needed and settled and not too_soon

    async def inform(self, conditions: Conditions, remote: bool) -> Conditions:
        """Return the conditions with all that is known."""
        if not self._needed:
            return conditions
        async with self._turn:
            if not remote:
                self.known = await in_thread(
                    lambda: _with_assumed_past(self._model, self.known, conditions)
                )
            return inform(self._model, self.known, conditions)

    def doubted(self, inputs: Iterable[Input]) -> tuple[Input, ...]:
        """Mark the sensors that are set aside."""
        reasons = self.known.learned.set_aside if self._model.site.learns else {}
        return tuple(
            replace(found, problem=reasons[found.tag], used="nothing")
            if found.tag in reasons and not found.problem
            else found
            for found in inputs
        )


def _observation(
    model: SiteModel, basis: Conditions, inputs: Mapping[str, Input], start: datetime, remote: bool
) -> Observation | None:
    site = model.site
    step = step_index(site, basis.start, start)

    def numbers(names: Iterable[str], tag: Callable[[str], str]) -> dict[str, float]:
        return {n: value for n in names if (value := good_number(inputs[tag(n)])) is not None}

    valves = {valve: good_number(inputs[valve.tag("in_force")]) for valve in actuators(site)}
    covered = basis.zone_demand_l_s.keys() == model.zones.keys() and all(
        0 <= step < len(series) for series in basis.zone_demand_l_s.values()
    )
    if None in valves.values() or not covered:
        return None
    # A valve at its safe value is left out.
    moved = {v: round(x, 3) for v, x in valves.items() if x is not None and x != v.kind.safe_value}
    loggers = (logger.junction for logger in site.logger if site.learns)
    return Observation(
        start,
        remote,
        zone_demand_l_s={zone: round(q[step], 3) for zone, q in basis.zone_demand_l_s.items()},
        source_head_m={s.node: round(basis.source_head_m[s.node][step], 3) for s in site.source},
        tank_level_m=basis.tank_level_m | numbers((t.node for t in site.tank), tags.tank_level),
        link_open=basis.link_open,
        pressure_m=numbers(loggers, tags.logger_pressure),
        flow_l_s=numbers((meter.link for meter in site.meter if site.learns), tags.meter_flow),
        **{kind.observed_field: by_id(kind, moved) for kind in KINDS},
    )


def _with_assumed_past(
    model: SiteModel, known: FeedbackState, conditions: Conditions
) -> FeedbackState:
    """Fill the hours that nobody watched with the model's own course, at the setpoints in force."""
    site, step = model.site, timedelta(seconds=model.site.horizon.step_s)
    first = conditions.start - DAY // step * step
    earlier = [seen for seen in known.past if seen.time < conditions.start]
    first = max(first, earlier[-1].time + step) if earlier else first
    count = (conditions.start - first) // step
    unknown = any(valve.link not in conditions.setpoint_in_force_m for valve in site.pcv)
    if (
        count < 1
        or unknown
        or site.limits.max_range_m is None
        or site.control.takeover != "gradual"
    ):
        return known
    then = modelled_conditions(model, first, count + 1)
    pressure = simulate(model, then, None, count + 1).pressure_m
    setpoints = {}
    for valve in site.pcv:
        outlet = pressure[:, model.junction_index[valve.outlet]]
        # A PRV reports its setting, and any other link its outlet's pressure, which varies.
        swing = (outlet - outlet[-1]) * (valve.link not in model.prvs)
        setpoints[valve.link] = conditions.setpoint_in_force_m[valve.link] + swing
    assumed = [
        Observation(
            first + k * step,
            False,
            {link: round(float(series[k]), 3) for link, series in setpoints.items()},
            {zone: round(series[k], 3) for zone, series in then.zone_demand_l_s.items()},
            source_head_m={s.node: conditions.source_head_m[s.node][0] for s in site.source},
        )
        for k in range(count)
    ]
    return replace(known, past=(*earlier, *assumed, *known.past[len(earlier) :]))
