"""Which run log, and which site in it, a command is asked about."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpcd.errors import InputError

if TYPE_CHECKING:
    from mpcd.records.run import Run
    from mpcd.reports.status import Status
    from mpcd.runlog.reader import LogReader

SiteArgument = Annotated[
    str | None, typer.Argument(metavar="[SITE]", help="The same as --site.", show_default=False)
]
RunArguments = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[SITE] [ID]",
        help="A site file, and a run's id, the start of one, or `latest`.",
        show_default=False,
    ),
]
SiteOption = Annotated[
    str | None,
    typer.Option(
        "--site",
        metavar="SITE",
        help="A site file, or a site's name in the log. Default: $MPCD_SITE, or ./site.toml.",
    ),
]
LogOption = Annotated[
    str | None,
    typer.Option(
        "--log",
        metavar="URL",
        help="A SQLite file or Postgres URL. Default: the site's, $MPCD_LOG, or ./runs.sqlite.",
    ),
]


@dataclass(frozen=True)
class ChosenLog:
    reader: LogReader
    site: str | None
    """None means every site in the log."""

    def statuses(self) -> list[Status]:
        from mpcd.reports.status import status_of

        names = [self.site] if self.site else self.reader.sites()
        return [status_of(self.reader, name) for name in names]

    def status(self) -> Status:
        """For a command that is about one site."""
        statuses = self.statuses()
        if not statuses:
            raise InputError(f"{self.reader.address.name} has no runs yet. Start `mpcd run`.")
        if len(statuses) > 1:
            names = ", ".join(status.site for status in statuses)
            raise InputError(f"the log has several sites. Choose one with --site: {names}.")
        return statuses[0]

    def run(self, run_id: str | None, *, solved: bool = False) -> Run:
        """Find a run by its id, or else the latest that has finished."""
        from mpcd.reports.status import FINISHED
        from mpcd.runlog.reader import Filter

        if run_id not in (None, "latest"):
            return self.reader.run(str(run_id))
        entries = self.reader.latest(Filter(self.site, outcomes=FINISHED), 100 if solved else 1)
        if solved:
            entries = [entry for entry in entries if entry.objective is not None] or entries
        entries = entries or self.reader.latest(Filter(self.site))
        if not entries:
            raise InputError(f"{self.reader.address.name} has no runs yet. Start `mpcd run`.")
        return self.reader.run(entries[0].id)


def open_source(site: str | None, log: str | None, argument: str | None = None) -> ChosenLog:
    """A log that the command line names beats the environment's, which beats this folder's."""
    from mpcd.api.runs import open_log

    if argument and ("://" in argument or argument.endswith((".sqlite", ".sqlite3", ".db"))):
        log, argument = _once(log, argument, "log"), None
    site = _once(site, argument, "site")
    file, name = (site, None) if site and _is_file(site) else (None, site)
    if not file and not log:
        file, log, usual_name = _usual_place()
        name = name or usual_name
    return ChosenLog(*open_log(file, log, name))


def open_for_run(
    site: str | None, log: str | None, arguments: list[str] | None
) -> tuple[ChosenLog, str | None]:
    """Tell a site file from a run's id, in either order."""
    places = [text for text in arguments or () if _is_file(text) or "://" in text]
    ids = [text for text in arguments or () if text not in places]
    if len(places) > 1 or len(ids) > 1:
        raise InputError("too many arguments. Give at most one site file and one run's id.")
    return open_source(site, log, next(iter(places), None)), next(iter(ids), None)


def _usual_place() -> tuple[str | None, str | None, str | None]:
    site, log = os.environ.get("MPCD_SITE"), os.environ.get("MPCD_LOG")
    file, name = (site, None) if site and _is_file(site) else (None, site)
    if file or log:
        return file, log, name
    if Path("site.toml").is_file():
        return "site.toml", None, name
    if Path("runs.sqlite").is_file():
        return None, "runs.sqlite", name
    raise InputError("no site.toml or runs.sqlite is here. Give --site FILE or --log URL.")


def _is_file(text: str) -> bool:
    endings = (".toml", ".sqlite", ".sqlite3", ".db")
    return text.lower().endswith(endings) or ("/" in text and os.access(text, os.F_OK))


def _once(option: str | None, argument: str | None, what: str) -> str | None:
    if option and argument:
        raise InputError(f"the {what} is given twice. Keep the argument or --{what}.")
    return option or argument
