"""What every route works from."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from starlette.requests import Request

from mpcd.console.access.writing import WriteAccess
from mpcd.console.hydraulics import PictureCache
from mpcd.errors import InputError, MpcdError
from mpcd.records.run import ADOPTED
from mpcd.reports.operation.alarms import ListedAlarm, alarms_of, narrowed
from mpcd.reports.operation.periods import span_of
from mpcd.reports.status import Status, filter_of, status_of
from mpcd.runlog.reader import Filter, LogReader


@dataclass(frozen=True)
class Context:
    reader: LogReader
    hydraulics: PictureCache
    home: str
    """The site that a request means if it names none."""
    writing: WriteAccess

    def warm_up(self) -> None:
        """Load the model before anyone asks for the map. A page will report what fails here."""
        with suppress(MpcdError):
            for entry in self.reader.latest(Filter(self.home, outcomes=ADOPTED)):
                self.hydraulics.picture(entry.id)

    def site(self, request: Request) -> str:
        name = request.query_params.get("site") or self.home
        if name != self.home:
            self.reader.check_site(name)
        return name

    def status(self, request: Request) -> Status:
        return status_of(self.reader, self.site(request))

    def statuses(self) -> list[Status]:
        return [status_of(self.reader, name) for name in sorted({self.home, *self.reader.sites()})]

    def filter(self, request: Request) -> Filter:
        query = request.query_params
        times = query.get("since"), query.get("until")
        return filter_of(self.reader, self.site(request), *times, query.getlist("outcome"))

    def alarms(self, request: Request) -> list[ListedAlarm]:
        query = request.query_params
        only = set(query.getlist("only"))
        if only - {"open", "unacknowledged"}:
            raise InputError("only: choose open or unacknowledged.")
        return narrowed(
            alarms_of(self.reader, self.filter(request)),
            query.getlist("code"),
            query.getlist("priority"),
            only_open="open" in only,
            only_unacknowledged="unacknowledged" in only,
        )

    def span(self, request: Request, status: Status, usual: str) -> tuple[datetime, datetime]:
        period, since, until = map(request.query_params.get, ("period", "since", "until"))
        return span_of(status, period or (None if since else usual), since, until)


def context_of(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


def whole_number(request: Request, name: str, default: int, least: int, most: int) -> int:
    text = request.query_params.get(name) or str(default)
    if not (text.isdecimal() and len(text) < 20 and least <= int(text) <= most):
        raise InputError(f"{name}: give a whole number from {least} to {most}.")
    return int(text)
