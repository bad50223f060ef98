"""`mpcd fleet`"""

from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.options import AsJson, Overrides

FAILING, ALARMS_OPEN = 1, 3
_STYLES = {"short": "bold red", "failing": "red", "alarm": "yellow", "warning": "", "ok": "green"}


def register(app: typer.Typer) -> None:
    app.command()(fleet)


def fleet(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A folder of site files.")],
    check: Annotated[
        bool, typer.Option("--check", help="Also run `mpcd check` on each site.")
    ] = False,
    as_service: Annotated[
        bool, typer.Option("--service", help="Check with each systemd service's own rights.")
    ] = False,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Show the state of every site in a folder, the worst first.

    Exits with 0 if all is well, 1 if a site is short or failing, and 3 if one only has alarms.

    A site is `short` of pressure, `failing`, in `alarm`, with a `warning` from its check, or `ok`.
    It is failing if it is not ready, its file or log cannot be read, or its check finds a problem.
    So is a copy that shares another site's name and log, or its heartbeat tag.
    """
    from mpcd.cli.fleet import Checker, survey_folder
    from mpcd.cli.views.progress import progress_bars
    from mpcd.cli.views.terminal import print_json, say, styled, table

    checker: Checker | None = None
    if check or as_service:
        from mpcd.cli.service_check import check_as_service
        from mpcd.cli.site_checks import check_site

        checker = check_as_service if as_service else check_site
    with progress_bars() as progress:
        sites = survey_folder(folder, overrides or (), checker, progress)
    grades = [site.grade for site in sites]
    counts = {grade: grades.count(grade) for grade in dict.fromkeys(grades)}
    if as_json:
        print_json({"counts": counts, "sites": sites})
    else:
        rows = [
            (site.site, styled(site.grade, _STYLES[site.grade]), site.headline, reason)
            if number == 0
            else ("", "", "", reason)
            for site in sites
            for number, reason in enumerate(site.reasons or ("",))
        ]
        table(("Site", "Grade", "Daemon", "Why"), rows)
        say()
        say(f"{', '.join(f'{count} {grade}' for grade, count in counts.items())}.")
    if counts.keys() & {"short", "failing"}:
        raise typer.Exit(FAILING)
    if "alarm" in counts:
        raise typer.Exit(ALARMS_OPEN)
