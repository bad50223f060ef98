"""Take up holds that were saved under other settings, by another daemon, or by an old release."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime

from mpcd.control.guard.floors import floor_m
from mpcd.control.guard.setup import GuardSetup
from mpcd.records.field import GuardHold, GuardState
from mpcd.records.guard import GuardMemory
from mpcd.records.run import Run


def memory_in(run: Run) -> GuardMemory:
    if run.guard_memory:
        return run.guard_memory
    hold = run.learned.guard if run.learned else None
    return GuardMemory((_upgraded(hold),) if hold else ())


def merged_holds(
    setup: GuardSetup, holds: Iterable[GuardHold], now: datetime
) -> tuple[GuardHold, ...]:
    """Keep, for each group, the highest hold on valves that the site still has."""
    fitting = [one for hold in holds if (one := _on_known_valves(setup, hold))]
    fitting.sort(key=lambda hold: sum(floor_m([hold], link, now) for link in hold.lift_m))
    return tuple({setup.feeders[hold.logger]: hold for hold in fitting}.values())


def _on_known_valves(setup: GuardSetup, hold: GuardHold) -> GuardHold | None:
    lifts = {link: lift for link, lift in hold.lift_m.items() if link in setup.own_m}
    return replace(hold, lift_m=lifts) if lifts and setup.feeders.get(hold.logger) else None


def _upgraded(hold: GuardHold) -> GuardHold:
    """An old log's hold names no state, and keeps no plan."""
    state: GuardState = "at_ceiling" if hold.handed_back else "raised" if hold.raises else "easing"
    planned = {
        link: tuple(value - lift for value in hold.raised.pressure_m[link])
        for link, lift in hold.lift_m.items()
    }
    before = replace(hold.raised, pressure_m=planned)
    return replace(hold, state=state, planned=before, handed_back=False)
