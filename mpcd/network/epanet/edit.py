"""Changes to an open EPANET project: our valves, and a start other than time zero."""

import ctypes
from collections.abc import Collection

import numpy as np

from mpcd.network.codes import (
    NO_SETTING,
    REGULATING,
    Count,
    Link,
    LinkKind,
    LinkState,
    Node,
    NodeKind,
    Time,
)
from mpcd.network.demands import DAY_S
from mpcd.network.epanet.toolkit import Project

_TIMER, _CLOCK = 2, 3  # kinds of simple control
_ELAPSED_TIME = 9  # a rule's variable


def close_link(project: Project, link: int) -> None:
    if project.integer("getlinktype", link) == LinkKind.CHECK_VALVE:  # which has no status to set
        project.call("setlinktype", ctypes.byref(ctypes.c_int(link)), LinkKind.PIPE, 0)
    project.call("setlinkvalue", link, Link.INITIAL_STATUS, 0.0)


def fit_prv(project: Project, link: str, outlet: str) -> str:
    """Return the PRV that regulates `outlet`, adding one at the end of `link` if need be."""
    index = project.integer("getlinkindex", link)
    if project.integer("getlinktype", index) == LinkKind.PRV:
        return link
    name = f"pcv~{index}"
    inlet = project.integer("addnode", name, NodeKind.JUNCTION)
    end = project.integer("getnodeindex", outlet)
    elevation = project.number("getnodevalue", end, Node.ELEVATION)
    project.call("setnodevalue", inlet, Node.ELEVATION, elevation)
    ends = project.get("getlinknodes", "ii", index)
    project.call("setlinknodes", index, *(inlet if node == end else node for node in ends))
    valve = project.integer("addlink", name, LinkKind.PRV, name, outlet)
    if diameter := project.number("getlinkvalue", index, Link.DIAMETER):
        project.call("setlinkvalue", valve, Link.DIAMETER, diameter)
    return name


def set_level(project: Project, tank: int, level: float) -> None:
    """Give a tank a level, or the nearest that it can have."""
    low, high = (project.number("getnodevalue", tank, c) for c in (Node.MIN_LEVEL, Node.MAX_LEVEL))
    project.call("setnodevalue", tank, Node.LEVEL, float(np.clip(level, low + 1e-9, high - 1e-9)))


def set_at(project: Project, link: int, setting: float, seconds: int) -> None:
    """Add a control that gives the link a setting at a time."""
    project.integer("addcontrol", _TIMER, link, setting, 0, float(seconds))


def lower_settings(project: Project, valve: int, by: float) -> None:
    """Lower every setting that a valve starts with, or that a control or a rule gives it."""
    if project.number("getlinkvalue", valve, Link.INITIAL_STATUS) == REGULATING:
        setting = project.number("getlinkvalue", valve, Link.INITIAL_SETTING)
        project.call("setlinkvalue", valve, Link.INITIAL_SETTING, setting - by)
    for control in project.indexes(Count.CONTROLS):
        kind, link, setting, node, level = project.get("getcontrol", "iidid", control)
        if link == valve and abs(setting) < abs(NO_SETTING):
            project.call("setcontrol", control, kind, link, max(setting - by, 0.0), node, level)
    for rule in project.indexes(Count.RULES):
        _, *counts, _ = project.get("getrule", "iiid", rule)
        for clause, count in zip(("then", "else"), counts, strict=True):
            for k in range(1, count + 1):
                link, status, setting = project.get(f"get{clause}action", "iid", rule, k)
                if link == valve and setting != NO_SETTING:
                    project.call(f"set{clause}action", rule, k, link, status, setting - by)


def set_aside_controls(project: Project, links: Collection[str]) -> list[str]:
    """Stop controls and rules from acting on these links, and return those that had any."""
    names = {project.integer("getlinkindex", link): link for link in links}
    affected = set()
    for control in reversed(project.indexes(Count.CONTROLS)):
        if (link := project.get("getcontrol", "iidid", control)[1]) in names:
            project.call("deletecontrol", control)
            affected.add(link)
    for rule in reversed(project.indexes(Count.RULES)):
        affected |= _set_aside_actions(project, rule, names)
    return [names[link] for link in sorted(affected)]


def _set_aside_actions(project: Project, rule: int, links: Collection[int]) -> set[int]:
    _, *counts, _ = project.get("getrule", "iiid", rule)
    clauses = {
        clause: [project.get(f"get{clause}action", "iid", rule, k + 1) for k in range(count)]
        for clause, count in zip(("then", "else"), counts, strict=True)
    }
    acted_on = {action[0] for actions in clauses.values() for action in actions}
    if acted_on <= set(links):
        project.call("deleterule", rule)
        return acted_on
    # An action cannot be deleted, so it repeats another of its clause, or else does nothing.
    for clause, actions in clauses.items():
        kept = [action for action in actions if action[0] not in links]
        for k, (link, _, _) in enumerate(actions, 1):
            if link in links:
                stand_in = kept[0] if kept else (link, 0, NO_SETTING)
                project.call(f"set{clause}action", rule, k, *stand_in)
    return acted_on & set(links)


def advance_timers(project: Project, seconds: int, period_s: int) -> None:
    """Begin `seconds` into the model's run, whose timed controls repeat every `period_s`."""
    clock_s = project.seconds("gettimeparam", Time.START_CLOCK) + seconds
    seconds %= period_s
    passed = []
    for control in project.indexes(Count.CONTROLS):
        kind, link, setting, _, at = project.get("getcontrol", "iidid", control)
        if kind not in (_TIMER, _CLOCK) or not project.integer("getcontrolenabled", control):
            continue
        if kind == _CLOCK:
            passed.append(((clock_s - at) % DAY_S, link, setting))
            continue
        project.call("setcontrol", control, _TIMER, link, setting, 0, (at - seconds) % period_s)
        if at <= seconds:
            passed.append((seconds - at, link, setting))
    for _, link, setting in sorted(passed, key=lambda entry: -entry[0]):
        set_at(project, link, setting, 0)
    for rule in project.indexes(Count.RULES):
        for premise in range(1, project.get("getrule", "iiid", rule)[0] + 1):
            *_, variable, _, _, at = project.get("getpremise", "iiiiiid", rule, premise)
            if variable == _ELAPSED_TIME:
                project.call("setpremisevalue", rule, premise, max(at - seconds, 0.0))


def obey_rules_from_the_start(project: Project) -> None:
    """EPANET first looks at its rules after time zero, so look a second ahead for it."""
    if not project.indexes(Count.RULES):
        return
    steps = {
        code: project.seconds("gettimeparam", code)
        for code in (Time.HYDRAULIC_STEP, Time.QUALITY_STEP)
    }
    project.call("settimeparam", Time.HYDRAULIC_STEP, 1)
    project.call("openH")
    project.call("initH", 0)
    project.seconds("runH")
    before = project.link_values(Link.STATE), project.link_values(Link.SETTING)
    project.seconds("nextH")
    state, setting = project.link_values(Link.STATE), project.link_values(Link.SETTING)
    project.call("closeH")
    for code, seconds in steps.items():
        project.call("settimeparam", code, seconds)
    for link in np.flatnonzero((state != before[0]) | (setting != before[1])).tolist():
        is_open = state[link] > LinkState.CLOSED
        project.call("setlinkvalue", link + 1, Link.INITIAL_STATUS, float(is_open))
        if is_open and setting[link] and setting[link] != before[1][link]:
            project.call("setlinkvalue", link + 1, Link.INITIAL_SETTING, setting[link])
