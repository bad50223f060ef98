"""A hindcast in the terminal: the verdict first."""

from collections import Counter
from collections.abc import Iterator

from rich import box
from rich.console import RenderableType
from rich.table import Column, Table
from rich.text import Text

from mpcd.reports.formatting import time_text
from mpcd.reports.units import Units
from mpcd.site.schema import Site
from mpcd.studies.hindcast.outcome import Hindcast
from mpcd.studies.hindcast.report import criterion_texts, savings_text

_MOST_DEFECTS = 5
_NOT_AMONG_DEFECTS = ("head", "setpoint", "meter", "clock")


def hindcast_summary(site: Site, result: Hindcast) -> Iterator[RenderableType]:
    zone, units = site.horizon.tz, Units.of(site.display)
    start, end = (time_text(time, zone) for time in (result.judged_from, result.end))
    yield Text(f"{result.site}, judged from {start} to {end}\n")
    yield Text(f"{result.verdict}\n", "bold red" if result.grade == "not_good" else "bold")
    figures = (Column(name, justify="right") for name in ("Found", "Good is"))
    table = Table("", *figures, "", box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for criterion in result.criteria:
        mark = Text("met") if criterion.is_met else Text("missed", "red")
        table.add_row(criterion.name, *criterion_texts(criterion, units), mark)
    yield table
    yield Text(f"\n{' '.join(result.caveats)}", "dim")
    if result.defects:
        yield Text("\nTo mend, in this order:", "bold")
    for defect in result.defects[:_MOST_DEFECTS]:
        yield Text(f"- {units.sentence(defect.message)}")
    if more := len(result.defects[_MOST_DEFECTS:]):
        yield Text(f"- and {more} more, in the report")
    for finding in result.findings:
        if finding.kind in _NOT_AMONG_DEFECTS:
            yield Text(f"- {units.sentence(finding.message)}")
    counts = Counter(alarm.code for alarm in result.alarms)
    raised = ", ".join(f"{count} {code}" for code, count in counts.most_common())
    yield Text(f"\nAlarms: {raised or 'none'}.")
    if result.savings:
        yield Text(savings_text(result.savings, units))
