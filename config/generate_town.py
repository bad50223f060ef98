"""Generate the demo town: `python -m mpcd_config.generate_town > config/town.inp`.

Two service reservoirs feed the old town from opposite sides. Across the river and downhill, the
quay takes its water from the old town. Streets follow a bent grid with some blocks merged.
"""

import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

Corner = tuple[int, int]
Street = tuple[Corner, Corner]

HOMES = (
    *(0.42, 0.33, 0.30, 0.30, 0.36, 0.62, 1.25, 1.78, 1.66, 1.34, 1.16, 1.08),
    *(1.12, 1.04, 0.96, 0.98, 1.14, 1.42, 1.58, 1.46, 1.22, 1.04, 0.84, 0.60),
)
TRADE = (
    *(0.30, 0.30, 0.30, 0.30, 0.35, 0.50, 0.80, 1.20, 1.60, 1.75, 1.75, 1.70),
    *(1.65, 1.70, 1.70, 1.60, 1.45, 1.20, 0.95, 0.80, 0.70, 0.60, 0.45, 0.35),
)
BLOCK_M = (125.0, 105.0)


@dataclass(frozen=True)
class District:
    """Junctions are named by prefix, column and row. Mains run along some rows and columns."""

    prefix: str
    columns: range
    rows: range
    main_columns: tuple[int, ...]
    main_rows: tuple[int, ...]
    main_mm: int
    demand_l_s: float
    trade_share: float

    def name(self, corner: Corner) -> str:
        return f"{self.prefix}{corner[0]:02}{corner[1]:02}"

    def is_main(self, street: Street) -> bool:
        (column, row), (other_column, _) = street
        return column in self.main_columns if column == other_column else row in self.main_rows

    def contains(self, corner: Corner) -> bool:
        """Round the district's corners off."""
        across, up = (
            2 * (at - span.start + 0.5) / len(span) - 1
            for at, span in zip(corner, (self.columns, self.rows), strict=True)
        )
        return abs(across) ** 3 + abs(up) ** 3 <= 1


OLD_TOWN = District("T", range(19), range(8, 21), (4, 9, 14), (11, 17), 200, 36.0, 0.15)
QUAY = District("Q", range(4, 18), range(7), (9,), (3,), 150, 12.0, 0.35)


def position(corner: tuple[float, float]) -> tuple[float, float]:
    """Bend the grid along the river."""
    column, row = corner
    x = BLOCK_M[0] * column + 70 * math.sin(row / 4.5) + 9 * row
    y = BLOCK_M[1] * row + 110 * math.sin(column / 4.2 + 0.6)
    return x, y


def elevation_m(corner: tuple[float, float]) -> float:
    """Rise from the shore to the north, with a hill in the south-west of the old town."""
    column, row = corner
    hill = 9 * math.exp(-((column - 2) ** 2 + (row - 12) ** 2) / 14)
    terrace = 14 / (1 + math.exp(-2 * (row - 7)))
    return 4 + 0.55 * row + terrace + hill + 1.2 * math.sin(column / 2.5)


def streets(district: District, chance: random.Random) -> list[Street]:
    """Keep the mains, enough side streets to reach every corner, and a third of the others."""
    corners = [(c, r) for c in district.columns for r in district.rows if district.contains((c, r))]
    candidates = [
        ((c, r), end) for c, r in corners for end in ((c + 1, r), (c, r + 1)) if end in corners
    ]
    order = {street: chance.random() - district.is_main(street) for street in candidates}
    group = {corner: corner for corner in corners}
    kept = []
    for street in sorted(candidates, key=order.__getitem__):
        one, other = (group[end] for end in street)
        if one != other or district.is_main(street) or chance.random() < 1 / 3:
            kept.append(street)
            group = {corner: one if at == other else at for corner, at in group.items()}
    return sorted(kept)


class Town:
    """The rows of an INP file, by section."""

    def __init__(self, seed: int) -> None:
        self._chance = random.Random(seed)
        self._places: dict[str, tuple[float, float]] = {}
        self.junctions: list[str] = []
        self.reservoirs: list[str] = []
        self.pipes: list[str] = []
        self.valves: list[str] = []

    def add_district(self, district: District) -> None:
        chance, laid = self._chance, streets(district, self._chance)
        shares = {end: 0.3 + chance.random() for end in sorted({e for s in laid for e in s})}
        per_share_l_s = district.demand_l_s / sum(shares.values())
        for corner, share in shares.items():
            nudged = (corner[0] + chance.uniform(-0.1, 0.1), corner[1] + chance.uniform(-0.1, 0.1))
            pattern = "TRADE" if chance.random() < district.trade_share else "HOMES"
            self.add_junction(district.name(corner), nudged, share * per_share_l_s, pattern)
        for street in laid:
            side_mm = 80 if chance.random() < 0.55 else 100
            diameter_mm = district.main_mm if district.is_main(street) else side_mm
            ends = (district.name(street[0]), district.name(street[1]))
            self.add_pipe(f"P{len(self.pipes) + 1}", *ends, diameter_mm)

    def add_junction(
        self, name: str, at: tuple[float, float], demand_l_s: float = 0, pattern: str = ""
    ) -> None:
        self._places[name] = position(at)
        self.junctions.append(_row(name, f"{elevation_m(at):.1f}", f"{demand_l_s:.3f}", pattern))

    def add_reservoir(self, name: str, at: tuple[float, float], head_m: float) -> None:
        self._places[name] = position(at)
        self.reservoirs.append(_row(name, head_m, "LEVEL"))

    def add_pipe(self, name: str, start: str, end: str, diameter_mm: int) -> None:
        length_m = round(math.dist(self._places[start], self._places[end]))
        roughness = round(self._chance.uniform(*((115, 130) if diameter_mm > 100 else (90, 120))))
        self.pipes.append(_row(name, start, end, length_m, diameter_mm, roughness))

    def add_inlet(
        self, name: str, source: str, at: tuple[float, float], outlet: str, setting_m: float
    ) -> None:
        """Lay a main from `source` to a PRV that feeds `outlet`."""
        self.add_junction(f"{name}-IN", at)
        self.add_pipe(f"{name}-MAIN", source, f"{name}-IN", 250)
        self.valves.append(_row(name, f"{name}-IN", outlet, 200, "PRV", setting_m, 0))

    def text(self) -> str:
        level = [1 + 0.012 * math.cos((hour - 5) * math.pi / 12) for hour in range(24)]
        sections: dict[str, Iterable[str]] = {
            "TITLE": [
                "The mpcd demo town, an invented network. generate_town.py writes this file."
            ],
            "JUNCTIONS": [_row(";ID", "Elevation", "Demand", "Pattern"), *self.junctions],
            "RESERVOIRS": [_row(";ID", "Head", "Pattern"), *self.reservoirs],
            "PIPES": [_row(";ID", "From", "To", "Length", "Diameter", "Roughness"), *self.pipes],
            "VALVES": [
                _row(";ID", "From", "To", "Diameter", "Type", "Setting", "Loss"),
                *self.valves,
            ],
            "PATTERNS": _patterns({"HOMES": HOMES, "TRADE": TRADE, "LEVEL": tuple(level)}),
            "TIMES": ["Duration 24:00", "Hydraulic Timestep 1:00", "Pattern Timestep 1:00"],
            "OPTIONS": ["Units LPS", "Headloss H-W"],
            "COORDINATES": (_row(n, round(x), round(y)) for n, (x, y) in self._places.items()),
        }
        body = "".join(f"[{name}]\n" + "\n".join(rows) + "\n\n" for name, rows in sections.items())
        return f"{body}[END]\n"


def generate(seed: int = 7) -> str:
    town = Town(seed)
    town.add_district(OLD_TOWN)
    town.add_district(QUAY)
    town.add_reservoir("HIGHFIELD", (7.5, 24), 88)
    town.add_reservoir("EASTWOOD", (23, 13), 84)
    town.add_inlet("NORTH", "HIGHFIELD", (8.9, 20.5), "T0920", 33)
    town.add_inlet("EAST", "EASTWOOD", (18.5, 11.1), "T1811", 39)
    town.add_inlet("BRIDGE", "T0908", (9, 6.5), "Q0906", 26)
    return town.text()


def _row(*cells: object) -> str:
    return "".join(f"{cell!s:<12}" for cell in cells).rstrip()


def _patterns(patterns: dict[str, tuple[float, ...]]) -> Iterator[str]:
    for name, factors in patterns.items():
        for first in range(0, len(factors), 12):
            yield " ".join([name, *(f"{factor:.3f}" for factor in factors[first : first + 12])])


if __name__ == "__main__":
    print(generate(), end="")
