"""Propose a first site file for a model: valves to control, and limits that it can keep."""

import json
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mpcd.arrays import Floats
from mpcd.errors import InputError
from mpcd.model.metered_zones import zone_section
from mpcd.model.simulate import refuse_impossible_state, simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import time_zero
from mpcd.network.codes import LinkKind, NodeKind
from mpcd.network.hydraulics.graph import components
from mpcd.records.conditions import Conditions

USUAL_MINIMUM_M = 15
_MARGIN_M = 1
_FLOWING_L_S = 0.01

_TEMPLATE = """\
# A first site file, proposed by `mpcd init`. docs/site-file.md has every key.

[network]
inp = {inp}

[horizon]
steps = {steps}
step_minutes = {step_minutes}
timezone = "UTC"  # the zone of the demand patterns, such as "Europe/London"

[limits]
# With no control, the lowest customer has {lowest:.1f} m, the widest daily range is {widest:.1f} m
# and the fastest pipe runs at {fastest:.2f} m/s. Put your own standards here.
min_pressure_m = {minimum}
max_range_m = {max_range}
max_velocity_m_s = {max_velocity}
# Plans aim this far inside the limits, for the errors of the model.
pressure_margin_m = {margin}
range_margin_m = 0.5
{overrides}
# {why}
{valves}
{equipment}{zones}
# To clean pipes, give a daily window and the flushing valves:
#
# [cleaning]
# window = ["7:00", "9:00"]
#
# [[afv]]
# node = {example}
# max_flow_l_s = 10
"""


def propose_site(model: SiteModel, inp: str, bare: bool = False) -> tuple[str, int]:
    """Return a commented site file that refers to the model as `inp`, and its number of PCVs."""
    step_minutes = next((m for m in (15, 30) if model.patterns.step_s <= 60 * m), 60)
    horizon = model.site.horizon.model_copy(
        update={"steps": 1440 // step_minutes, "step_minutes": step_minutes}
    )
    model = replace(model, site=model.site.model_copy(update={"horizon": horizon}))
    run = simulate(model, Conditions(time_zero(model)), None)
    refuse_impossible_state(model, run)
    prvs = _working_prvs(model, run.flow_l_s)
    valves = [] if bare else prvs or _source_mains(model, run.flow_l_s)
    if not (valves or bare):
        raise InputError(
            f"{inp}: there is nothing to control: the model has no working PRV, and no main that "
            "feeds customers from a reservoir by gravity. Add the PRVs that you plan to install, "
            "or start with --no-valves and let `mpcd place` choose them."
        )
    lowest, customers = run.lowest_m.min(axis=0), model.min_pressure_m > 0
    widest = float((run.highest_m.max(axis=0) - lowest).max())
    fastest = float((run.fastest_m_s * model.network.is_pipe).max())
    origin = "The model's PRVs." if prvs else "The model has no PRV, so these are its source mains."
    text = _TEMPLATE.format(
        inp=_quoted(inp),
        steps=horizon.steps,
        step_minutes=step_minutes,
        lowest=lowest[customers].min() if customers.any() else lowest.min(),
        widest=widest,
        fastest=fastest,
        minimum=USUAL_MINIMUM_M,
        max_range=max(5 * math.ceil((widest + 1) / 5), 15),
        max_velocity=max(math.ceil(1.1 * fastest), 2),
        margin=_MARGIN_M,
        overrides=_overrides(model, lowest),
        why="`mpcd place` chooses valves."
        if bare
        else f"{origin} Remove any that you cannot control.",
        valves="\n".join(
            f"[[pcv]]\nlink = {_quoted(link)}\noutlet = {_quoted(outlet)}\n"
            for link, outlet in valves
        ),
        equipment=_equipment(model, [link for link, _ in valves]),
        zones=zone_section(model, [link for link, _ in valves]),
        example=_quoted(model.junctions[-1]),
    )
    return text, len(valves)


def _working_prvs(model: SiteModel, flows: Floats) -> list[tuple[str, str]]:
    network = model.network
    working = (network.link_kind == LinkKind.PRV) & (flows.max(axis=0) > _FLOWING_L_S)
    # One that the model holds open may pass water backwards, which no regulating valve does.
    working &= ~network.initial.closed & (flows.min(axis=0) > -_FLOWING_L_S)
    # If one that follows a constant-power pump is given any setting, EPANET may stall the pump.
    main = components(len(network.node_ids), network.link_ends[network.is_pipe])
    pumped = np.isin(
        main[network.link_ends[:, 0]], main[network.link_ends[network.power_kw > 0, 1]]
    )
    working &= ~(pumped & np.isnan(network.initial.setting))
    return [(model.links[link], model.link_ends[link][1]) for link in np.flatnonzero(working)]


def _source_mains(model: SiteModel, flows: Floats) -> list[tuple[str, str]]:
    """List the links that take water from a reservoir to customers with no pump between."""
    network = model.network
    kinds = network.node_kind[network.link_ends]
    gravity = (network.link_kind != LinkKind.PUMP) & ~network.initial.closed
    inner = gravity & (kinds == NodeKind.JUNCTION).all(axis=1)
    part = components(len(network.node_ids), network.link_ends[inner])
    with_customers = part[model.supplied[model.min_pressure_m > 0]]
    mains: dict[str, str] = {}
    for end, sign in ((1, 1), (0, -1)):
        feeds = gravity & (kinds[:, 1 - end] == NodeKind.RESERVOIR)
        feeds &= (sign * flows).min(axis=0) > -_FLOWING_L_S
        feeds &= np.isin(part[network.link_ends[:, end]], with_customers)
        for link in np.flatnonzero(feeds & ((sign * flows).max(axis=0) > _FLOWING_L_S)):
            mains.setdefault(model.link_ends[link][end], model.links[link])
    return [(link, outlet) for outlet, link in mains.items()]


def _equipment(model: SiteModel, pcvs: list[str]) -> str:
    """List the pumps, and the valves that the model moves. A PRV is left to become a PCV."""
    network = model.network
    is_pump = network.link_kind == LinkKind.PUMP
    is_moved = network.switched & ~is_pump & (network.link_kind != LinkKind.PRV)
    is_moved &= ~np.isin(model.links, pcvs)
    text = ""
    if (is_pump | is_moved).any():
        text = "# What others switch. The daemon reads each one's tags or meter, if it has any.\n"
    for table, chosen in (("pump", is_pump), ("valve", is_moved)):
        for link in np.flatnonzero(chosen):
            text += f"[[{table}]]\nlink = {_quoted(model.links[link])}\n\n"
    if model.tanks:
        text += (
            "# To tell a pump's trip from its normal stop, the daemon needs the tanks' levels:\n"
        )
        text += "".join(f"#\n# [[tank]]\n# node = {_quoted(tank)}\n" for tank in model.tanks) + "\n"
    return text


def _overrides(model: SiteModel, lowest: Floats) -> str:
    """Let customers who miss the minimum with no control keep what they have."""
    weak = model.draws_water & (lowest < model.min_pressure_m + _MARGIN_M)
    entries = []
    for chosen, rule, why in (
        (weak, "no_worse", "These customers are short, or nearly, even with no control."),
        (~model.draws_water & (lowest < 0), "exempt", "These draw no water, and are under 0 m."),
    ):
        if chosen.any():
            names = _list(model.junctions[junction] for junction in np.flatnonzero(chosen))
            entries.append(
                f"\n# {why} Check them in the model.\n"
                f"[[limits.override]]\njunctions = {names}\n{rule} = true\n"
            )
    return "".join(entries)


def _list(names: Iterable[str]) -> str:
    quoted = [_quoted(name) for name in names]
    if len(quoted) <= 4:
        return f"[{', '.join(quoted)}]"
    rows = (", ".join(quoted[first : first + 4]) for first in range(0, len(quoted), 4))
    return "[\n" + "".join(f"    {row},\n" for row in rows) + "]"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # a JSON string is a TOML string
