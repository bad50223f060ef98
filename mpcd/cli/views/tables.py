"""What `mpcd tables` prints."""

from collections.abc import Iterator
from pathlib import Path

from rich import box
from rich.table import Column, Table
from rich.text import Text

from mpcd.records.limits import breach_clause
from mpcd.reports.units import Units
from mpcd.site.schema import Site
from mpcd.studies.tables.check import DemandCheck, TableBreach
from mpcd.studies.tables.design import TableSet, TableStudy

_TITLES = {"time": "Time tables", "flow": "Flow-modulation tables"}


def tables_report(site: Site, study: TableStudy, files: list[Path]) -> Iterator[Text | Table]:
    units = Units.of(site.display)
    source = f"the {study.logged_runs} logged plans" if study.source == "log" else "the full plan"
    yield Text(
        f"{study.site}: average zone pressure is {units.pressure(study.no_control_azp_m, 1)} with"
        f" no control, and {units.pressure(study.full_azp_m, 1)} with {source}."
    )
    for tables in study.tables:
        yield _headline(tables, units)
        yield _checks(tables, units)
        for check in tables.checks:
            yield from (Text(f"  {line}", "yellow") for line in _findings(study, check, units))
    if files:
        yield Text(
            f"\nWrote {len(files)} file{'s' * (len(files) != 1)} in {files[0].parent}. Use one kind"
            " on all valves together: they were checked that way."
        )


def _headline(tables: TableSet, units: Units) -> Text:
    title = Text(f"\n{_TITLES[tables.kind]}: ", "bold")
    if tables.refused:
        return title.append("refused, and not written.", "red")
    kept = tables.gain_kept_percent
    gain = "" if kept is None else f", which keeps {kept:.0f}% of the fall"
    return title.append(f"{units.pressure(tables.mean_azp_m, 1)}{gain}.", "not bold")


def _checks(tables: TableSet, units: Units) -> Table:
    headers = ("Demand", "Least over the minimum", "Widest range", "Highest velocity")
    table = Table(
        *(Column(h, justify="right") for h in headers), box=box.SIMPLE_HEAD, show_edge=False
    )
    for check in tables.checks:
        table.add_row(
            f"{check.demand:.0%}",
            units.pressure(check.least_margin_m),
            units.pressure(check.widest_range_m, 1),
            f"{check.fastest_m_s:.2f} m/s",
        )
    return table


def _findings(study: TableStudy, check: DemandCheck, units: Units) -> Iterator[str]:
    demand = f"At {check.demand:.0%} demand"
    if check.hunts:
        yield f"{demand}, the valves take flow from each other and never settle. Use time tables."
    for breach in check.breaches:
        yield f"{demand}, {_clause(breach, study.days_checked, units)}."
    if check.is_short_anyway:
        yield f"{demand}, some customers are short with no control too, and are no worse off."


def _clause(breach: TableBreach, days: int, units: Units) -> str:
    clause = units.sentence(breach_clause(breach.limit, "{}", f"{breach.amount:.2f}"))
    day = f" on day {breach.day + 1}" if days > 1 else ""
    clock = f" at {breach.clock}" if breach.clock else ""
    return f"{clause.format(breach.element)}{clock}{day}"
