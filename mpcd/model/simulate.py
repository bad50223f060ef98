"""Run a horizon in EPANET, and look at every hydraulic event."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.errors import InputError, MpcdError
from mpcd.model.epanet_scenario import at_own_demand, network_of, open_scenario
from mpcd.model.equipment.switching import shifted_switches
from mpcd.model.extremes import EventState, HydraulicEvent, StepExtremes, Swing, step_extremes
from mpcd.model.shut_links import held_links, only_supplies
from mpcd.model.site_model import SiteModel
from mpcd.network.codes import Link, LinkKind, LinkState, Node, NodeKind, Option, Time
from mpcd.network.epanet.edit import set_level
from mpcd.network.epanet.held_links import HeldLinks
from mpcd.network.epanet.toolkit import Project
from mpcd.network.hydraulics.graph import components
from mpcd.network.network import LinkSetting, LinkStates, Network
from mpcd.records.conditions import Conditions
from mpcd.records.equipment import EquipmentState
from mpcd.records.schedule import Schedule

_CLOSED = EquipmentState(is_open=False)
_ITERATIONS, _RELATIVE_ERROR = 0, 1  # the statistics' codes
_TRIALS = 200  # after these, EPANET goes on with its valves frozen as they happen to be
_EMPTY_M = 0.01
_LISTED = 6  # links named in an error
_UNBALANCED_ABOVE = 1e-3
_POSSIBLE_M = (-3000, 3000)  # beyond these, EPANET is forcing water through shut links


@dataclass(frozen=True, eq=False)
class EpanetResults:
    """The network at the start of each step, with the step's own demand, and how it then moves."""

    pressure_m: Floats
    flow_l_s: Floats
    speed_m_s: Floats
    fixed_heads: Floats
    states: list[LinkStates]
    """Of every link that ran, added PRVs included; empty if they never change."""
    tank_level_m: Floats
    tank_course_m: Floats
    """With `tank_seconds`, each tank's level at every event, and at the horizon's very end."""
    tank_seconds: Ints
    tank_reserve: Floats
    """The least share of its working depth that each tank holds, at any time to the very end."""
    balanced: Bools
    """Whether EPANET found a steady state at all of the step's events."""
    fall: Swing
    """With `rise`, of each junction's pressure within each step."""
    rise: Swing
    speed_up: Swing
    critical: tuple[HydraulicEvent, ...]
    """The events within steps at which a pressure or a speed is at its extreme."""

    @property
    def lowest_m(self) -> Floats:
        """With `highest_m`, each junction's pressure over the whole of each step."""
        return self.pressure_m - self.fall.amount

    @property
    def highest_m(self) -> Floats:
        return self.pressure_m + self.rise.amount

    @property
    def fastest_m_s(self) -> Floats:
        return self.speed_m_s + self.speed_up.amount

    @property
    def tank_end_and_lowest_m(self) -> Floats:
        return np.append(self.tank_course_m[-1], self.tank_course_m.min(axis=0))


def simulate(
    model: SiteModel, conditions: Conditions, schedule: Schedule | None, steps: int | None = None
) -> EpanetResults:
    """Run the schedule, or with None the model as it stands."""
    steps = schedule.steps if schedule else steps or model.site.horizon.steps
    network = network_of(model, conditions, schedule)
    tanks = np.flatnonzero(network.node_kind == NodeKind.TANK)
    fixed, bottom = tanks - network.junction_count, network.elevation[tanks]
    found: list[StepExtremes] = []
    step: list[EventState] = []
    events: list[list[EventState]] = []
    with open_scenario(model, conditions, schedule, steps) as project:
        empty, full = (
            project.node_values(code)[tanks] for code in (Node.MIN_LEVEL, Node.MAX_LEVEL)
        )
        course: dict[int, Floats] = {}
        seconds = 0
        _begin(project)
        held, holder = held_links(model, conditions, steps), HeldLinks(project)
        solver = _EventSolver(project, model, network)
        while len(found) < steps:
            holder.hold(held[len(found)])
            if conditions.zone_profile and not step:
                with at_own_demand(project):
                    step.append(solver.solve())
            step.append(solver.solve())
            course[seconds] = step[-1].event.fixed_heads[fixed]
            if not (elapsed := project.seconds("nextH")):
                raise MpcdError(f"EPANET stopped {seconds / 3600:.2f} h into the horizon")
            seconds += elapsed
            if seconds >= (len(found) + 1) * model.site.horizon.step_s:
                found.append(step_extremes(model, step))
                events += [step] if conditions.equipment else []
                step = []
        course[seconds] = project.node_values(Node.HEAD)[tanks]
        for k, more in _early_and_late(project, holder, model, conditions, schedule, events):
            found[k] = step_extremes(model, events[k] + more)
    levels = np.array(list(course.values())) - bottom
    own = [extremes.own for extremes in found]
    fixed_heads = np.array([state.event.fixed_heads for state in own])
    return EpanetResults(
        pressure_m=np.array([state.pressure_m for state in own]),
        flow_l_s=np.array([state.flow_l_s for state in own]),
        speed_m_s=np.array([state.speed_m_s for state in own]),
        fixed_heads=fixed_heads,
        states=[state.event.states for state in own if state.event.states],
        tank_level_m=fixed_heads[:, fixed] - bottom,
        tank_course_m=levels,
        tank_seconds=np.array(list(course)),
        tank_reserve=(levels.min(axis=0) - empty) / np.maximum(full - empty, 1e-9),
        balanced=np.array([extremes.balanced for extremes in found]),
        fall=Swing.stacked([extremes.fall for extremes in found]),
        rise=Swing.stacked([extremes.rise for extremes in found]),
        speed_up=Swing.stacked([extremes.speed_up for extremes in found]),
        critical=tuple(event for extremes in found for event in extremes.critical),
    )


def refuse_impossible_state(model: SiteModel, no_control: EpanetResults) -> None:
    """Raise if the model, as it stands, has pressures that no network has."""
    low, high = _POSSIBLE_M
    for pressure, swing, possible in (
        (no_control.lowest_m, no_control.fall, no_control.lowest_m > low),
        (no_control.highest_m, no_control.rise, no_control.highest_m < high),
    ):
        for step, junction in np.argwhere(~possible)[:1]:
            seconds = int(swing.seconds[step, junction])
            cause = _find_cause(model, no_control, ~possible[step], junction, seconds)
            raise InputError(
                f"{model.site.network.inp}: with no control, junction "
                f"'{model.junctions[junction]}' is at {pressure[step, junction]:,.0f} m after "
                f"{seconds / 3600:.1f} h. {cause} Mend that first."
            )


def _find_cause(
    model: SiteModel, run: EpanetResults, impossible: Bools, junction: int, seconds: int
) -> str:
    """Name what lies at the edge of the area of impossible pressures that holds a junction."""
    network = model.network
    inside = np.isin(np.arange(len(network.node_ids)), model.supplied[impossible])
    area = components(len(inside), network.link_ends[inside[network.link_ends].all(axis=1)])
    ends_inside = (area == area[model.supplied[junction]])[network.link_ends]
    edge = np.flatnonzero(ends_inside.sum(axis=1) == 1)
    levels = run.tank_course_m[np.searchsorted(run.tank_seconds, seconds)]
    for tank in np.flatnonzero(levels < model.tank_levels.empty_m + _EMPTY_M):
        if network.node_index[model.tanks[tank]] in network.link_ends[edge]:
            return f"Tank '{model.tanks[tank]}' runs dry, and nothing else supplies it."
    links = ", ".join(f"'{model.links[link]}'" for link in edge[:_LISTED])
    return (
        f"A shut link cuts it off, among {links}{' and others' * (len(edge) > _LISTED)}; "
        "or a demand or a diameter is in the wrong unit."
    )


def _early_and_late(
    project: Project,
    holder: HeldLinks,
    model: SiteModel,
    conditions: Conditions,
    schedule: Schedule | None,
    steps: Sequence[Sequence[EventState]],
) -> Iterator[tuple[int, list[EventState]]]:
    """Solve the events near each switch of equipment again, on the switch's other side."""
    if not steps:
        return
    network, step_s = network_of(model, conditions, schedule), model.site.horizon.step_s
    events = list({one.event.seconds: one.event for step in steps for one in step}.values())
    states = [event.states for event in events if event.states]
    read = {
        one.index: one.link_settings(conditions.equipment[one.link])[one.index]
        for one in model.equipment
        if one.link in conditions.equipment and not only_supplies(model, {one.link: _CLOSED})
    }
    moved = [*np.flatnonzero(network.switched).tolist(), *model.equipment_links.tolist()]
    held, found = held_links(model, conditions, len(steps)), defaultdict(list)
    solver = _EventSolver(project, model, network)
    for shift in shifted_switches([event.seconds for event in events], states, read):
        event, then = events[shift.event], states[shift.event]
        step = event.seconds // step_s
        links = {k: LinkSetting(bool(then.closed[k]), float(then.setting[k])) for k in moved}
        for valve, prv, droop in zip(model.site.pcv, model.prvs, model.droop_m, strict=True):
            if schedule:
                setpoint = schedule.pressure_m[valve.link][step] - droop
                links[network.link_index[prv]] = LinkSetting(False, setpoint)
        holder.hold(links | held[step] | shift.links)
        project.call("settimeparam", Time.NOW, event.seconds)
        for node in np.flatnonzero(network.node_kind == NodeKind.TANK).tolist():
            level = event.fixed_heads[node - network.junction_count] - network.elevation[node]
            set_level(project, node + 1, level)
        found[step].append(solver.solve())
    yield from found.items()


class _EventSolver:
    """Solves a project's present instant, and reads the result. A day has hundreds of events."""

    def __init__(self, project: Project, model: SiteModel, network: Network) -> None:
        self._project, self._model, self._network = project, model, network
        area = model.network.flow_at_1_m_s
        self._area = np.where(area > 0, area, np.inf)
        self._constant_power = network.power_kw > 0
        self._last: tuple[bytes, LinkStates, Ints] | None = None
        """What EPANET last said of the links, their states, and the pipes that tanks shut."""

    def solve(self) -> EventState:
        project, model = self._project, self._model
        seconds, balanced = _balance(project)
        heads, flows = project.node_values(Node.HEAD), project.link_values(Link.FLOW)
        states = self._read_states(heads, flows) if model.has_tanks_or_controls else None
        flows = flows[: len(self._area)]
        return EventState(
            HydraulicEvent(seconds, heads[self._network.junction_count :].copy(), states),
            heads[model.supplied] - model.elevation_m,
            flows,
            np.abs(flows) / self._area,
            balanced,
        )

    def _read_states(self, heads: Floats, flows: Floats) -> LinkStates:
        network = self._network
        state, setting = map(self._project.link_values, (Link.STATE, Link.SETTING))
        # EPANET leaves a constant-power pump open once it has stalled against a shut valve.
        stalled = self._constant_power & (np.abs(flows) < 1e-3)
        said = state.tobytes() + setting.tobytes() + stalled.tobytes()
        if self._last is None or self._last[0] != said:
            states = _link_states(self._model, network, state, setting, stalled)
            if self._model.tanks:
                states = replace(states, one_way=np.zeros(len(state)))
            by_tank = (state == LinkState.CLOSED_BY_TANK) & (network.link_kind == LinkKind.PIPE)
            self._last = said, states, np.flatnonzero(by_tank)
        _, states, pipes = self._last
        if not len(pipes):
            return states
        # A full or empty tank closes a pipe only against the way that the heads now push.
        one_way, (starts, ends) = np.zeros(len(state)), network.link_ends[pipes].T
        one_way[pipes] = np.sign(heads[ends] - heads[starts])
        return replace(states, one_way=one_way)


def _begin(project: Project) -> None:
    # Any tighter, and rounding in valves with no loss keeps EPANET from ever stopping.
    project.call("setoption", Option.ACCURACY, 1e-4)
    project.call("setoption", Option.FLOW_CHANGE, 0.01)  # or a small valve may still be moving
    project.call("setoption", Option.TRIALS, float(_TRIALS))
    project.call("setoption", Option.EXTRA_TRIALS, 10.0)
    project.call("setreport", "MESSAGES NO")
    project.call("openH")
    project.call("initH", 0)


def _balance(project: Project) -> tuple[int, bool]:
    """Solve the present instant. Return its time, and whether it is balanced."""
    seconds = project.seconds("runH")
    # Valves that keep switching each other often settle if they wait for the flows to.
    for limit in (0.01, 0.1, 0.001):
        is_frozen = project.number("getstatistic", _ITERATIONS) > _TRIALS
        if _is_balanced(project) and not is_frozen:
            return seconds, True
        project.call("setoption", Option.DAMPING_LIMIT, limit)
        project.seconds("runH")
        project.call("setoption", Option.DAMPING_LIMIT, 0.0)
    return seconds, _is_balanced(project)


def _is_balanced(project: Project) -> bool:
    return project.number("getstatistic", _RELATIVE_ERROR) < _UNBALANCED_ABOVE


def _link_states(
    model: SiteModel, network: Network, state: Floats, setting: Floats, stalled: Bools
) -> LinkStates:
    """Return what controls, pumps and tanks have done, but not what valves do of themselves."""
    kind = network.link_kind
    is_valve = kind > LinkKind.PUMP
    # EPANET reports no setting as 0.
    fixed_valve = is_valve & (setting == 0) & (state <= LinkState.OPEN)
    shuts_itself = (kind == LinkKind.CHECK_VALVE) | (
        ((kind == LinkKind.PRV) | (kind == LinkKind.PSV)) & ~fixed_valve
    )
    closed = (state < LinkState.CLOSED) | ((state == LinkState.CLOSED) & ~shuts_itself) | stalled
    setting = np.where(fixed_valve, np.nan, setting)
    moved = network.switched.copy()
    moved[model.equipment_links] = True
    return LinkStates(closed, np.where(moved, setting, network.initial.setting))
