"""Small looped networks, drawn from a seed, on which every scheme can be planned."""

from itertools import combinations, product

import numpy as np

from mpcd.studies.placement.scheme import is_buildable
from mpcd.studies.placement.search import Search
from mpcd.studies.placement.trials import Subject
from tests.support.sites import InProcess, model_of

CLEANING = {"window": ["8:00", "16:00"]}


def grid_inp(seed, rows=2, columns=4):
    """A grid on uneven ground, fed at two opposite corners, with some of its cross pipes."""
    random = np.random.default_rng(seed)
    cells = list(product(range(rows), range(columns)))
    name = "J{0[0]}{0[1]}".format
    pipes = [("WEST", name(cells[0]), 200), ("EAST", name(cells[-1]), 150)]
    for row, column in cells:
        if column:
            pipes.append((name((row, column - 1)), name((row, column)), None))
        if row and (column == 0 or random.random() < 0.6):
            pipes.append((name((row - 1, column)), name((row, column)), None))
    return "\n".join(
        [
            "[JUNCTIONS]",
            *(
                f"{name(c)} {random.uniform(0, 25):.1f} {random.uniform(0.5, 2):.2f} D"
                for c in cells
            ),
            f"[RESERVOIRS]\nWEST 75\nEAST {random.uniform(68, 76):.1f}",
            "[PIPES]",
            *(
                f"{a}-{b} {a} {b} {random.uniform(200, 900):.0f} "
                f"{size or random.choice([80, 100, 150])} 110"
                for a, b, size in pipes
            ),
            "[PATTERNS]\nD 0.3 1.4 1.0",
            "[TIMES]\nDuration 24:00\nPattern Timestep 8:00\nHydraulic Timestep 8:00",
            "[OPTIONS]\nUnits LPS",
            "[COORDINATES]",
            *(f"{name(cell)} {100 * cell[1]} {100 * cell[0]}" for cell in cells),
            f"WEST -80 0\nEAST {100 * columns} {100 * (rows - 1)}",
            "[END]",
        ]
    )


def grid(seed, rows=2, columns=4, **tables):
    usual = {"horizon": {"steps": 3, "step_minutes": 480}, "solver": {"cleaning_starts": 2}}
    return model_of(grid_inp(seed, rows, columns), **(usual | tables))


def searched(model, sitings, most_plans=None, workers=None):
    search = Search(Subject(model.site, model.inp), sitings, workers or InProcess(), most_plans)
    search.run()
    return search


def every_trial(model, sitings):
    choices = [
        [c for size in range(one.count + 1) for c in combinations(one.candidates(model), size)]
        for one in sitings
    ]
    schemes = (frozenset().union(*parts) for parts in product(*choices))
    subject = Subject(model.site, model.inp)
    return [subject.plan(scheme) for scheme in schemes if is_buildable(scheme)]
