"""A study as one HTML file that needs nothing else."""

import io
from importlib.resources import files

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from mpcd.reports.units import Unit, Units
from mpcd.studies.backtest.study import NAMES, Study
from mpcd.studies.backtest.summary import fixed_setpoints, net_water, table_rows

_LINES = {
    "no_control": ("#8a8f98", ":", 1.3),
    "fixed": ("#7a5ea8", "-.", 1.1),
    "open_loop": ("#d0762b", "--", 1.1),
    "mpcd": ("#12609e", "-", 1.8),
}


def report_html(study: Study, units: Units) -> str:
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    )
    lows = [min(study.traces[name].least_margin_m) for name in _LINES]
    highest = float(np.percentile(study.traces["mpcd"].least_margin_m, 99))
    unit, shown_m = units.pressure_unit, (min(*lows, 0) - 0.5, highest + 4)
    return template.render(
        study=study,
        units=units,
        names=NAMES,
        rows=list(table_rows(study, units)),
        net_water=net_water(study, units),
        fixed_setpoints=fixed_setpoints(study, units),
        pressure=_plot(study, "azp_m", "Average zone pressure", unit),
        margin=_plot(study, "least_margin_m", "Over the minimum", unit, 0, shown_m),
        ranges=_plot(study, "widest_range_m", "Widest range", unit, study.limits["max_range_m"]),
    )


def _plot(
    study: Study,
    trace: str,
    label: str,
    unit: Unit,
    limit: float | None = None,
    span: tuple[float, float] | None = None,
) -> Markup:
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    axes = figure.subplots()
    for name, (colour, style, width) in _LINES.items():
        values = unit.factor * np.array(getattr(study.traces[name], trace))
        days = np.arange(len(values)) * study.step_minutes / 1440
        axes.plot(days, values, color=colour, linestyle=style, linewidth=width, label=NAMES[name])
    if limit is not None:
        axes.axhline(unit.factor * limit, color="#b3261e", linewidth=1, label="Limit")
    axes.set(xlabel="Days", ylabel=f"{label} ({unit.name})", xlim=(0, study.days))
    if span:
        axes.set_ylim(unit.factor * span[0], unit.factor * span[1])
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e6e8eb")
    figure.legend(loc="outside upper left", ncols=5, frameon=False)
    svg = io.StringIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Markup(svg.getvalue()[svg.getvalue().index("<svg") :])  # it holds no user's text
