"""`mpcd backtest`: what control would save, in simulation."""

import json
from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.options import AsJson, Overrides, SitePath
from mpcd.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(backtest)


def backtest(
    site_path: SitePath,
    days: Annotated[int, typer.Option(min=1, max=366, help="How long to simulate.")] = 7,
    seed: Annotated[int | None, typer.Option(min=0, help="Replace simulation.seed.")] = None,
    loggers: Annotated[
        int,
        typer.Option(
            min=0, help="Loggers to place if the site has no sensors. Its inlets get meters too."
        ),
    ] = 8,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="Write OUTPUT.json and OUTPUT.html. [default: SITE-backtest]"
        ),
    ] = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Run the real cycle against a simulated plant, and compare it with simpler control.

    In the JSON, each strategy's `scores` are `lost_m3_day`, `leakage_m3_day`, `flushed_m3_day`,
    `mean_azp_m`, `cleaned_percent`, `steps_under_percent`, `first_day_under_percent`,
    `worse_percent`, `worst_shortfall_m`, `first_day_shortfall_m`, `widest_range_m`, `fastest_m_s`,
    `tank_fall_m`, `valve_travel_m_day` and `breaches`. It also has the `fixed` setpoints, the share
    of the time with an alarm open in `alarm_percent`, and each step's `traces`.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    from mpcd.api import backtesting
    from mpcd.cli.views.progress import print_warning, progress_bars
    from mpcd.files import write_text
    from mpcd.reports.units import Units
    from mpcd.site.load import load_site
    from mpcd.studies.backtest.study import NAMES
    from mpcd.studies.backtest.summary import fixed_setpoints, net_water, table_rows

    site = load_site(site_path, overrides)
    output = output or Path(f"{site_path.stem}-backtest")
    if not output.parent.is_dir():
        raise InputError(f"{output.parent}: no such folder. Create it, or change --output.")
    with progress_bars() as show:
        result = backtesting.backtest(
            site, days=days, seed=seed, loggers=loggers, progress=show, warn=print_warning
        )

    study, units = result.study, Units.of(site.display)
    stem = output.with_suffix("") if output.suffix in (".json", ".html") else output
    document = json.dumps(result.to_dict())
    write_text(Path(f"{stem}.json"), document)
    write_text(Path(f"{stem}.html"), result.to_html())
    if as_json:
        print(document)
        return
    columns = (Column(name, justify="right") for name in NAMES.values())
    table = Table(
        Column("", no_wrap=True),
        *columns,
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
        padding=(0, 0, 0, 1),
    )
    for row in table_rows(study, units):
        table.add_row(*row)
    cycles = ", ".join(f"{count} {outcome}" for outcome, count in study.outcomes.items())
    print(f"{study.site}: {days} simulated day{'s' * (days != 1)}; mpcd's cycles: {cycles}\n")
    console = Console(highlight=False, markup=False, emoji=False)
    console.print(net_water(study, units), end="\n\n")
    console.print(table)
    console.print(f"\n{NAMES['fixed']}: {fixed_setpoints(study, units)}")
    print(f"\nWrote {stem}.html and {stem}.json.")
    print(f"Next, compare the model with measurements: mpcd hindcast {site_path} HISTORY.csv")
