"""Run a horizon in EPANET."""

from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.model.epanet_scenario import open_scenario
from mpcd.model.site_model import SiteModel
from mpcd.network.codes import Link, LinkKind, LinkState, Node, NodeKind, Option
from mpcd.network.epanet.toolkit import Project
from mpcd.network.network import LinkStates, Network
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule

_RELATIVE_ERROR = 1  # the statistic's code
_UNBALANCED_ABOVE = 1e-3


@dataclass(frozen=True, eq=False)
class EpanetResults:
    """The network at the start of each step."""

    pressure_m: Floats
    flow_l_s: Floats
    speed_m_s: Floats
    fixed_heads: Floats
    states: list[LinkStates]
    """Of every link that ran, added PRVs included; empty if they never change."""
    tank_level_m: Floats
    tank_reserve: Floats
    """The least share of its working depth that each tank holds, at any time to the very end."""
    balanced: Bools


def simulate(
    model: SiteModel, conditions: Conditions, schedule: Schedule | None, steps: int | None = None
) -> EpanetResults:
    """Run the schedule, or with None the model as it stands."""
    steps = schedule.steps if schedule else steps or model.site.horizon.steps
    network = model.fitted if schedule else model.network
    tanks = np.flatnonzero(network.node_kind == NodeKind.TANK)
    heads: list[Floats] = []
    flows, states, errors = [], [], []
    with open_scenario(model, conditions, schedule, steps) as project:
        empty, full = (
            project.node_values(code)[tanks] for code in (Node.MIN_LEVEL, Node.MAX_LEVEL)
        )
        lowest = np.full(len(tanks), np.inf)
        _begin(project)
        while True:
            seconds = _balance(project)
            node_heads = project.node_values(Node.HEAD)
            lowest = np.minimum(lowest, node_heads[tanks] - network.elevation[tanks])
            if seconds >= len(heads) * model.site.horizon.step_s and len(heads) < steps:
                heads.append(node_heads)
                flows.append(project.link_values(Link.FLOW)[: len(model.links)])
                errors.append(project.number("getstatistic", _RELATIVE_ERROR))
                if model.has_tanks_or_controls:
                    states.append(_link_states(project, network))
            if not project.seconds("nextH"):
                break
    head, flow = np.array(heads), np.array(flows)
    area = model.network.flow_at_1_m_s
    return EpanetResults(
        pressure_m=head[:, model.supplied] - model.elevation_m,
        flow_l_s=flow,
        speed_m_s=np.abs(flow) / np.where(area > 0, area, np.inf),
        fixed_heads=head[:, network.junction_count :],
        states=states,
        tank_level_m=head[:, tanks] - network.elevation[tanks],
        tank_reserve=(lowest - empty) / np.maximum(full - empty, 1e-9),
        balanced=np.array(errors) < _UNBALANCED_ABOVE,
    )


def _begin(project: Project) -> None:
    # Any tighter, and rounding in valves with no loss keeps EPANET from ever stopping.
    project.call("setoption", Option.ACCURACY, 1e-4)
    project.call("setoption", Option.FLOW_CHANGE, 0.01)  # or a small valve may still be moving
    project.call("setoption", Option.TRIALS, 200.0)
    project.call("setoption", Option.EXTRA_TRIALS, 10.0)
    project.call("setreport", "MESSAGES NO")
    project.call("openH")
    project.call("initH", 0)


def _balance(project: Project) -> int:
    """Solve the present instant, and return its time."""
    seconds = project.seconds("runH")
    # Valves that keep switching each other often settle if they wait for the flows to.
    for limit in (0.01, 0.1, 0.001):
        if project.number("getstatistic", _RELATIVE_ERROR) < _UNBALANCED_ABOVE:
            break
        project.call("setoption", Option.DAMPING_LIMIT, limit)
        project.seconds("runH")
        project.call("setoption", Option.DAMPING_LIMIT, 0.0)
    return seconds


def _link_states(project: Project, network: Network) -> LinkStates:
    """Read what controls, pumps and tanks have done; what valves do of themselves is left to us."""
    state, setting = project.link_values(Link.STATE), project.link_values(Link.SETTING)
    kind = network.link_kind
    is_valve = kind > LinkKind.PUMP
    # EPANET reports no setting as 0.
    fixed_valve = is_valve & (setting == 0) & (state <= LinkState.OPEN)
    shuts_itself = (kind == LinkKind.CHECK_VALVE) | (
        np.isin(kind, (LinkKind.PRV, LinkKind.PSV)) & ~fixed_valve
    )
    closed = (state < LinkState.CLOSED) | ((state == LinkState.CLOSED) & ~shuts_itself)
    # EPANET leaves a constant-power pump open once it has stalled against a shut valve.
    closed |= (network.power_kw > 0) & (np.abs(project.link_values(Link.FLOW)) < 1e-3)
    setting = np.where(fixed_valve, np.nan, setting)
    return LinkStates(closed, np.where(network.switched, setting, network.initial.setting))
