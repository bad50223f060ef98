"""`mpcd hindcast`: would mpcd have been right on a utility's own recorded data?"""

import json
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.options import (
    AsJson,
    DateOrderOption,
    GoodQuality,
    HistoryPaths,
    Overrides,
    Renames,
    SitePath,
)


def register(app: typer.Typer) -> None:
    app.command()(hindcast)


def hindcast(
    site_path: SitePath,
    history: HistoryPaths,
    watch: Annotated[
        str,
        typer.Option(
            metavar="ID,ID",
            help="Further junctions to predict, whose readings mpcd never sees; `all` for every "
            "other logger in the history.",
        ),
    ] = "",
    csv: Annotated[Path | None, typer.Option(help="Write each prediction to this file.")] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="Write OUTPUT.json and OUTPUT.html. [default: SITE-hindcast]"
        ),
    ] = None,
    learned: Annotated[
        Path | None, typer.Option(help="Write what was learned, for feedback.start_from.")
    ] = None,
    savings: Annotated[
        bool, typer.Option(help="Whether to make the plan that estimates the savings.")
    ] = True,
    date_order: DateOrderOption = None,
    good_quality: GoodQuality = None,
    rename: Renames = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Run the daemon's estimator, margins and alarms over recorded data, and judge the model.

    It exits with 0 whatever the verdict. The CSV has `time`, `junction`, `predicted_m`, `lowest_m`
    and `measured_m`. At one of the site's loggers, `predicted_m` includes that logger's error of
    level.

    The JSON has the `grade`, `verdict`, `criteria` and `caveats`, and the time covered in `start`,
    `end`, `judged_from` and `cycles`. For `loggers`, `watched` and each of `junctions` it gives
    `readings`, `bias_m`, `mean_error_m`, `mean_margin_m` and `above_lowest_percent`. It also has
    `burst_alarm_percent` since `judged_from`, `burst_alarm_percent_from_start`, `alarms`,
    `defects`, the areas' `balances`, the modeller's `findings`, the kind of `forecast`, `warnings`,
    and `savings` or `why_no_savings`.
    """
    from rich.console import Console

    from mpcd.api import hindcasting
    from mpcd.cli.views.hindcast import hindcast_summary
    from mpcd.cli.views.progress import print_warning, progress_bars
    from mpcd.files import refuse_to_overwrite, write_text
    from mpcd.site.load import load_site
    from mpcd_adapters.files.sources import paths_in

    site = load_site(site_path, overrides)
    output = output or Path(f"{site_path.stem}-hindcast")
    stem = output.with_suffix("") if output.suffix in (".json", ".html") else output
    page, data = Path(f"{stem}.html"), Path(f"{stem}.json")
    inputs = [site_path, *paths_in(history), site.resolve(site.network.inp)]
    refuse_to_overwrite([page, data, csv, learned], inputs)
    with progress_bars() as show:
        result = hindcasting.hindcast(
            site,
            history,
            watch=watch,
            savings=savings,
            date_order=date_order,
            good_quality=good_quality or (),
            rename=rename or (),
            progress=show,
            warn=print_warning,
        )
    document = json.dumps(result.to_dict())
    if csv:
        write_text(csv, result.to_csv())
    if learned:
        write_text(learned, result.learned_text())
    write_text(data, document)
    write_text(page, result.to_html())
    if as_json:
        print(document)
        return
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
    for part in hindcast_summary(site, result.summary):
        console.print(part)
    print(f"\nWrote {', '.join(str(path) for path in (page, data, csv, learned) if path)}.")
    if result.grade == "good":
        check = f"mpcd check {shlex.quote(str(site_path))}"
        print(f"Next, connect to the plant as docs/commissioning.md describes: {check}")
