"""A study as one HTML file that needs nothing else."""

import io
from collections.abc import Iterator
from importlib.resources import files

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from mpcd_adapters.backtest.study import NAMES, Study

MEASURES = {
    "mean_azp_m": ("Average zone pressure (m)", 1),
    "leakage_m3_day": ("Leakage (m³/day)", 0),
    "cleaned_percent": ("Pipe length cleaned each day (%)", 1),
    "flushed_m3_day": ("Water flushed (m³/day)", 0),
    "widest_range_m": ("Widest 24-hour range (m)", 1),
    "steps_under_percent": ("Time under the minimum (%)", 1),
    "worst_shortfall_m": ("Worst shortfall (m)", 2),
    "valve_travel_m_day": ("Travel of each valve (m/day)", 0),
}
_LINES = {
    "no_control": ("#8a8f98", ":", 1.3),
    "fixed": ("#7a5ea8", "-.", 1.1),
    "open_loop": ("#d0762b", "--", 1.1),
    "mpcd": ("#12609e", "-", 1.8),
}


def table_rows(study: Study) -> Iterator[list[str]]:
    for key, (label, decimals) in MEASURES.items():
        yield [label, *(f"{getattr(study.scores[name], key):,.{decimals}f}" for name in NAMES)]


def report_html(study: Study) -> str:
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    )
    lows = [min(study.traces[name].least_margin_m) for name in _LINES]
    highest = float(np.percentile(study.traces["mpcd"].least_margin_m, 99))
    return template.render(
        study=study,
        names=NAMES,
        rows=list(table_rows(study)),
        pressure=_plot(study, "azp_m", "Average zone pressure (m)"),
        margin=_plot(
            study, "least_margin_m", "Over the minimum (m)", 0, (min(*lows, 0) - 0.5, highest + 4)
        ),
        ranges=_plot(study, "widest_range_m", "Widest range (m)", study.limits["max_range_m"]),
    )


def _plot(
    study: Study,
    trace: str,
    label: str,
    limit: float | None = None,
    span: tuple[float, float] | None = None,
) -> Markup:
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    axes = figure.subplots()
    for name, (colour, style, width) in _LINES.items():
        values = getattr(study.traces[name], trace)
        days = np.arange(len(values)) * study.step_minutes / 1440
        axes.plot(days, values, color=colour, linestyle=style, linewidth=width, label=NAMES[name])
    if limit is not None:
        axes.axhline(limit, color="#b3261e", linewidth=1, label="Limit")
    axes.set(xlabel="Days", ylabel=label, xlim=(0, study.days), ylim=span)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e6e8eb")
    figure.legend(loc="outside upper left", ncols=5, frameon=False)
    svg = io.StringIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Markup(svg.getvalue()[svg.getvalue().index("<svg") :])  # it holds no user's text
