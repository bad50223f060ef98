"""The setpoints that the guard holds, and schedules that keep them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from itertools import pairwise

from mpcd.model.timeline import step_start
from mpcd.network.demands import DAY_S
from mpcd.records.actuators import Actuator, actuators, build_schedule, with_series
from mpcd.records.conditions import Conditions
from mpcd.records.field import GuardHold
from mpcd.records.schedule import Schedule, Series
from mpcd.site.schema import Site

# A setpoint in force that is a measured pressure will have wandered by the time it is checked.
_SHARE_OF_A_MOVE = 0.98
_ROUNDING = 1e-6


def value_at(schedule: Schedule, link: str, time: datetime) -> float:
    """Return a PCV's setpoint. Past the schedule's end, an earlier day's stands, or its last."""
    seconds = max((time - schedule.start).total_seconds(), 0)
    seconds = seconds if seconds < schedule.steps * schedule.step_s else seconds % DAY_S
    return schedule.pressure_m[link][min(int(seconds // schedule.step_s), schedule.steps - 1)]


def floor_m(holds: Iterable[GuardHold], link: str, time: datetime) -> float:
    """Return the least setpoint that the guard allows then; 0 for a valve that it does not hold."""
    held = (hold for hold in holds if hold.lift_m.get(link, 0) > hold.released_m)
    return max((value_at(one.raised, link, time) - one.released_m for one in held), default=0.0)


def protected(
    schedule: Schedule,
    valves: Sequence[Actuator],
    state: Conditions,
    floor: Callable[[str, datetime], float],
    stop_flushing: bool,
) -> Schedule:
    """Raise a schedule to the floors, as far as each valve's bounds, moves and enable allow.

    The schedule starts at the present step, and `state` says how the valves are now.
    """
    changed = {}
    for valve in valves:
        safe = valve.kind.safe_value
        if safe is not None and stop_flushing:
            changed[valve] = (safe,) * schedule.steps
        elif safe is None and not valve.is_disabled(state):
            floors = [floor(valve.id, schedule.time_of(k)) for k in range(schedule.steps)]
            changed[valve] = _lifted(valve, valve.series(schedule), floors, valve.in_force(state))
    return with_series(schedule, changed)


def staying_put(site: Site, setpoints_m: Mapping[str, float], now: datetime) -> Schedule:
    """Return a whole horizon in which each PCV keeps its setpoint, and nothing is flushed."""
    steps, series = site.horizon.steps, {}
    for valve in actuators(site):
        safe = valve.kind.safe_value
        series[valve] = (setpoints_m[valve.id] if safe is None else safe,) * steps
    return build_schedule(step_start(site, now), site.horizon.step_s, steps, series)


def _lifted(
    valve: Actuator, planned: Series, floors: Sequence[float], in_force: float | None
) -> Series:
    travel = valve.travel

    def down(value: float) -> float:
        ticks = value / travel.resolution + _ROUNDING
        return round(math.floor(ticks) * travel.resolution, 9) if math.isfinite(value) else value

    move = down(travel.max_move or math.inf)
    start = planned[0] if in_force is None else in_force
    is_ours = abs(down(start + 1e-4) - start) < 1e-4
    first = down(start + 1e-4 + move * (1 if is_ours else _SHARE_OF_A_MOVE))
    wanted = [min(-down(-floor), down(travel.highest)) for floor in floors]
    for order in (range(len(wanted)), range(len(wanted))[::-1]):
        for before, after in pairwise(order):
            wanted[after] = max(wanted[after], wanted[before] - move)
    reach = [first, *(first + move * k for k in range(1, len(wanted)))]
    return tuple(
        max(own, round(min(floor, most), 9))
        for own, floor, most in zip(planned, wanted, reach, strict=True)
    )
