"""What the demo prints."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from rich.console import Console
from rich.table import Table
from rich.text import Text

from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start
from mpcd.network.demands import DAY_S
from mpcd.records.actuators import actuators
from mpcd.records.alarms import GUARD_ACTIVE
from mpcd.records.field import GuardAct
from mpcd.records.plan import Performance, Verdict
from mpcd.records.run import ADOPTED, Alarm, Run
from mpcd.site.simulation import Trouble
from mpcd.studies.backtest.scores import UNDER_BY_M, Tally

_STYLES = {"ok": "green", "failed": "bold red"}
_SETPOINT_WIDTH = 7
_RESTORED_FOR = timedelta(minutes=3)  # before it is told, so that its cause is told first
_MEAN_PRESSURE = "Mean pressure, outside cleaning"
_SELF_CLEANING = "Self-cleaning, in the cleaning window"

Figures = dict[tuple[str, str], float | None]
"""By label and unit."""


class DemoReport:
    def __init__(self, model: SiteModel) -> None:
        self._model = model
        self._site = model.site
        self._steps: set[datetime] = set()
        self._verdict: Verdict | None = None
        self._troubles: Sequence[Trouble] = ()
        self._shortage: tuple[datetime, datetime] | None = None
        """When customers were first and last seen to be short."""
        self._last_act: GuardAct | None = None
        self._alarms: set[str] = set()
        self._out = Console(highlight=False, markup=False)
        self._widths = {v.link: max(len(v.link) + 2, _SETPOINT_WIDTH) for v in model.site.pcv}

    @property
    def hours(self) -> int:
        """How many of the town's hourly steps have had a cycle."""
        return len(self._steps)

    def introduce(self, console: str | None, *, endless: bool) -> None:
        site = self._site
        flushing = len(actuators(site)) - len(site.pcv)
        self._out.print(
            f"The town has {len(self._model.junctions)} junctions, {len(site.pcv)} pressure control"
            f" valves and {flushing} flushing valves. Its demand and pipes differ from mpcd's"
            " model, and a main bursts at 09:15. Each hour, mpcd reads its sensors,"
            f" plans {site.horizon.steps * site.horizon.step_minutes / 60:g} hours, checks the plan"
            " in EPANET and hands it over. The clock hurries between cycles.\n\n"
            "A plan is ok if it keeps every limit, and relaxed if one must give way, as the daily"
            " range of pressure does in a burst. A warm solve starts from the last plan. The guard"
            " raises pressure at once when a logger reads low.\n"
        )
        self._out.print(f"  Plant    {site.opcua.url}")
        self._out.print(f"  Console  {console or 'did not start'}")
        self._out.print("\nPress Ctrl-C to stop, and to compare with no control.\n" * endless)
        valves = "".join(link.rjust(width) for link, width in self._widths.items())
        self._line(f"{'':31}{'Setpoint, m':>{len(valves)}}  Flushing  Least over", "bold")
        self._line(f"{'Time':11}{'Outcome':9}{'Solve':>11}{valves}{'L/s':>10}  minimum, m", "bold")

    def add(self, run: Run, margin_m: float) -> None:
        self._steps.add(step_start(self._site, run.started))
        line = Text(self._clock(run.started))
        line.append(f"{run.outcome:9}", _STYLES.get(run.outcome, "yellow"))
        start = "" if run.plan is None else "warm" if run.plan.started_warm else "cold"
        line.append(f"{start:4}{run.seconds.get('plan', 0):5.1f} s")
        if run.in_force and (step := run.in_force.step_at(run.started)) is not None:
            for link, width in self._widths.items():
                line.append(f"{run.in_force.pressure_m[link][step]:{width}.1f}")
            flushing = sum(flows[step] for flows in run.in_force.flow_l_s.values())
            line.append(f"{flushing:10.1f}" if flushing else f"{'-':>10}")
            line.append(f"{margin_m:12.1f}", "red" if margin_m < -UNDER_BY_M else None)
        self._line(line)
        if run.outcome not in ADOPTED:
            self._note(run.started, "", run.summary, "dim")
        elif run.plan:
            self._verdict = run.plan.verdict

    def note_town(self, now: datetime, troubles: Sequence[Trouble], margin_m: float) -> None:
        """Tell what has changed in the town, none of which mpcd is told."""
        for burst in {*troubles} - {*self._troubles}:
            self._note(now, "town", f"A main bursts at {burst.element}: {burst.size:g} L/s.", "red")
        for burst in {*self._troubles} - {*troubles}:
            self._note(now, "town", f"The main at {burst.element} is repaired.", "green")
        self._troubles = troubles
        if margin_m < -UNDER_BY_M:
            if self._shortage is None:
                self._note(now, "town", f"Customers are up to {-margin_m:.1f} m short.", "red")
            self._shortage = (self._shortage[0] if self._shortage else now, now)
        elif self._shortage and now - self._shortage[1] > _RESTORED_FOR:
            minutes = (self._shortage[1] - self._shortage[0]) / timedelta(minutes=1)
            message = f"Everyone has the minimum pressure again. It took {minutes:.0f} min."
            self._note(now, "town", message, "green")
            self._shortage = None

    def note_daemon(self, now: datetime, acts: Sequence[GuardAct], alarms: Sequence[Alarm]) -> None:
        """Tell of each new act of the guard, each new alarm, and when the last alarm clears."""
        for act in acts:
            if self._last_act is None or act.time > self._last_act.time:
                self._note(act.time, "guard", act.message, "cyan")
                self._last_act = act
        for alarm in alarms:
            if alarm.code not in {*self._alarms, GUARD_ACTIVE}:
                self._note(now, "alarm", alarm.message, "yellow")
        if self._alarms and not alarms:
            self._note(now, "alarm", "All alarms have cleared.", "green")
        self._alarms = {alarm.code for alarm in alarms}

    def compare(self, towns: tuple[Tally, Tally] | None) -> None:
        """Set the twin with no control beside what the town went through, then the last plan."""
        if towns is None or self._verdict is None:
            self._out.print("\nNo plan was made, so there is nothing to compare.")
            return
        title = f"Simulated: the town's {towns[1].seconds / 3600:.0f} h"
        self._table(title, *map(_lived, towns))
        plans = (self._verdict.no_control, self._verdict.performance)
        self._table("Planned only: the day ahead", *map(self._planned, plans))
        self._out.print(
            "\nThe first table is from the simulated town and its twin without mpcd. The second is"
            " EPANET's check of the last plan, which assumes that model and forecast are right."
            " Self-cleaning is the share of pipe length that flows fast enough to clean itself.",
            style="dim",
        )
        self._out.print(f"\n{water_balance(*towns)}", style="bold")

    def _planned(self, plan: Performance) -> Figures:
        limit_m = self._site.limits.max_range_m
        return {
            (_MEAN_PRESSURE, "m"): plan.mean_azp_m,
            ("Least margin over the minimum pressure", "m"): plan.pressure_margin_m,
            (f"Widest daily range (limit {limit_m:g} m)", "m"): plan.widest_range_m,
            (_SELF_CLEANING, "%"): plan.mean_scc_percent,
            ("Water flushed", "m3"): plan.flushed_m3,
        }

    def _table(self, title: str, before: Figures, after: Figures) -> None:
        table = Table(box=None, pad_edge=False)
        table.add_column(title, min_width=40)
        table.add_column("No control", justify="right")
        table.add_column("mpcd", justify="right", min_width=10)
        for label, unit in before:
            values = (figures[label, unit] for figures in (before, after))
            table.add_row(label, *("-" if v is None else f"{v:.1f} {unit:3}" for v in values))
        self._out.print()
        self._out.print(table)

    def _note(self, time: datetime, who: str, message: str, style: str) -> None:
        note = Table.grid()
        note.add_column(no_wrap=True)
        note.add_row(Text(self._clock(time)) + Text(f"{who:9}", style), Text(message, style))
        self._out.print(note)

    def _clock(self, time: datetime) -> str:
        return f"{time.astimezone(self._site.horizon.tz):%a %H:%M}  "

    def _line(self, text: str | Text, style: str | None = None) -> None:
        self._out.print(text, style=style, soft_wrap=True)


def _lived(town: Tally) -> Figures:
    score, days = town.score(), town.seconds / DAY_S
    return {
        (_MEAN_PRESSURE, "m"): score.mean_azp_m,
        ("Time with a customer short", "min"): score.steps_under_percent / 100 * town.seconds / 60,
        ("Widest daily range", "m"): score.widest_range_m,
        (_SELF_CLEANING, "%"): town.mean_scc_percent(),
        ("Water leaked, besides the burst", "m3"): score.leakage_m3_day * days,
        ("Water flushed", "m3"): score.flushed_m3_day * days,
    }


def water_balance(twin: Tally, town: Tally) -> str:
    """Set the leakage that mpcd saved against the water that it flushed."""
    days, score = town.seconds / DAY_S, town.score()
    stopped_m3 = round((twin.score().leakage_m3_day - score.leakage_m3_day) * days)
    flushed_m3 = round(score.flushed_m3_day * days)
    saved_m3 = stopped_m3 - flushed_m3
    balance = (
        f"In {town.seconds / 3600:.0f} h, mpcd {'cut' if stopped_m3 >= 0 else 'raised'} leakage by"
        f" {abs(stopped_m3)} m3, and flushed {flushed_m3} m3 to clean the pipes."
        f" The town lost {abs(saved_m3)} m3"
        f" {'less' if saved_m3 >= 0 else 'more'} water than with no control."
    )
    if saved_m3 < 0 and days < 1:
        balance += " One flush serves a whole day, so compare over a day: mpcd demo --cycles 24"
    return balance
