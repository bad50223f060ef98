"""The pages about the network, and the forms with which an operator acts."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import fields
from datetime import timedelta
from math import ceil

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from mpcd.console.context import context_of, whole_number
from mpcd.console.rendering import PAGE_SIZE, page, site_url
from mpcd.console.write_access import WriteRefused, read_form
from mpcd.errors import InputError
from mpcd.records.operation.overrides import OVERRIDE_KINDS
from mpcd.reports.operation import actions
from mpcd.reports.operation.alarms import find_alarm, grouped
from mpcd.reports.operation.comparisons import comparisons_of
from mpcd.reports.operation.report import as_html, report_of
from mpcd.reports.overrides import listed_overrides
from mpcd.reports.status import status_of
from mpcd.runlog.operations import intervals_of
from mpcd.runlog.reader import Filter, NotFound
from mpcd.runlog.snapshot import site_of

Form = Mapping[str, str]

_AROUND_AN_ALARM = timedelta(hours=3)
_LONGEST_DRAWN = timedelta(days=2)
"""An alarm's page shows how it began, and refreshes itself. The model's page shows more."""
_MOST_RUNS = 24


def alarms(request: Request) -> Response:
    context = context_of(request)
    status = context.status(request)
    try:
        groups = grouped(context.alarms(request))
        number = whole_number(request, "page", 1, 1, 10**6)
    except InputError as mistake:
        return page(request, "alarms", status, 400, mistake=str(mistake))
    last = max(1, ceil(len(groups) / PAGE_SIZE))
    number = min(number, last)
    shown = groups[(number - 1) * PAGE_SIZE : number * PAGE_SIZE]
    return page(request, "alarms", status, mistake=None, groups=shown, number=number, last=last)


def alarm(
    request: Request, typed: Form | None = None, mistake: Exception | None = None
) -> Response:
    reader = context_of(request).reader
    first, *following = find_alarm(reader, None, request.path_params["id"])
    status = status_of(reader, first.site)
    start = first.raised - _AROUND_AN_ALARM
    end = min((first.cleared or status.time) + _AROUND_AN_ALARM, start + _LONGEST_DRAWN)
    # A run logs what the guard did before it, so those after the alarm count too.
    entries = reader.entries(Filter(first.site, first.raised - timedelta(minutes=1), end))
    entries = entries[::-1][:_MOST_RUNS]
    acts = [act for run in reader.runs(entries) for act in run.guard]
    acts += status.field.guard if status.field else ()
    return page(
        *(request, "alarm", status, _code(mistake)),
        alarm=first,
        following=following,
        entries=[entry for entry in entries if first.code in entry.alarms],
        acts=list({(a.time, a.action): a for a in acts if start <= a.time <= end}.values()),
        comparisons=comparisons_of(intervals_of(reader, Filter(first.site, start, end))),
        typed=typed or {},
        mistake=mistake,
    )


def overrides(
    request: Request, typed: Form | None = None, mistake: Exception | None = None
) -> Response:
    context = context_of(request)
    reader, status = context.reader, context.status(request)
    kind = (typed or request.query_params).get("kind")
    logged = listed_overrides(reader, Filter(status.site), status.time)
    settings = reader.settings(status.last_run.fingerprint) if status.last_run else None
    return page(
        *(request, "overrides", status, _code(mistake)),
        kind=kind if kind in OVERRIDE_KINDS else OVERRIDE_KINDS[0],
        settings=site_of(settings) if settings and context.writing.allows(status.site) else None,
        over=[one for one in logged if one.over][:PAGE_SIZE],
        typed=typed or {},
        mistake=mistake,
    )


def ending(
    request: Request, typed: Form | None = None, mistake: Exception | None = None
) -> Response:
    context = context_of(request)
    status = context.status(request)
    logged = listed_overrides(context.reader, Filter(status.site), status.time)
    if not (found := [one for one in logged if one.id == request.path_params["id"]]):
        raise NotFound(f"no override has the id '{request.path_params['id']}'.")
    values = {"shown": found, "typed": typed or {}, "mistake": mistake}
    return page(request, "end_override", status, _code(mistake), **values)


def accuracy(request: Request) -> Response:
    context = context_of(request)
    status = context.status(request)
    try:
        start, end = context.span(request, status, "day")
    except InputError as mistake:
        return page(request, "model", status, 400, mistake=str(mistake))
    comparisons = comparisons_of(intervals_of(context.reader, Filter(status.site, start, end)))
    return page(request, "model", status, mistake=None, span=(start, end), comparisons=comparisons)


def report(request: Request) -> Response:
    context = context_of(request)
    status = context.status(request)
    made = report_of(context.reader, status, *context.span(request, status, "month"))
    return HTMLResponse(as_html(made, status))


def _set_override(request: Request, site: str, form: Form) -> str:
    reader = context_of(request).reader
    asked = {field.name: form.get(field.name, "") for field in fields(actions.OverrideRequest)}
    actions.set_override(reader, status_of(reader, site), actions.OverrideRequest(**asked))
    return "/overrides"


def _end_override(request: Request, site: str, form: Form) -> str:
    reader = context_of(request).reader
    actions.end_override(reader, site, request.path_params["id"], form.get("name", ""))
    return "/overrides"


def _acknowledge(request: Request, site: str, form: Form) -> str:
    name, note = form.get("name", ""), form.get("note", "")
    actions.acknowledge(context_of(request).reader, site, request.path_params["id"], name, note)
    return "/alarms"


def _posted(
    act: Callable[[Request, str, Form], str], again: Callable[[Request, Form, Exception], Response]
) -> Callable[[Request], Awaitable[Response]]:
    """Make a route that checks access, acts and moves on, or else shows the form again."""

    def answer(request: Request, form: dict[str, str]) -> Response:
        context = context_of(request)
        site = context.site(request)
        try:
            context.writing.check(request, site, form.pop("password", ""))
            return RedirectResponse(site_url(request, act(request, site, form), site), 303)
        except (WriteRefused, InputError) as mistake:
            return again(request, form, mistake)

    async def route(request: Request) -> Response:
        return await run_in_threadpool(answer, request, await read_form(request))

    return route


def _code(mistake: Exception | None) -> int:
    return mistake.code if isinstance(mistake, WriteRefused) else 400 if mistake else 200


set_override = _posted(_set_override, overrides)
end_override = _posted(_end_override, ending)
acknowledge = _posted(_acknowledge, alarm)
