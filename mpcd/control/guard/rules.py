"""When the guard raises setpoints, when it hands back, and when it lets go."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from mpcd.control.guard.floors import floor_m
from mpcd.control.guard.loggers import WatchedLogger
from mpcd.control.guard.setup import GuardSetup
from mpcd.records.field import GuardHold
from mpcd.records.schedule import Schedule

_CLEARANCE_M = 1.0  # over the minimum, since a logger rises less than its valves do
_MOST_OVER_OWN_M = 5.0  # a logger that has failed low must not drive a valve wide open
_SETTLING = timedelta(seconds=45)  # an earlier reading does not show what an act did
_NO_ANSWER = timedelta(minutes=35)  # longer than any ordinary reporting interval
_RESPONSE = 0.2  # of a raise: a logger that rose by less was not helped
_NEARLY_THERE_M = 2.0  # a second raise is tried only for a shortfall as small as this
_MOST_RAISES = 2
_REVIEWED_EVERY = timedelta(minutes=30)
_RELEASE_M = (0.25, 2.0)  # at each review, at least and at most
_ROOM_KEPT_M = 0.5


@dataclass(frozen=True)
class GuardView:
    """All that a decision rests on."""

    now: datetime
    loggers: Mapping[str, WatchedLogger]
    planned: Schedule
    """What the valves follow, from the present step on."""
    in_force_m: Mapping[str, float]
    """By link, for the PCVs that can be read."""


def decided(setup: GuardSetup, hold: GuardHold | None, view: GuardView) -> GuardHold | None:
    """Return the hold after these readings. Its `acted` is now if the valves must move."""
    low = {name: one for name, one in view.loggers.items() if one.is_low and setup.feeders[name]}
    if hold is None or not hold.raises:
        if low:
            return _raised(setup, hold, view, min(low, key=lambda name: low[name].room_m))
        return hold and _eased(setup, hold, view)

    last = view.loggers.get(hold.logger)
    if not low and last and last.is_live:
        return replace(hold, raises=0, handed_back=False, unresponsive=False, reviewed=view.now)
    hold = replace(hold, low_at=view.now) if low else hold
    since_act = {name: one for name, one in low.items() if one.time >= hold.acted + _SETTLING}
    if hold.handed_back or not since_act:
        unanswered = not low or abs(view.now - hold.acted) >= _NO_ANSWER
        return _handed_back(setup, hold, view) if unanswered and not hold.handed_back else hold

    worst = min(since_act, key=lambda name: low[name].room_m)
    rise_m = low[worst].pressure_m - hold.reading_m
    responded = worst != hold.logger or rise_m >= _RESPONSE * hold.raised_by_m
    if responded and hold.raises < _MOST_RAISES and -low[worst].room_m <= _NEARLY_THERE_M:
        return _raised(setup, hold, view, worst)
    hold = replace(hold, logger=worst, reading_m=low[worst].pressure_m, unresponsive=not responded)
    return _handed_back(setup, hold, view)


def _raised(setup: GuardSetup, hold: GuardHold | None, view: GuardView, logger: str) -> GuardHold:
    reading, planned = view.loggers[logger], view.planned
    wanted_m, targets = _CLEARANCE_M - reading.room_m, {}
    for link in setup.feeders[logger]:
        series = planned.pressure_m[link]
        present = (max(series[0], view.in_force_m.get(link, series[0])), *series[1:])
        targets[link] = tuple(
            min(value + wanted_m, max(setup.own_m[link], value + _MOST_OVER_OWN_M))
            for value in present
        )
    old = hold or GuardHold(logger, 0, view.now, view.now, planned, {}, 0, 0, view.now, view.now)
    new = replace(old, logger=logger, reading_m=reading.pressure_m, raises=old.raises + 1)
    moves = [v.travel.max_move or wanted_m for v in setup.valves if v.id in targets]
    return _holding(replace(new, raised_by_m=min(wanted_m, *moves)), view, targets)


def _handed_back(setup: GuardSetup, hold: GuardHold, view: GuardView) -> GuardHold:
    targets = {link: (own,) * view.planned.steps for link, own in setup.own_m.items()}
    return _holding(replace(hold, handed_back=True), view, targets)


def _holding(
    hold: GuardHold, view: GuardView, targets: Mapping[str, tuple[float, ...]]
) -> GuardHold:
    """Hold these setpoints, or any higher ones that are held already."""
    planned, floors, lifts = view.planned, {}, {}
    for link in {**hold.lift_m, **targets}:
        held = [floor_m(hold, link, planned.time_of(k)) for k in range(planned.steps)]
        floors[link] = tuple(
            round(max(pair), 3) for pair in zip(held, targets.get(link, held), strict=True)
        )
        added = max(f - p for f, p in zip(floors[link], planned.pressure_m[link], strict=True))
        left = max(hold.lift_m.get(link, 0) - hold.released_m, 0)
        lifts[link] = round(left + max(added, _RELEASE_M[0]), 3)
    raised = Schedule(planned.start, planned.step_s, planned.steps, floors, {})
    return replace(
        hold,
        raised=raised,
        lift_m=lifts,
        released_m=0.0,
        least_room_m=None,
        acted=view.now,
        low_at=view.now,
        reviewed=view.now,
    )


def _eased(setup: GuardSetup, hold: GuardHold, view: GuardView) -> GuardHold | None:
    """Lower the floors by the room that the loggers have shown. A silent one shows none."""
    last = view.loggers.get(hold.logger)
    if last is None or not last.is_live:
        return replace(hold, reviewed=view.now)
    rooms = [
        one.room_m
        for name, one in view.loggers.items()
        if one.is_live and (name == hold.logger or hold.lift_m.keys() & setup.feeders[name])
    ]
    room = min(rooms if hold.least_room_m is None else [*rooms, hold.least_room_m])
    if abs(view.now - hold.reviewed) < _REVIEWED_EVERY:
        return replace(hold, least_room_m=room)
    step = min(max(room - _ROOM_KEPT_M, _RELEASE_M[0]), _RELEASE_M[1]) if room > 0 else 0
    if hold.released_m + step >= max(hold.lift_m.values()):
        return None
    return replace(hold, released_m=hold.released_m + step, least_room_m=None, reviewed=view.now)
