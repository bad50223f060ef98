"""`mpcd actions`"""

import sys

import typer

from mpcd.cli.choose_log import LogOption, SiteArgument, SiteOption, open_source
from mpcd.cli.options import AsCsv, AsJson, Limit, Since, Until


def register(app: typer.Typer) -> None:
    app.command()(actions)


def actions(
    argument: SiteArgument = None,
    site: SiteOption = None,
    log: LogOption = None,
    since: Since = None,
    until: Until = None,
    limit: Limit = 24,
    as_csv: AsCsv = False,
    as_json: AsJson = False,
) -> None:
    """List who acknowledged, noted, shelved or overrode what, newest first."""
    from mpcd.cli.views.operation import print_actions
    from mpcd.cli.views.terminal import print_json, say
    from mpcd.reports.export import listed_as_csv
    from mpcd.reports.operation.audit import COLUMNS, list_actions
    from mpcd.reports.status import brief_statuses, filter_of

    source = open_source(site, log, argument)
    found = list_actions(source.reader, filter_of(source.reader, source.site, since, until, []))
    shown = found[: limit or None]
    if as_json:
        print_json({"total": len(found), "actions": shown})
    elif as_csv:
        sys.stdout.write(listed_as_csv(shown, COLUMNS))
    elif shown:
        print_actions(shown, brief_statuses(source.reader), len(found))
    else:
        say("No actions match." if since or until else "Nobody has acted yet.")
