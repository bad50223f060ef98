"""The pages about plans and runs, and the parts that their scripts fetch."""

from math import ceil

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from mpcd.console import charts
from mpcd.console import network_map as maps
from mpcd.console.api import json_response
from mpcd.console.context import context_of, whole_number
from mpcd.console.hydraulics import Picture
from mpcd.console.rendering import PAGE_SIZE, page
from mpcd.errors import InputError
from mpcd.records.run import ADOPTED
from mpcd.reports.explain import explain, schedule_of
from mpcd.reports.operation.comparisons import comparisons_of
from mpcd.reports.operation.report import as_html, report_of
from mpcd.reports.operation.valves import valve_lines
from mpcd.reports.status import FINISHED, status_of
from mpcd.reports.units import Units
from mpcd.runlog.operations import intervals_of
from mpcd.runlog.reader import Filter


def overview(request: Request) -> Response:
    context = context_of(request)
    status = context.status(request)
    return page(
        request,
        "overview",
        status,
        valves=valve_lines(status),
        trends=charts.trends(context.reader, status),
        recent=context.reader.latest(Filter(status.site), 24)[::-1],
    )


def network_map(request: Request) -> Response:
    context = context_of(request)
    reader = context.reader
    if chosen := request.query_params.get("run"):
        shown = reader.run(chosen)
        return page(request, "map", status_of(reader, shown.site), shown=shown, follow=False)
    status = context.status(request)
    latest = next(iter(reader.latest(Filter(status.site, outcomes=ADOPTED))), None)
    return page(request, "map", status, shown=latest, follow=True, marks=maps.marks(status))


def history(request: Request) -> Response:
    context = context_of(request)
    status = context.status(request)
    try:
        wanted = context.filter(request)
        number = whole_number(request, "page", 1, 1, 10**6)
    except InputError as mistake:
        return page(request, "history", status, 400, mistake=str(mistake), entries=[])
    counts = context.reader.counts(wanted)
    last = max(1, ceil(sum(counts.values()) / PAGE_SIZE))
    number = min(number, last)
    return page(
        request,
        "history",
        status,
        mistake=None,
        entries=context.reader.entries(wanted, PAGE_SIZE, (number - 1) * PAGE_SIZE),
        counts=counts,
        number=number,
        last=last,
    )


def run(request: Request) -> Response:
    reader = context_of(request).reader
    shown = reader.run(request.path_params["id"])
    explanation, status = explain(reader, shown), status_of(reader, shown.site)
    earlier = schedule_of(reader.run(explanation.previous)) if explanation.previous else None
    tolerance_m = explanation.settings.get("solver", {}).get("tolerance_m")
    return page(
        request,
        "run",
        status,
        run=shown,
        explanation=explanation,
        taken=shown.outcome in ADOPTED,
        schedules=charts.schedule_charts(shown, earlier, status.units),
        convergence=shown.plan and charts.convergence(shown.plan, tolerance_m),
        older=reader.before(shown, 1),
        newer=reader.after(shown, 1),
    )


def sites(request: Request) -> Response:
    context = context_of(request)
    return page(request, "sites", context.status(request), statuses=context.statuses())


def state(request: Request) -> Response:
    """Only the frame of a page, to keep its state up to date."""
    return page(request, "base", context_of(request).status(request))


def error(request: Request, code: int, message: str) -> Response:
    return page(
        request, "error", None, code, message=message, unavailable=code == 503, missing=code == 404
    )


def pressures(request: Request) -> Response:
    picture, units = _picture(request)
    drawn = [charts.envelope(picture, units), charts.range_distribution(picture, units)]
    return json_response(drawn)


def network(request: Request) -> Response:
    return json_response(maps.network(*_picture(request)))


def step(request: Request) -> Response:
    return json_response(maps.frame(*_picture(request), request.path_params["step"]))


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


def _picture(request: Request) -> tuple[Picture, Units]:
    """An old run is shown in the units that its site has today."""
    context = context_of(request)
    picture = context.hydraulics.picture(request.path_params["id"])
    latest = context.reader.latest(Filter(picture.run.site, outcomes=FINISHED))
    fingerprint = latest[0].fingerprint if latest else picture.run.fingerprint
    return picture, Units.logged(context.reader.settings(fingerprint))
