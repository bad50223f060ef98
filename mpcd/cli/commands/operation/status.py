"""`mpcd status`"""

import typer

from mpcd.cli.choose_log import LogOption, SiteArgument, SiteOption, open_source
from mpcd.cli.options import AsJson

NOT_READY = 1
ALARMS_OPEN = 3


def register(app: typer.Typer) -> None:
    app.command()(status)


def status(
    argument: SiteArgument = None,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Say whether customers have pressure, mpcd is in control, and what happens next.

    Exits with 0 if all is well, 1 if it is not ready, and 3 if it is ready but has open alarms.
    """
    from mpcd.cli.views.status import print_status
    from mpcd.cli.views.terminal import print_json
    from mpcd.reports.operation.attention import needing_attention
    from mpcd.reports.status import summary_of

    source = open_source(site, log, argument)
    statuses = source.statuses()
    summary = summary_of(statuses)
    if as_json:
        print_json(summary)
    elif not statuses:
        print(f"{source.reader.address.name} has no runs yet.")
    else:
        for number, one in enumerate(statuses):
            if number:
                print()
            print_status(one, needing_attention(source.reader, one))
    if not summary["ready"]:
        raise typer.Exit(NOT_READY)
    if any(one.alarms for one in statuses):
        raise typer.Exit(ALARMS_OPEN)
