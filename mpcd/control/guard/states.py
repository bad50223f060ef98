"""The guard's state machine, as a pure function. docs/guard.md has its table.

A group is the PCVs that feed one junction. Each group has at most one hold, and with none it is
watching.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from mpcd.control.guard.floors import floor_m, value_at
from mpcd.control.guard.setup import GuardSetup
from mpcd.records.actuators import PCV
from mpcd.records.field import GuardHold
from mpcd.records.guard import NOISE_M, WatchedLogger
from mpcd.records.schedule import Schedule, Series

_CLEARANCE_M = 1.0  # over the minimum, since a logger rises less than its valves do
_CEILING_OVER_M = 5.0  # a logger that has failed low must not drive a valve wide open
_SETTLING = timedelta(seconds=45)  # an earlier reading does not show what a raise did
_NO_ANSWER = timedelta(minutes=35)  # longer than any ordinary reporting interval
_RESPONSE = 0.2  # of a raise: a logger that rose by less was not helped
_NEARLY_THERE_M = 2.0  # a second raise is tried only for a shortfall as small as this
_MOST_RAISES = 2
_STAYS_RECOVERED = timedelta(minutes=15)
_EASED_EVERY = timedelta(minutes=30)
_LEAST_STEP_M, _LARGEST_STEP_M = 0.25, 2.0
_ROOM_KEPT_M = 0.5
_AMPLE_ROOM_M = _ROOM_KEPT_M + _LARGEST_STEP_M
_REMEMBERED = timedelta(days=1)  # for this long, the range limit may keep a plan up after a hold


@dataclass(frozen=True)
class GuardView:
    """All that a decision rests on. It is made only from a look at the plant that succeeded."""

    now: datetime
    loggers: Mapping[str, WatchedLogger]
    followed: Schedule
    """What the valves will do over a whole horizon, from the present step on."""
    is_planned: bool = True
    """Whether that is this daemon's plan. If not, another daemon's guard may have set it."""
    excused: frozenset[str] = frozenset()
    """The loggers that are out of service. An operator has said that their lows were false."""
    earlier: Sequence[tuple[datetime, Mapping[str, float]]] = ()
    """The setpoints at each recent look, oldest first."""


def next_holds(
    setup: GuardSetup, holds: Sequence[GuardHold], view: GuardView
) -> tuple[GuardHold, ...]:
    """Return the holds after one look at the loggers."""
    by_group = {setup.feeders[hold.logger]: hold for hold in holds}
    lowest: dict[tuple[str, ...], str] = {}
    for name, one in sorted(view.loggers.items(), key=lambda pair: pair[1].room_m):
        if one.is_low and setup.feeders[name]:
            lowest.setdefault(setup.feeders[name], name)
    found = []
    for group in {**by_group, **lowest}:
        hold, low = by_group.get(group), lowest.get(group)
        if low and (hold is None or hold.state == "released"):
            hold = _begun(setup, low, holds, view)
        if hold and (hold := _transition(setup, hold, low, view)):
            found.append(hold)
    return tuple(found)


def _transition(
    setup: GuardSetup, hold: GuardHold, low: str | None, view: GuardView
) -> GuardHold | None:
    """`low` is the group's lowest logger, if any is low."""
    now, own = view.now, view.loggers.get(hold.logger)
    has_recovered = hold.logger in view.excused or bool(own and own.is_live and not low)
    if low:
        # Nothing may come down while a logger is low, not even by the plan's own course.
        hold = replace(_holding(hold, _present(hold, view), view), low_at=now)
    match hold.state:
        case "raised" if low:
            return _still_low(setup, hold, low, view)
        case "raised":
            return _begin_easing(hold, now) if has_recovered else _at_ceiling(setup, hold, view)
        case "at_ceiling" if low:
            hold = replace(hold, logger=low, reading_m=view.loggers[low].pressure_m)
            return _holding(hold, _ceilings(setup, hold, view), view)
        case "at_ceiling":
            stays = has_recovered and abs(now - hold.low_at) >= _STAYS_RECOVERED
            return _begin_easing(hold, now) if stays else hold
        case "easing":
            return _raised(setup, hold, low, view) if low else _eased(setup, hold, view)
        case _:
            return hold if abs(now - hold.reviewed) < _REMEMBERED else None


def _begun(
    setup: GuardSetup, logger: str, holds: Sequence[GuardHold], view: GuardView
) -> GuardHold:
    """Return a hold of nothing. Its plan leaves out what other holds add, or lately added."""
    group, followed, now, series = setup.feeders[logger], view.followed, view.now, {}
    for link in group:
        earlier = [hold.planned for hold in holds if hold.planned and link in hold.lift_m]
        most_m = math.inf if view.is_planned else setup.own_m[link]
        series[link] = tuple(
            min(most_m, *(value_at(plan, link, time) for plan in (followed, *earlier)))
            for time in _times(view)
        )
    planned = Schedule(followed.start, followed.step_s, followed.steps, series, {})
    lifts = dict.fromkeys(group, 0.0)
    return GuardHold(logger, 0, now, now, planned, lifts, 0, 0, now, now, planned=planned)


def _still_low(setup: GuardSetup, hold: GuardHold, low: str, view: GuardView) -> GuardHold:
    reading = view.loggers[low]
    has_answered = reading.confirmed >= hold.acted + _SETTLING
    if not has_answered and abs(view.now - hold.acted) < _NO_ANSWER:
        return hold
    rose = low != hold.logger or reading.pressure_m - hold.reading_m >= _RESPONSE * hold.raised_by_m
    if rose and hold.raises < _MOST_RAISES and -reading.room_m <= _NEARLY_THERE_M:
        return _raised(setup, hold, low, view)
    hold = replace(hold, logger=low, reading_m=reading.pressure_m, unresponsive=not rose)
    return _at_ceiling(setup, hold, view)


def _raised(setup: GuardSetup, hold: GuardHold, low: str, view: GuardView) -> GuardHold:
    reading, ceilings = view.loggers[low], _ceilings(setup, hold, view)
    wanted_m, targets = _CLEARANCE_M - reading.room_m, {}
    # A logger reports late, and the plan may have come down since it was short.
    then_m = next((m for time, m in reversed(view.earlier) if time <= reading.confirmed), {})
    for link, ceiling in ceilings.items():
        present, *later = view.followed.pressure_m[link]
        followed = (max(present, then_m.get(link, 0)), *later)
        raised = [min(value + wanted_m, top) for value, top in zip(followed, ceiling, strict=True)]
        targets[link] = tuple(max(value, raised[0]) for value in raised)
    moves = [valve.travel.max_move or wanted_m for valve in setup.valves if valve.id in targets]
    at_ceiling = all(targets[link][0] >= ceiling[0] for link, ceiling in ceilings.items())
    return replace(
        _holding(hold, targets, view),
        state="at_ceiling" if at_ceiling else "raised",
        logger=low,
        reading_m=reading.pressure_m,
        raises=hold.raises + 1,
        raised_by_m=min(wanted_m, *moves),
        acted=view.now,
    )


def _at_ceiling(setup: GuardSetup, hold: GuardHold, view: GuardView) -> GuardHold:
    hold = _holding(hold, _ceilings(setup, hold, view), view)
    return replace(hold, state="at_ceiling", acted=view.now)


def _begin_easing(hold: GuardHold, now: datetime) -> GuardHold:
    return replace(hold, state="easing", raises=0, unresponsive=False, reviewed=now)


def _eased(setup: GuardSetup, hold: GuardHold, view: GuardView) -> GuardHold:
    """Lower the floors by the least room that the loggers have shown. A silent one shows none."""
    fed = {
        name: one
        for name, one in view.loggers.items()
        if one.is_live and hold.lift_m.keys() & setup.feeders[name]
    }
    own, is_excused = fed.get(hold.logger), hold.logger in view.excused
    # The junction may be only estimated, and may have taken over the hold of a silent logger.
    loggers = {name for name in setup.minimum_m if hold.lift_m.keys() & setup.feeders[name]}
    is_unconfirmed = bool(loggers - view.excused) and loggers.isdisjoint(fed)
    if (own is None or is_unconfirmed) and not is_excused:
        return replace(hold, reviewed=view.now)
    rooms = [_AMPLE_ROOM_M, *(_room_m(setup, hold, name, view) for name in fed)]
    room = min(rooms if hold.least_room_m is None else [*rooms, hold.least_room_m])
    is_fresh = own is None or own.confirmed > hold.reviewed
    if abs(view.now - hold.reviewed) < _EASED_EVERY or not is_fresh:
        # The clock may have been set back, and no stamp would then ever be later.
        return replace(hold, least_room_m=room, reviewed=min(hold.reviewed, view.now))
    step = min(max(room - _ROOM_KEPT_M, _LEAST_STEP_M), _LARGEST_STEP_M) if room > 0 else 0
    hold = replace(hold, released_m=hold.released_m + step, least_room_m=None, reviewed=view.now)
    return replace(hold, state="released") if hold.released_m >= max(hold.lift_m.values()) else hold


def _room_m(setup: GuardSetup, hold: GuardHold, name: str, view: GuardView) -> float:
    """A weak customer never has room to spare, since plans give it just what it is owed."""
    logger = view.loggers[name]
    if name not in setup.weak or logger.under_since:
        return logger.room_m
    if name != hold.logger:
        return _AMPLE_ROOM_M
    over_floors_m = min(
        view.followed.pressure_m[link][0] - floor_m([hold], link, view.now) for link in hold.lift_m
    )
    return logger.room_m + max(over_floors_m, NOISE_M)


def _ceilings(setup: GuardSetup, hold: GuardHold, view: GuardView) -> dict[str, Series]:
    """These depend on nothing that the guard has done, so no run of readings can raise them."""
    highest = {v.id: v.travel.highest for v in setup.valves if v.kind is PCV}
    return {
        link: tuple(
            min(max(value, setup.own_m[link]) + _CEILING_OVER_M, highest[link])
            for value in _planned(hold, link, view)
        )
        for link in hold.lift_m
    }


def _present(hold: GuardHold, view: GuardView) -> dict[str, Series]:
    return {link: view.followed.pressure_m[link][:1] * view.followed.steps for link in hold.lift_m}


def _holding(hold: GuardHold, targets: Mapping[str, Series], view: GuardView) -> GuardHold:
    """Hold these setpoints, or any higher ones that are held already."""
    floors, lifts = {}, {}
    for link, series in targets.items():
        held = (floor_m([hold], link, time) for time in _times(view))
        floors[link] = tuple(round(max(pair), 3) for pair in zip(held, series, strict=True))
        added = (f - p for f, p in zip(floors[link], _planned(hold, link, view), strict=True))
        lifts[link] = round(max(*added, _LEAST_STEP_M), 3)
    raised = replace(view.followed, pressure_m=floors, flow_l_s={})
    return replace(hold, raised=raised, lift_m=lifts, released_m=0.0, least_room_m=None)


def _planned(hold: GuardHold, link: str, view: GuardView) -> Series:
    assert hold.planned
    return tuple(value_at(hold.planned, link, time) for time in _times(view))


def _times(view: GuardView) -> list[datetime]:
    return [view.followed.time_of(step) for step in range(view.followed.steps)]
