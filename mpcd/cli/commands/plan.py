"""`mpcd plan`: one horizon, offline."""

import json
import shlex
import sys
from contextlib import closing
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpcd.cli.options import AsJson, DateOrderOption, GoodQuality, Overrides, Renames, SitePath

if TYPE_CHECKING:
    from mpcd.model.site_model import SiteModel
    from mpcd.optimize.workers.port import Workers
    from mpcd.planning.flush_curve import FlushPoint
    from mpcd.planning.planner import Planner
    from mpcd.records.conditions import Conditions
    from mpcd.records.plan import Plan


class Method(StrEnum):
    TWO_LEVEL = "two-level"
    STANDARD = "standard"
    CENTRALIZED = "centralized"


def register(app: typer.Typer) -> None:
    app.command()(plan)


def plan(
    site_path: SitePath,
    as_json: AsJson = False,
    overrides: Overrides = None,
    method: Annotated[Method | None, typer.Option(help="Replace solver.method.")] = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="`now`, or a local time such as 2026-03-01T07:00."),
    ] = None,
    forecast: Annotated[
        Path | None, typer.Option(help="A CSV or Excel file of zone demands and source heads.")
    ] = None,
    date_order: DateOrderOption = None,
    good_quality: GoodQuality = None,
    rename: Renames = None,
    csv: Annotated[Path | None, typer.Option(help="Write the schedule to this CSV file.")] = None,
    inp: Annotated[
        Path | None, typer.Option(help="Write the plan as an EPANET model, from the plan's start.")
    ] = None,
    flush_curve: Annotated[
        bool,
        typer.Option("--flush-curve", help="Also show the self-cleaning that each budget buys."),
    ] = False,
) -> None:
    """Plan one horizon offline, from the model's time zero unless told otherwise.

    The JSON has `status`, `message`, `violations`, `objective`, `method`, `iterations`, `start`,
    `step_minutes`, `stages`, `residuals_m`, and EPANET's `performance` beside `no_control`, each
    with the levels of its `tanks`. It has each valve's setpoints, unless the plan failed.
    `held_by_margins_m` estimates how far the margins hold the mean pressure up, and
    `held_by_past_m` how far the last day's range does. --flush-curve adds `flush_curve`.
    """
    from mpcd.files import refuse_to_overwrite
    from mpcd.optimize.workers import start_workers
    from mpcd.site.load import load_site

    site = load_site(
        site_path, [*(overrides or ()), *([f"solver.method={method}"] if method else ())]
    )
    refuse_to_overwrite((csv, inp), (site_path, site.resolve(site.network.inp), forecast))
    # The workers start first, and load their libraries while this process loads its own.
    with closing(start_workers(site.solver.workers, site.solver.scheduler)) as workers:
        from mpcd.api.planning import read_conditions
        from mpcd.cli.views.progress import print_warning
        from mpcd.model.site_model import load_model
        from mpcd.planning.planner import Planner
        from mpcd_adapters.files.sources import hints_of

        model = load_model(site)
        hints = hints_of(date_order, good_quality or (), rename or ())
        conditions = read_conditions(model, start, forecast, hints, print_warning)
        curve = _flush_curve(model, conditions, workers) if flush_curve else None
        found = _solve(Planner(model, workers), conditions)
    _write(model, conditions, found, csv, inp)
    _show(model, found, curve, as_json)
    if found.status == "failed":
        raise typer.Exit(1)


def _solve(planner: "Planner", conditions: "Conditions") -> "Plan":
    if not sys.stderr.isatty():
        return planner.plan(conditions, offline=True)
    from rich.console import Console

    with Console(stderr=True).status("Preparing") as status:
        return planner.plan(
            conditions,
            offline=True,
            progress=lambda now: status.update(
                f"{now.stage} {now.iteration}: objective {now.objective:.2f}, "
                f"worst breach {now.violation:.3f}"
            ),
        )


def _flush_curve(
    model: "SiteModel", conditions: "Conditions", workers: "Workers"
) -> list["FlushPoint"]:
    from rich.console import Console

    from mpcd.planning.flush_curve import flush_curve

    points = []
    with Console(stderr=True).status("Planning with no budget") as status:
        for point in flush_curve(model, conditions, workers):
            status.update(f"Planning for more water than {point.flushed_m3:.0f} m³")
            points.append(point)
    return points


def _write(
    model: "SiteModel", conditions: "Conditions", found: "Plan", csv: Path | None, inp: Path | None
) -> None:
    from mpcd.files import write_text
    from mpcd.model.writers.export_inp import export_inp
    from mpcd_adapters.files.schedule import schedule_csv

    if found.status == "failed" or found.schedule is None:
        return
    if csv:
        write_text(csv, schedule_csv(found.schedule, model.site.horizon.tz))
    if inp:
        write_text(inp, export_inp(model, conditions, found.schedule))


def _show(
    model: "SiteModel", found: "Plan", curve: list["FlushPoint"] | None, as_json: bool
) -> None:
    if as_json:
        from mpcd.cli.views.plan_json import plan_json

        more = {} if curve is None else {"flush_curve": [asdict(point) for point in curve]}
        print(json.dumps(plan_json(found) | more))
        return
    from rich.console import Console

    from mpcd.cli.views.plan import flush_curve_table, plan_report

    console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
    for part in plan_report(model.site, found):
        console.print(part)
    if curve:
        console.print("", flush_curve_table(model.site, curve))
    if found.status != "failed":
        command = f"mpcd backtest {shlex.quote(str(model.site.path))}"
        console.print(f"\nNext: {command}", markup=False, soft_wrap=True)
