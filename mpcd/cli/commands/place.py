"""`mpcd place`: where to install valves and loggers."""

import json
import os
import shlex
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mpcd.cli.options import AsJson, Overrides, SitePath
from mpcd.errors import InputError

if TYPE_CHECKING:
    from mpcd.site.schema import Site

_USUAL_FLUSH_L_S = 10.0  # about what a hydrant's standpipe passes
_MOST_VALVES = 50
_DIAMETERS = "such as 100-300, or 100- for no upper end"


def register(app: typer.Typer) -> None:
    app.command()(place)


def _count(text: str, most: int = _MOST_VALVES) -> Any:
    return typer.Option(min=0, max=most, metavar="N", help=text)


def _ids(text: str) -> Any:
    return typer.Option(metavar="ID,ID", help=text)


def place(
    site_path: SitePath,
    pcvs: Annotated[int, _count("Add up to this many pressure control valves.")] = 0,
    afvs: Annotated[int, _count("Add up to this many flushing valves.")] = 0,
    afv_flow: Annotated[
        float, typer.Option(metavar="L/s", help="The largest flow of each new AFV.")
    ] = _USUAL_FLUSH_L_S,
    loggers: Annotated[int, _count("Add this many pressure loggers.", most=200)] = 0,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The site file to write; the report goes beside it. [default: SITE-placed.toml]",
        ),
    ] = None,
    pcv_at: Annotated[list[str] | None, _ids("Only these links. * and ? are wildcards.")] = None,
    pcv_not_at: Annotated[list[str] | None, _ids("Never these links.")] = None,
    pcv_diameter: Annotated[
        str | None, typer.Option(metavar="MM-MM", help=f"Only links this wide, {_DIAMETERS}.")
    ] = None,
    afv_at: Annotated[list[str] | None, _ids("Only these junctions.")] = None,
    afv_not_at: Annotated[list[str] | None, _ids("Never these junctions.")] = None,
    afv_diameter: Annotated[
        str | None,
        typer.Option(metavar="MM-MM", help="Only junctions whose widest link is this wide."),
    ] = None,
    logger_at: Annotated[list[str] | None, _ids("Only these junctions.")] = None,
    logger_not_at: Annotated[list[str] | None, _ids("Never these junctions.")] = None,
    plans: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="Stop swapping after this many plans. [default: 10 a valve, and at least 50]",
        ),
    ] = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Choose where to add valves and loggers. Ctrl-C keeps the best scheme so far.

    A valve that gains under 0.02% is left out. For AFVs, a site with no [cleaning] gets the two
    hours of fastest flow as its window. A site that ends with no valve is not written, and the exit
    code is 1.

    The new file is the old one with its comments, any --set, and the new entries at its end. So
    `--set 'pcv=[]'` leaves out the site's own PCVs. A file with no `name` takes its own, and so is
    a new site in the run log.

    The JSON has the new `pcv`, `afv` and `logger` entries, `status`, `objective`, `performance`,
    `violations`, `before`, `gains`, `plans`, `stopped`, `site` and `report`.
    """
    from mpcd.optimize.workers import start_workers
    from mpcd.site.load import load_site

    site = load_site(site_path, overrides)
    output = output or Path(f"{site_path.stem}-placed.toml")
    report = _report_path(site, output)
    # The workers start first, and load their libraries while this process loads its own.
    with closing(start_workers(site.solver.workers, site.solver.scheduler)) as workers:
        from mpcd.api import placing
        from mpcd.cli.views import place as view
        from mpcd.cli.views.progress import print_warning
        from mpcd.files import write_text

        with view.showing_progress() as show:
            result = placing.place(
                site,
                pcvs=pcvs,
                afvs=afvs,
                loggers=loggers,
                afv_flow=afv_flow,
                pcv_at=pcv_at,
                pcv_not_at=pcv_not_at,
                pcv_diameter=pcv_diameter,
                afv_at=afv_at,
                afv_not_at=afv_not_at,
                afv_diameter=afv_diameter,
                logger_at=logger_at,
                logger_not_at=logger_not_at,
                plans=plans,
                workers=workers,
                progress=show,
                warn=print_warning,
            )
    write_text(output, result.site_text(output))
    write_text(report, result.to_html())
    if as_json:
        print(json.dumps(result.to_dict() | {"site": str(output), "report": str(report)}))
        return
    view.print_placement(result.placement, wanted=pcvs + afvs)
    print(f"\nWrote {output} and {report}.")
    print(f"Next: mpcd plan {shlex.quote(str(output))}")


def _report_path(site: "Site", output: Path) -> Path:
    """Refuse a bad output now, and not after the search."""
    if output.is_dir() or not output.parent.is_dir():
        problem = "this is a folder" if output.is_dir() else "its folder does not exist"
        raise InputError(f"{output}: {problem}. Name another file with --output.")
    if not os.access(output.parent, os.W_OK):
        raise InputError(f"{output}: its folder cannot be written. Name another with --output.")
    report = output.with_suffix(".html")
    if report == output:
        raise InputError(f"{output}: --output names the site file. End it with .toml.")
    if output.resolve() in (site.path.resolve(), site.resolve(site.network.inp).resolve()):
        raise InputError(f"{output}: this is one of the inputs. Choose another name.")
    return report
