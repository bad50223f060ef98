"""Made-up networks: a grid of any size, and one of each kind that is hard to solve."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

Sections = dict[str, list[str]]

_HARD_SIDE = 44  # for a little under 2,000 junctions
_FEEDS = 12
_SITE = """
network.inp = "grid.inp"
horizon = {{steps = {steps}, step_minutes = {minutes}}}
limits = {{min_pressure_m = {minimum}, max_range_m = {max_range}}}
cleaning.window = ["07:00", "08:00"]
pcv = [{pcvs}]
afv = [{{node = "J{middle}", max_flow_l_s = 15}}]
"""


@dataclass
class Grid:
    """A square of streets, of the same extent and demand for any number of junctions."""

    side: int
    sections: Sections
    pcvs: dict[str, str]
    """Each one's outlet, by its link."""

    def write(self, folder: Path, steps: int = 24, minimum: int = 15, max_range: int = 12) -> Path:
        (folder / "grid.inp").write_text(
            "".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in self.sections.items())
        )
        site = _SITE.format(
            steps=steps,
            minutes=1440 // steps,
            minimum=minimum,
            max_range=max_range,
            pcvs=", ".join(f'{{link = "{k}", outlet = "{j}"}}' for k, j in self.pcvs.items()),
            middle=self.side**2 // 2 + self.side // 3,
        )
        (folder / "grid.toml").write_text(site)
        return folder / "grid.toml"


def grid(side: int) -> Grid:
    random, count = np.random.default_rng(0), side * side
    junctions = [f"J{k} {random.uniform(10, 14):.1f} {60 / count:.6f} DAY" for k in range(count)]
    pipes = ["WEST W J0 100 300 120", f"EAST E J{count - 1} 100 300 120"]
    mains = {round(k * (side - 1) / 4) for k in range(5)}
    for k in range(count):
        row, column = divmod(k, side)
        if column + 1 < side:
            pipes.append(f"A{k} J{k} J{k + 1} {3000 / side:.1f} {200 if row in mains else 80} 110")
        if row + 1 < side and (column in mains or random.random() < 0.2):
            pipes.append(
                f"B{k} J{k} J{k + side} {3000 / side:.1f} {200 if column in mains else 80} 110"
            )
    factors = 1 - 0.7 * np.cos(2 * np.pi * (np.arange(240) / 240 - 1 / 12))
    sections = {
        "JUNCTIONS": junctions,
        "RESERVOIRS": ["W 70", "E 68"],
        "TANKS": [],  # EPANET reads nodes only before their links
        "PIPES": pipes,
        "PATTERNS": [f"DAY {factor:.4f}" for factor in factors],
        "TIMES": ["Pattern Timestep 0:06"],
        "OPTIONS": ["Units LPS"],
    }
    return Grid(side, sections, {"WEST": "J0", "EAST": f"J{count - 1}"})


def many_valves(folder: Path) -> Path:
    """Small feeds all over one zone, which can trade water with each other for almost nothing."""
    town = grid(_HARD_SIDE)
    for k in range(1, _FEEDS + 1):
        outlet = f"J{k * town.side**2 // (_FEEDS + 1)}"
        town.sections["RESERVOIRS"].append(f"R{k} {60 + k}")
        town.sections["PIPES"].append(f"FEED{k} R{k} {outlet} 1500 100 120")
        town.pcvs[f"FEED{k}"] = outlet
    return town.write(folder)


def tank_and_rules(folder: Path) -> Path:
    """A pump lifts water out of the zone to a tank, and rules start it within steps."""
    town = grid(_HARD_SIDE)
    town.sections["JUNCTIONS"].append("HILL 55 8 DAY")
    town.sections["PIPES"].append("RISER HILL TOWER 200 200 120")
    town.sections |= {
        "TANKS": ["TOWER 80 3 0 6 8 0"],
        "PUMPS": [f"LIFT J{town.side - 1} HILL HEAD LIFT"],
        "CURVES": ["LIFT 16 55"],
        "RULES": [
            "RULE 1\nIF TANK TOWER LEVEL BELOW 2.5\nTHEN PUMP LIFT STATUS IS OPEN",
            "RULE 2\nIF TANK TOWER LEVEL ABOVE 5\nTHEN PUMP LIFT STATUS IS CLOSED",
        ],
    }
    return town.write(folder, max_range=20)


def impossible_limits(folder: Path) -> Path:
    """Neither the minimum nor the range can be kept at the day's peak."""
    return grid(_HARD_SIDE).write(folder, minimum=53, max_range=1)


HARD: dict[str, Callable[[Path], Path]] = {
    "14 PCVs in one zone": many_valves,
    "A tank, a pump and rules": tank_and_rules,
    "Limits that cannot be kept": impossible_limits,
}
