"""Follow the suspects from one reading to the next: keep, drop, exchange or add one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

from mpcd.feedback.diagnosis.candidates import NEARLY_AS_GOOD, alternatives, candidates
from mpcd.feedback.diagnosis.fit import Hypothesis, ReadingFit, ReadingSet, explain, sensor_of
from mpcd.feedback.sensor_model import FLOWING_L_S
from mpcd.records.field import Suspect

# Evidence is in squared standard errors.
_NOTICED = 12.0  # 3.5 standard errors: a new suspect is followed from here
_BY_CHANCE = 9.0  # what the best of many candidates can explain of noise
_ESTABLISHED = 20.0  # beyond chance, summed over readings
_CONTRADICTED = 4.0
_FITS_WELL = 8.0  # no rival is looked for while less than this is unexplained
_INDEPENDENT_AFTER = timedelta(minutes=15)  # closer readings share their errors
_CLEARS_AFTER = timedelta(minutes=15)
_SENSOR_CLEARS_AFTER = timedelta(hours=1)  # a wild sensor is sometimes right by chance
_MOST_SUSPECTS = 3

# How much better a suspect must fit than a plainer one. Kinds with many places fit by chance.
_HANDICAP = {
    "burst": 0,
    "valve_droop": 0,
    "valve_stuck": 2,
    "closed_link": 3,
    "logger": 4,
    "meter": 8,
}
_LOCATED_HANDICAP = 3.0
_DRY_VALVE_HANDICAP = 6.0  # a valve that passes nothing has more likely lost its feed
_VACUUM_M = -10.0
_VACUUM_HANDICAP = 12.0  # no water leaves a pipe there, so a wrong meter is more likely

_SIZE_ERROR = 0.3  # of a known suspect's size, from one reading to the next
_STUCK_ERROR_M = 0.3
_LEAST_SIZE = {"burst": 1.0, "valve_droop": 1.0, "logger": 1.0, "meter": 1.0}  # in L/s or m
_LEAST_STUCK_M = 1.0
_IGNORED_SHARE = 0.7  # of a change in its setpoint, by a valve that is stuck


@dataclass(frozen=True, eq=False)
class Diagnosis:
    suspects: tuple[Suspect, ...]
    before: ReadingFit
    """By the suspects that were known."""
    after: ReadingFit
    """By those that this reading bears out."""


def diagnose(readings: ReadingSet, known: Sequence[Suspect], elapsed: timedelta) -> Diagnosis:
    """`elapsed` is the time since the last reading."""
    before = best = explain(readings, _as_known(known))
    if simpler := _as_one_fault(readings, known, best):
        known, best = simpler
    active, doubted, gains = list(known), [], {}
    for suspect in known:
        others = [other for other in active if other is not suspect]
        without = explain(readings, _as_known(others), best.solved.state)
        handicap = 0 if suspect.established else _handicap(readings, best, active.index(suspect))
        own_cost = best.cost + handicap
        rival = _best_addition(readings, others, without) if own_cost > _FITS_WELL else None
        # Blaming a sensor for a fault in the network would take the remedy away.
        to_sensor = rival and sensor_of(rival[0].suspects[-1]) and not sensor_of(suspect)
        if rival and rival[1] < own_cost - (_NOTICED if to_sensor else NEARLY_AS_GOOD):
            best = rival[0]
            active = [*others, _succeeding(readings, without, suspect, best.suspects[-1])]
            gains[active[-1].key] = without.cost - best.cost
        elif without.cost < best.cost - _CONTRADICTED or _faded(
            readings, best, active.index(suspect)
        ):
            best, active = without, others
            doubted.append(suspect)
        else:
            gains[suspect.key] = without.cost - best.cost
    if len(active) < _MOST_SUSPECTS and (added := _best_addition(readings, active, best)):
        new = added[0].suspects[-1]
        gains[new.key] = best.cost - added[0].cost
        active.append(replace(new, alternatives=alternatives(readings, best, new)))
        best = added[0]
    followed = [
        _with_evidence(readings, _resized(readings, known, old, new.size), gains[old.key], elapsed)
        for old, new in zip(active, best.suspects, strict=True)
    ]
    followed += [_doubted(readings, s) for s in doubted if s.key not in gains]
    return Diagnosis(tuple(suspect for suspect in followed if suspect), before, best)


def _as_one_fault(
    readings: ReadingSet, known: Sequence[Suspect], fit: ReadingFit
) -> tuple[list[Suspect], ReadingFit] | None:
    """Try one fault in the network in place of wrong sensors that were blamed one by one."""
    tags = readings.network.sensors.tags
    read = {tag for tag, present in zip(tags, readings.present, strict=True) if present}
    blamed = [s for s in known if sensor_of(s) in read or s.kind == "burst"]
    if len(blamed) < 2 or not any(map(sensor_of, blamed)):
        return None
    kept = [suspect for suspect in known if suspect not in blamed]
    without = explain(readings, _as_known(kept), fit.solved.state)
    found = _best_addition(readings, kept, without)
    if not found or sensor_of(found[0].suspects[-1]):
        return None
    if found[1] > fit.cost + _BY_CHANCE * (len(blamed) - 1):
        return None
    oldest = min(blamed, key=lambda suspect: suspect.since)
    return [*kept, _succeeding(readings, without, oldest, found[0].suspects[-1])], found[0]


def _as_known(suspects: Sequence[Suspect]) -> list[Hypothesis]:
    return [
        Hypothesis(
            s, _STUCK_ERROR_M if s.kind == "valve_stuck" else _SIZE_ERROR * abs(s.size) + 1e-3
        )
        for s in suspects
    ]


def _best_addition(
    readings: ReadingSet, known: Sequence[Suspect], base: ReadingFit
) -> tuple[ReadingFit, float] | None:
    """Return the best explanation with one more suspect, and its cost with the handicap."""
    if base.cost < _NOTICED:
        return None
    found = []
    for candidate in candidates(readings, base):
        fitted = explain(readings, [*_as_known(known), candidate], base.solved.state)
        if fitted.cost <= base.cost - _NOTICED and _is_large(readings, fitted.suspects[-1]):
            found.append((fitted, fitted.cost + _handicap(readings, fitted, -1)))
    return min(found, key=lambda one: one[1], default=None)


def _handicap(readings: ReadingSet, found: ReadingFit, place: int) -> float:
    suspect, network = found.suspects[place], readings.network
    handicap = float(_HANDICAP[suspect.kind])
    if suspect.kind == "burst" and suspect.element:
        model = network.sensors.model
        place = model.junction_index[suspect.element]
        pressure_m = found.solved.state.heads[place] - model.elevation_m[place]
        handicap += _LOCATED_HANDICAP + _VACUUM_HANDICAP * (pressure_m < _VACUUM_M)
    if suspect.kind in ("valve_droop", "valve_stuck"):
        branch = network.sensors.solver.layout.pcvs[network.valve_of(suspect)]
        handicap += _DRY_VALVE_HANDICAP * (found.solved.state.flows[branch] < FLOWING_L_S)
    return handicap


def _least_size(readings: ReadingSet, suspect: Suspect) -> float:
    asked = readings.network.sensors.model.site.feedback.burst_l_s
    return asked if asked and suspect.kind == "burst" else _LEAST_SIZE.get(suspect.kind, 0.0)


def _is_large(readings: ReadingSet, suspect: Suspect) -> bool:
    if suspect.kind == "valve_stuck":
        setpoint = readings.network.seen.setpoint_m[suspect.element]
        return abs(setpoint - suspect.size) >= _LEAST_STUCK_M
    return abs(suspect.size) >= _least_size(readings, suspect)


def _faded(readings: ReadingSet, found: ReadingFit, place: int) -> bool:
    suspect = found.suspects[place]
    return abs(suspect.size) < _least_size(readings, suspect) / 2


def _succeeding(readings: ReadingSet, without: ReadingFit, old: Suspect, new: Suspect) -> Suspect:
    """A better explanation of the same trouble keeps its age and its evidence."""
    if not old.established and old.kind != new.kind:
        return replace(new, alternatives=alternatives(readings, without, new))
    return replace(
        new,
        since=old.since,
        support=old.support,
        established=old.established,
        confirmed=old.confirmed,
        alternatives=alternatives(readings, without, new),
    )


def _resized(
    readings: ReadingSet, known: Sequence[Suspect], suspect: Suspect, size: float
) -> Suspect:
    """A valve whose droop takes up each change of its setpoint is stuck."""
    was = next((old for old in known if old.key == suspect.key), None)
    if suspect.kind == "valve_droop" and was and was.setpoint_m is not None:
        setpoint = readings.network.seen.setpoint_m[suspect.element]
        moved = setpoint - was.setpoint_m
        if abs(moved) >= _LEAST_STUCK_M and (size - was.size) / moved > _IGNORED_SHARE:
            return replace(suspect, kind="valve_stuck", size=round(setpoint - size, 3))
    return replace(suspect, size=round(size, 3))


def _with_evidence(
    readings: ReadingSet, suspect: Suspect, gain: float, elapsed: timedelta
) -> Suspect | None:
    """Sum the evidence. An established suspect stays until a reading speaks against it."""
    seen, feedback = readings.network.seen, readings.network.sensors.model.site.feedback
    weight = min(elapsed / _INDEPENDENT_AFTER, 1) if suspect.support else 1
    support = min(
        suspect.support + weight * (gain - _BY_CHANCE - _HANDICAP[suspect.kind]), 5 * _ESTABLISHED
    )
    established = suspect.established or support >= _ESTABLISHED
    if support <= 0 and not established:
        return None
    lasted = seen.instant - suspect.since >= timedelta(minutes=feedback.event_minutes)
    zones = readings.network.sensors.model.zones
    learning = {zone for zone, still in zip(zones, readings.is_learning, strict=True) if still}
    lasted = lasted and suspect.zone not in learning  # planned for, but no alarm yet
    is_valve = suspect.kind in ("valve_droop", "valve_stuck")
    return replace(
        suspect,
        support=round(max(support, _ESTABLISHED) if established else support, 1),
        established=established,
        confirmed=suspect.confirmed or (established and lasted),
        doubted_since=None if gain > _CONTRADICTED else suspect.doubted_since,
        setpoint_m=seen.setpoint_m[suspect.element] if is_valve else None,
    )


def _doubted(readings: ReadingSet, suspect: Suspect) -> Suspect | None:
    now = readings.network.seen.instant
    since = min(suspect.doubted_since or now, now)
    clears_after = _SENSOR_CLEARS_AFTER if sensor_of(suspect) else _CLEARS_AFTER
    stays = suspect.confirmed and now - since < clears_after
    return replace(suspect, doubted_since=since) if stays else None
