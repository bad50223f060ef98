"""Fill a page's template."""

from typing import Any
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from mpcd.console.access.guard import visitor_of
from mpcd.console.access.sign_in import AccessRefused
from mpcd.console.context import context_of
from mpcd.records.actuators import KINDS
from mpcd.records.operation.responses import PRIORITIES, response_to
from mpcd.reports.documents import environment
from mpcd.reports.explain import performance_rows, sentence_without_summary
from mpcd.reports.operation.attention import needing_attention, summarise_alarms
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


def code_of(mistake: Exception | None) -> int:
    return mistake.code if isinstance(mistake, AccessRefused) else 400 if mistake else 200


def page(
    request: Request, name: str, status: Status | None, code: int = 200, **values: Any
) -> Response:
    context = context_of(request)
    site = status.site if status else context.home
    filters = [item for item in request.query_params.multi_items() if item[0] != "page"]
    if "attention" not in values:
        values["attention"] = needing_attention(context.reader, status) if status else []
    html = _templates.get_template(f"{name}.html").render(
        page=name,
        status=status,
        site=site,
        summary=summarise_alarms(values["attention"]),
        visitor=visitor_of(request),
        may_answer=not context.writing.objection(request, site, moves_valves=False),
        may_override=not context.writing.objection(request, site, moves_valves=True),
        query=request.query_params,
        url=lambda path, site=site, **query: site_url(request, path, site, **query),
        filtered_url=lambda path, **more: f"{path}?{urlencode([*filters, *more.items()])}",
        **values,
    )
    return HTMLResponse(html.encode(errors="replace"), code)
