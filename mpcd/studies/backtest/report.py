"""A study as one HTML file that needs nothing else."""

import math

import numpy as np
from markupsafe import Markup

from mpcd.reports.documents import render
from mpcd.reports.drawing import lines_svg
from mpcd.reports.units import Unit, Units
from mpcd.studies.backtest.study import NAMES, Study
from mpcd.studies.backtest.summary import fixed_setpoints, net_water, table_rows

_DRAWN = ("no_control", "fixed", "open_loop", "mpcd")
_HEADROOM_M = 4  # how far above mpcd's own line the least pressure is still drawn


def report_html(study: Study, units: Units) -> str:
    highest_m = float(np.percentile(study.traces["mpcd"].least_margin_m, 99)) + _HEADROOM_M
    unit = units.pressure_unit
    return render(
        __package__,
        "backtest.html",
        drawn=_DRAWN,
        study=study,
        units=units,
        names=NAMES,
        rows=list(table_rows(study, units)),
        net_water=net_water(study, units),
        fixed_setpoints=fixed_setpoints(study, units),
        pressure=_plot(study, "azp_m", "Average zone pressure", unit),
        margin=_plot(study, "least_margin_m", "Over the minimum", unit, 0, highest_m),
        ranges=_plot(study, "widest_range_m", "Widest range", unit, study.limits["max_range_m"]),
    )


def _plot(
    study: Study,
    trace: str,
    label: str,
    unit: Unit,
    limit: float | None = None,
    highest: float = math.inf,
) -> Markup:
    lines = {name: np.array(getattr(study.traces[name], trace), dtype=float) for name in _DRAWN}
    seconds = np.arange(len(lines["mpcd"])) * 60.0 * study.step_minutes
    return lines_svg(label, seconds, lines, unit, limit, highest)
