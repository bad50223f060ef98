"""Save an edited project in its model's own units and options, as EPANET 2.2, 2.3 and wntr read."""

import re

import numpy as np

from mpcd.network.codes import LITRES_PER_SECOND, Count, Link, Option
from mpcd.network.epanet.toolkit import KW_PER_HORSEPOWER, Project

# EPANET 2.3 saves its own keywords and rounded numbers in the others, so they stay as written.
_EDITED = (
    *("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES", "DEMANDS", "LEAKAGE"),
    *("STATUS", "PATTERNS", "CONTROLS", "RULES", "TIMES"),
)
_LITRES_A_SECOND = {5: 1.0, 6: 1 / 60, 7: 1e6 / 86400, 8: 1 / 3.6, 9: 1 / 86.4, 10: 1e3}  # by code
_LIFT_PER_KW = 8.814 * 0.3048 * 28.317 / KW_PER_HORSEPOWER  # in metres at 1 L/s, as in EPANET
_LIFTS_M = np.geomspace(1000, 0.5, 400)  # straight lines between these are within 0.01% of the lift


def portable_inp(project: Project, original: str) -> str:
    """Return the project's text. It was opened from `original`, and is of no use afterwards."""
    power_kw = project.link_values(Link.POWER)
    powers = {
        project.name("getlinkid", link): power_kw[link - 1]
        for link in project.indexes(Count.LINKS)
        if power_kw[link - 1] > 0
    }
    flow_units, pressure_units = project.own_units
    project.call("setflowunits", flow_units)
    project.call("setoption", Option.PRESSURE_UNITS, pressure_units)
    saved, own = _sections(project.text()), _sections(original)
    sections = {"TITLE": own.get("TITLE", [])} | {name: saved.get(name, []) for name in _EDITED}
    sections |= {name: rows for name, rows in own.items() if name not in sections}
    sections["CONTROLS"] = [_to_the_second(row) for row in sections["CONTROLS"]]
    sections["PUMPS"], curves = _with_true_power(sections["PUMPS"], powers, flow_units)
    sections["CURVES"] = sections.get("CURVES", []) + curves
    parts = (f"[{name}]\n" + "\n".join(rows) for name, rows in sections.items() if rows)
    return "\n\n".join(parts) + "\n\n[END]\n"


def _sections(inp: str) -> dict[str, list[str]]:
    _, *parts = re.split(r"(?m)^\[(\w+)\]", inp)
    return {
        name: [row for row in body.split("\n") if row.partition(";")[0].strip()]
        for name, body in zip(parts[::2], parts[1::2], strict=True)
    }


def _to_the_second(control: str) -> str:
    """EPANET saves a time in hours to four places, and cuts it to whole seconds as it reads."""

    def clock(found: re.Match[str]) -> str:
        minutes, seconds = divmod(round(3600 * float(found[1])), 60)
        return f"AT TIME {minutes // 60}:{minutes % 60:02}:{seconds:02}"

    return re.sub(r"AT TIME ([\d.]+) HOURS", clock, control)


def _with_true_power(
    pumps: list[str], powers_kw: dict[str, float], flow_units: int
) -> tuple[list[str], list[str]]:
    """Return the pumps' rows, and the rows of any curves that they now need.

    In metric units EPANET 2.3 gives a pump 34% more power than 2.2. Both read a curve alike.
    """
    rows, curves = [], []
    for k, row in enumerate(pumps):
        name = re.findall(r'"[^"]*"|[^ \t]+', row)[0].strip('"')
        if (power_kw := powers_kw.get(name)) is None:
            rows.append(row)
        elif flow_units < LITRES_PER_SECOND:
            rows.append(re.sub(r"\bPOWER +\S+", f"POWER {power_kw / KW_PER_HORSEPOWER:.6g}", row))
        else:
            rows.append(re.sub(r"\bPOWER +\S+", f"HEAD power~{k}", row))
            flows = _LIFT_PER_KW * power_kw / _LIFTS_M / _LITRES_A_SECOND[flow_units]
            curves.append(f";PUMP: a constant {power_kw:g} kW")
            curves += [f"power~{k} {q:.6g} {h:.6g}" for q, h in zip(flows, _LIFTS_M, strict=True)]
    return rows, curves
