"""Fill a page's template."""

from typing import Any
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from mpcd.console.context import context_of
from mpcd.records.actuators import KINDS
from mpcd.records.operation.responses import PRIORITIES, response_to
from mpcd.reports.documents import environment
from mpcd.reports.explain import performance_rows, sentence_without_summary
from mpcd.reports.status import Status
from mpcd.reports.supply import guard_text, suspect_text
from mpcd.runlog.codec import plain

PAGE_SIZE = 50

_templates = environment("mpcd.console")
_templates.filters["plain"] = plain
_templates.globals.update(
    actuator_kinds=KINDS,
    priorities=PRIORITIES,
    response_to=response_to,
    guard_text=guard_text,
    suspect_text=suspect_text,
    performance_rows=performance_rows,
    sentence_without_summary=sentence_without_summary,
)


def site_url(request: Request, path: str, site: str, **query: str) -> str:
    query |= {} if site == context_of(request).home else {"site": site}
    return f"{path}?{urlencode(query)}" if query else path


def page(
    request: Request, name: str, status: Status | None, code: int = 200, **values: Any
) -> Response:
    context = context_of(request)
    site = status.site if status else context.home
    filters = [item for item in request.query_params.multi_items() if item[0] != "page"]
    html = _templates.get_template(f"{name}.html").render(
        page=name,
        status=status,
        site=site,
        writable=context.writing.allows(site),
        query=request.query_params,
        url=lambda path, site=site, **query: site_url(request, path, site, **query),
        filtered_url=lambda path, **more: f"{path}?{urlencode([*filters, *more.items()])}",
        **values,
    )
    return HTMLResponse(html.encode(errors="replace"), code)
