"""What the demo prints."""

from collections.abc import Sequence

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mpcd.arrays import Floats
from mpcd.model.performance import azp_m, scc_percent
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import cleaning_steps
from mpcd.records.plan import Performance, Verdict
from mpcd.records.run import ADOPTED, Run
from mpcd_adapters.simulator.simulation import SimulatedNetwork, TrueState

_STYLES = {"ok": "green", "failed": "bold red"}
_SETPOINT_WIDTH = 7


class DemoReport:
    def __init__(self, model: SiteModel) -> None:
        self.cycles = 0
        self._model = model
        self._site = model.site
        self._verdict: Verdict | None = None
        self._out = Console(highlight=False, markup=False)
        self._widths = {v.link: max(len(v.link) + 2, _SETPOINT_WIDTH) for v in model.site.pcv}

    def introduce(self, console: str | None, *, endless: bool) -> None:
        site = self._site
        self._out.print(
            f"The town has {len(self._model.junctions)} junctions, {len(site.pcv)} pressure control"
            f" valves and {len(site.afv)} flushing valves. Each hour, mpcd reads its forecasts,"
            f" plans {site.horizon.steps * site.horizon.step_minutes / 60:g} hours, checks the plan"
            " in EPANET and hands it over. The clock hurries between cycles.\n"
        )
        self._out.print(f"  Plant    {site.opcua.url}")
        self._out.print(f"  Console  {console or 'did not start'}")
        self._out.print("\nPress Ctrl-C to stop, and to compare with no control.\n" * endless)
        valves = "".join(link.rjust(width) for link, width in self._widths.items())
        self._line(f"{'':31}{'Setpoint, m':>{len(valves)}}  Flushing", "bold")
        self._line(f"{'Time':11}{'Outcome':9}{'Solve':>11}{valves}{'L/s':>10}", "bold")

    def add(self, run: Run) -> None:
        self.cycles += 1
        line = Text(f"{run.started.astimezone(self._site.horizon.tz):%a %H:%M}  ")
        line.append(f"{run.outcome:9}", _STYLES.get(run.outcome, "yellow"))
        start = "" if run.plan is None else "warm" if run.plan.started_warm else "cold"
        line.append(f"{start:4}{run.seconds.get('plan', 0):5.1f} s")
        if run.in_force and (step := run.in_force.step_at(run.started)) is not None:
            for link, width in self._widths.items():
                line.append(f"{run.in_force.pressure_m[link][step]:{width}.1f}")
            flushing = sum(flows[step] for flows in run.in_force.flow_l_s.values())
            line.append(f"{flushing:10.1f}" if flushing else f"{'-':>10}")
        self._line(line)
        if run.outcome != "ok":
            self._out.print(f"  {run.summary}", style="dim")
        if run.outcome in ADOPTED and run.plan:
            self._verdict = run.plan.verdict

    def compare(self, lived: Sequence[TrueState]) -> None:
        """Set what the town went through beside its twin with no control, then the last plan."""
        if not lived or self._verdict is None:
            self._out.print("\nNo plan was made, so there is nothing to compare.")
            return
        twin = SimulatedNetwork(self._model, lived[0].time)
        left_alone = [twin.step() for _ in lived]
        hours = len(lived) * self._site.horizon.step_minutes / 60
        self._table(
            f"Simulated: the town's last {hours:g} h",
            self._performance(left_alone),
            self._performance(lived),
        )
        self._table(
            "Planned only: the day ahead", self._verdict.no_control, self._verdict.performance
        )
        self._out.print(
            "\nThe first table is from the simulated town and its twin without mpcd. The second is"
            " EPANET's check of the last plan, which assumes that model and forecast are right."
            " Self-cleaning is the share of pipe length that flows fast enough to clean itself.",
            style="dim",
        )

    def _performance(self, steps: Sequence[TrueState]) -> Performance:
        model, step_s = self._model, self._site.horizon.step_s
        pressure = np.array([step.pressure_m for step in steps])
        speed = np.array([step.speed_m_s for step in steps])
        cleaning = cleaning_steps(self._site, steps[0].time, len(steps))
        azp, scc = azp_m(model, pressure[~cleaning]), scc_percent(model, speed[cleaning])
        day = 24 * 3600 // step_s
        days = (pressure[first : first + day] for first in range(len(steps)))
        return Performance(
            objective=float(azp.sum() - scc.sum()),
            mean_azp_m=_mean(azp),
            mean_scc_percent=_mean(scc),
            pressure_margin_m=float((pressure - model.min_pressure_m).min()),
            widest_range_m=max(float(np.ptp(window, axis=0).max()) for window in days),
            fastest_m_s=float((speed * model.network.is_pipe).max()),
            flushed_m3=sum(step.flushed_l_s for step in steps) * step_s / 1000,
        )

    def _table(self, title: str, before: Performance, after: Performance) -> None:
        limit = self._site.limits.max_range_m
        table = Table(box=None, pad_edge=False)
        table.add_column(title, min_width=40)
        table.add_column("No control", justify="right")
        table.add_column("mpcd", justify="right", min_width=9)
        for label, unit, name in (
            ("Mean pressure, outside cleaning", "m", "mean_azp_m"),
            ("Least margin over the minimum pressure", "m", "pressure_margin_m"),
            (f"Widest daily range (limit {limit or np.inf:g} m)", "m", "widest_range_m"),
            ("Self-cleaning, in the cleaning window", "%", "mean_scc_percent"),
            ("Water flushed", "m3", "flushed_m3"),
        ):
            values = (getattr(before, name), getattr(after, name))
            table.add_row(label, *("-" if v is None else f"{v:.1f} {unit:2}" for v in values))
        self._out.print()
        self._out.print(table)

    def _line(self, text: str | Text, style: str | None = None) -> None:
        self._out.print(text, style=style, soft_wrap=True)


def _mean(values: Floats) -> float | None:
    return float(values.mean()) if len(values) else None
