"""The operator's pages, and the parts that their scripts fetch."""

from math import ceil
from typing import Any
from urllib.parse import urlencode

import jinja2
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from mpcd import __version__
from mpcd.console import charts
from mpcd.console import network_map as maps
from mpcd.console.api import json_response
from mpcd.console.context import context_of, whole_number
from mpcd.console.hydraulics import Picture
from mpcd.errors import InputError
from mpcd.records.actuators import (
    KINDS,
)
from mpcd.records.run import ADOPTED
from mpcd.reports import formatting
from mpcd.reports.explain import explain, performance_rows, schedule_of, sentence_without_summary
from mpcd.reports.status import Status, status_of
from mpcd.runlog.codec import plain
from mpcd.runlog.reader import Filter

PAGE_SIZE = 50

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("mpcd.console"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters["plain"] = plain
_templates.globals.update(
    words=formatting,
    actuator_kinds=KINDS,
    version=__version__,
    performance_rows=performance_rows,
    sentence_without_summary=sentence_without_summary,
)


def overview(request: Request) -> Response:
    context = context_of(request)
    status = context.status(request)
    return _page(
        request,
        "overview",
        status,
        trends=charts.trends(context.reader, status),
        recent=context.reader.latest(Filter(status.site), 24)[::-1],
    )


def network_map(request: Request) -> Response:
    context = context_of(request)
    reader = context.reader
    if chosen := request.query_params.get("run"):
        shown = reader.run(chosen)
        return _page(request, "map", status_of(reader, shown.site), shown=shown, follow=False)
    status = context.status(request)
    latest = next(iter(reader.latest(Filter(status.site, outcomes=ADOPTED))), None)
    return _page(request, "map", status, shown=latest, follow=True)


def history(request: Request) -> Response:
    context = context_of(request)
    status = context.status(request)
    try:
        wanted = context.filter(request)
        number = whole_number(request, "page", 1, 1, 10**6)
    except InputError as mistake:
        return _page(request, "history", status, 400, mistake=str(mistake), entries=[])
    counts = context.reader.counts(wanted)
    last = max(1, ceil(sum(counts.values()) / PAGE_SIZE))
    number = min(number, last)
    filters = [item for item in request.query_params.multi_items() if item[0] != "page"]
    return _page(
        request,
        "history",
        status,
        mistake=None,
        entries=context.reader.entries(wanted, PAGE_SIZE, (number - 1) * PAGE_SIZE),
        counts=counts,
        number=number,
        last=last,
        page_url=lambda page: f"/runs?{urlencode([*filters, ('page', page)])}",
    )


def run(request: Request) -> Response:
    reader = context_of(request).reader
    shown = reader.run(request.path_params["id"])
    explanation = explain(reader, shown)
    earlier = schedule_of(reader.run(explanation.previous)) if explanation.previous else None
    tolerance_m = explanation.settings.get("solver", {}).get("tolerance_m")
    return _page(
        request,
        "run",
        status_of(reader, shown.site),
        run=shown,
        explanation=explanation,
        taken=shown.outcome in ADOPTED,
        schedules=charts.schedule_charts(shown, earlier),
        convergence=shown.plan and charts.convergence(shown.plan, tolerance_m),
        older=reader.before(shown, 1),
        newer=reader.after(shown, 1),
    )


def sites(request: Request) -> Response:
    context = context_of(request)
    return _page(request, "sites", context.status(request), statuses=context.statuses())


def state(request: Request) -> Response:
    """Only the frame of a page, to keep its state up to date."""
    return _page(request, "base", context_of(request).status(request))


def error(request: Request, code: int, message: str) -> Response:
    return _page(request, "error", None, code, message=message, unavailable=code == 503)


def pressures(request: Request) -> Response:
    picture = _picture(request)
    return json_response([charts.envelope(picture), charts.range_distribution(picture)])


def network(request: Request) -> Response:
    return json_response(maps.network(_picture(request)))


def step(request: Request) -> Response:
    return json_response(maps.frame(_picture(request), request.path_params["step"]))


def _picture(request: Request) -> Picture:
    return context_of(request).hydraulics.picture(request.path_params["id"])


def _page(
    request: Request, name: str, status: Status | None, code: int = 200, **values: Any
) -> Response:
    home = context_of(request).home
    site = status.site if status else home

    def url(path: str, site: str = site) -> str:
        return path if site == home else f"{path}?{urlencode({'site': site})}"

    html = _templates.get_template(f"{name}.html").render(
        page=name, status=status, site=site, url=url, query=request.query_params, **values
    )
    return HTMLResponse(html.encode(errors="replace"), code)
