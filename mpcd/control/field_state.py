"""The plant as it was last read, for the status and the console."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

from mpcd.control.guard.guard import PressureGuard
from mpcd.control.read.observer import Observer
from mpcd.control.read.validate import good_number
from mpcd.records import tags
from mpcd.records.actuators import actuators
from mpcd.records.field import FieldState, Holder, SensorState, ValveState
from mpcd.records.run import Input
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site


def field_state(
    site: Site,
    inputs: Mapping[str, Input],
    observer: Observer,
    guard: PressureGuard,
    planned: Schedule | None,
    following: bool,
    now: datetime,
) -> FieldState:
    """`following` says whether the valves are following mpcd."""
    step, valves = planned.step_at(now) if planned else None, []
    for valve in actuators(site) if inputs else ():
        in_force = good_number(inputs[valve.tag("in_force")])
        holder: Holder = "plan" if following else "plc"
        if good_number(inputs[valve.tag("enabled")]) == 0:
            holder = "operator"
        elif following and guard.is_holding(valve, in_force):
            holder = "guard"
        asked = valve.series(planned)[step:] if planned and step is not None else ()
        valves.append(
            ValveState(valve.kind.name, valve.id, in_force, next(iter(asked), None), holder)
        )
    suspects = tuple(suspect for suspect in observer.known.learned.suspects if suspect.established)
    return FieldState(
        now, _sensors(site, inputs, observer, guard), tuple(valves), suspects, guard.acts
    )


def _sensors(
    site: Site, inputs: Mapping[str, Input], observer: Observer, guard: PressureGuard
) -> tuple[SensorState, ...]:
    """The loggers are the guard's, so that they stay current whatever the estimator does."""
    found = []
    for junction, logger in guard.loggers.items():
        tag = tags.logger_pressure(junction)
        read = SensorState(tag, logger.time, round(logger.pressure_m, 3))
        compared = observer.sensors.get(tag, read)
        found.append(
            replace(compared if compared.value == read.value else read, minimum=logger.minimum_m)
        )
    for tag in (tags.meter_flow(meter.link) for meter in site.meter):
        meter = inputs.get(tag)
        if tag in observer.sensors:
            found.append(observer.sensors[tag])
        elif meter and meter.time and (flow := good_number(meter)) is not None:
            found.append(SensorState(tag, meter.time, flow))
    return tuple(found)
