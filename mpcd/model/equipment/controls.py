"""What the model's controls and rules could have done to a link, without a run of EPANET.

Times and levels are known only within a range, and pressures and flows not at all. So each premise
may hold, must hold or cannot hold, and the answer is a set of states.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mpcd.arrays import Floats
from mpcd.network.codes import NO_SETTING, Count, Link, LinkKind, Node, NodeKind, Time
from mpcd.network.demands import DAY_S
from mpcd.network.epanet.read import read_patterns
from mpcd.network.epanet.toolkit import Project

Span = tuple[float, float]

# EPANET's codes for the kinds of simple control, and for the parts of a rule.
_BELOW, _ABOVE, _TIMER, _CLOCK = range(4)
_OR, _NODE = 3, 6
_HEADS, _LEVELS, _ELAPSED_TIME, _CLOCK_TIME = (1, 2), (3, 4), 9, 10
_EQUAL, _UNDER, _OVER = (0, 6), (2, 4, 8), (3, 5, 9)
_CLOSE = 2


@dataclass(frozen=True)
class _Premise:
    """A value lies from `lowest` to `highest`. A time's value repeats with `period_s`."""

    about: Literal["level", "time", "unknown"]
    lowest: float = -math.inf
    highest: float = math.inf
    tank: str = ""
    period_s: int = DAY_S
    offset_s: int = 0
    """From the model's time to this one."""

    def outcomes(self, seconds: Span, levels: Mapping[str, Span]) -> set[bool]:
        spans = [levels.get(self.tank, (-math.inf, math.inf))]
        if self.about == "unknown":
            return {False, True}
        if self.about == "time":
            first = (seconds[0] + self.offset_s) % self.period_s
            last = first + seconds[1] - seconds[0]
            spans = [(first, min(last, self.period_s))]
            spans += [(0, last - self.period_s)] if last >= self.period_s else []
        may_hold = any(low <= self.highest and self.lowest <= high for low, high in spans)
        may_fail = any(low < self.lowest or self.highest < high for low, high in spans)
        return {outcome for outcome, may in ((True, may_hold), (False, may_fail)) if may}


@dataclass(frozen=True)
class _Action:
    opens: bool
    has_setting: bool
    premises: tuple[tuple[_Premise, ...], ...]
    """Each group must hold, and does if any of its premises does."""
    acts_if: bool = True
    """False for the ELSE of a rule."""

    def outcomes(self, seconds: Span, levels: Mapping[str, Span]) -> set[bool]:
        """Return whether it acts."""
        groups = [[one.outcomes(seconds, levels) for one in group] for group in self.premises]
        may_hold = all(any(True in one for one in group) for group in groups)
        may_fail = any(all(False in one for one in group) for group in groups)
        return {
            holds == self.acts_if for holds, may in ((True, may_hold), (False, may_fail)) if may
        }

    def age_s(self, seconds: float) -> float | None:
        """Return how long ago it acted, if it acts at a set time and on nothing else."""
        first, *others = (one for group in self.premises for one in group)
        if others or first.about != "time" or first.lowest != first.highest or not self.acts_if:
            return None
        return (seconds + first.offset_s - first.lowest) % first.period_s


@dataclass(frozen=True)
class LinkControls:
    actions: tuple[_Action, ...]

    @property
    def change_its_setting(self) -> bool:
        return any(action.has_setting for action in self.actions)

    def possible(self, was_open: bool, seconds: Span, levels: Mapping[str, Span]) -> set[bool]:
        """Return whether the link can be open, at a model time and tank levels in these spans."""
        outcomes = [(one.opens, one.outcomes(seconds, levels)) for one in self.actions]
        found = {opens for opens, acts in outcomes if True in acts}
        ages = [action.age_s(seconds[0]) for action in self.actions]
        if None not in ages:  # a timetable gives the state, whatever it was before
            latest = min(range(len(ages)), key=lambda k: ages[k] or 0.0)
            return found | {self.actions[latest].opens}
        return found if any(acts == {True} for _, acts in outcomes) else found | {was_open}


def read_controls(project: Project, links: Collection[int]) -> dict[int, LinkControls]:
    """Return the controls, rules and speed patterns of these links, by EPANET's index."""
    found: dict[int, list[_Action]] = {}
    if links:
        for link, action in (*_simple(project), *_rules(project), *_patterns(project, links)):
            found.setdefault(link, []).append(action)
    return {link: LinkControls(tuple(found[link])) for link in links if link in found}


def read_switch_levels(
    project: Project, tanks: Sequence[str], ignored_links: Collection[str]
) -> tuple[tuple[Floats, ...], tuple[Floats, ...]]:
    """Return by tank the levels at which simple controls act, and those at which rules do."""

    def by_tank(actions: Iterator[tuple[int, _Action]]) -> tuple[Floats, ...]:
        levels: dict[str, set[float]] = {tank: set() for tank in tanks}
        for link, action in actions:
            if project.name("getlinkid", link) not in ignored_links:
                for one in (one for group in action.premises for one in group if one.tank):
                    levels[one.tank].update(filter(math.isfinite, (one.lowest, one.highest)))
        return tuple(np.array(sorted(levels[tank])) for tank in tanks)

    return by_tank(_simple(project)), by_tank(_rules(project))


def _simple(project: Project) -> Iterator[tuple[int, _Action]]:
    for control in project.indexes(Count.CONTROLS):
        kind, link, setting, node, at = project.get("getcontrol", "iidid", control)
        if not project.integer("getcontrolenabled", control):
            continue
        if kind in (_TIMER, _CLOCK):
            premise = _on_time(project, at, at, by_clock=kind == _CLOCK)
        else:
            premise = _on_level(project, node, *((-math.inf, at), (at, math.inf))[kind == _ABOVE])
        yield link, _Action(*_effect(project, link, setting), ((premise,),))


def _rules(project: Project) -> Iterator[tuple[int, _Action]]:
    for rule in project.indexes(Count.RULES):
        if not project.integer("getruleenabled", rule):
            continue
        premise_count, *counts, _ = project.get("getrule", "iiid", rule)
        groups: list[tuple[_Premise, ...]] = []
        for k in range(1, premise_count + 1):
            joiner, *parts = project.get("getpremise", "iiiiiid", rule, k)
            before = groups.pop() if joiner == _OR and groups else ()
            groups.append((*before, _premise(project, *parts)))
        for clause, count in zip(("then", "else"), counts, strict=True):
            for k in range(1, count + 1):
                link, status, setting = project.get(f"get{clause}action", "iid", rule, k)
                opens, has_setting = status != _CLOSE, False
                if setting != NO_SETTING:
                    opens, has_setting = _effect(project, link, setting)
                yield link, _Action(opens, has_setting, tuple(groups), acts_if=clause == "then")


def _patterns(project: Project, links: Collection[int]) -> Iterator[tuple[int, _Action]]:
    """A speed pattern is a timetable, with an action at the start of each period."""
    numbers = project.link_values(Link.PATTERN).astype(int)
    if patterned := [link for link in links if numbers[link - 1]]:
        patterns = read_patterns(project)
        for link in patterned:
            speeds = patterns.factors[numbers[link - 1]].tolist()
            for k, speed in enumerate(speeds):
                at, period_s = k * patterns.step_s, len(speeds) * patterns.step_s
                premise = _Premise("time", at, at, "", period_s, patterns.start_s)
                if not k or speed != speeds[k - 1]:
                    yield link, _Action(speed > 0, speed not in (0, 1), ((premise,),))


def _effect(project: Project, link: int, setting: float) -> tuple[bool, bool]:
    """Return whether a setting opens the link, and whether it does more than open or shut it."""
    if abs(setting) >= abs(NO_SETTING):  # how EPANET gives a plain OPEN or CLOSED
        return setting > 0, False
    if project.integer("getlinktype", link) > LinkKind.PUMP:
        return True, True
    return setting > 0, setting not in (0, 1)


def _premise(
    project: Project, what: int, index: int, variable: int, relation: int, _: int, value: float
) -> _Premise:
    if relation not in (*_EQUAL, *_UNDER, *_OVER):
        return _Premise("unknown")
    lowest = -math.inf if relation in _UNDER else value
    highest = math.inf if relation in _OVER else value
    if variable in (_ELAPSED_TIME, _CLOCK_TIME):
        return _on_time(project, lowest, highest, by_clock=variable == _CLOCK_TIME)
    if what == _NODE and variable in (*_HEADS, *_LEVELS):
        floor = project.number("getnodevalue", index, Node.ELEVATION) * (variable in _HEADS)
        return _on_level(project, index, lowest - floor, highest - floor)
    return _Premise("unknown")


def _on_level(project: Project, node: int, lowest: float, highest: float) -> _Premise:
    if project.integer("getnodetype", node) != NodeKind.TANK:
        return _Premise("unknown")
    return _Premise("level", lowest, highest, project.name("getnodeid", node))


def _on_time(project: Project, lowest: float, highest: float, by_clock: bool) -> _Premise:
    if by_clock:
        clock_s = project.seconds("gettimeparam", Time.START_CLOCK)
        return _Premise("time", lowest, highest, offset_s=clock_s)
    # Timed controls repeat with the whole days of the model's duration.
    days = max(project.seconds("gettimeparam", Time.DURATION) // DAY_S, 1)
    return _Premise("time", lowest, highest, period_s=days * DAY_S)
