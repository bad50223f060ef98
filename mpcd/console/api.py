"""The JSON API and the health routes."""

import json
from collections.abc import Sequence

from starlette.requests import Request
from starlette.responses import Response

from mpcd.console.context import context_of, whole_number
from mpcd.control.ports import LogError
from mpcd.reports.explain import explain
from mpcd.reports.export import TABLES, as_csv, listed_as_csv
from mpcd.reports.operation import audit
from mpcd.reports.operation.alarms import COLUMNS as ALARM_COLUMNS
from mpcd.reports.operation.attention import fleet_attention
from mpcd.reports.operation.report import report_of
from mpcd.reports.overrides import COLUMNS as OVERRIDE_COLUMNS
from mpcd.reports.overrides import listed_overrides
from mpcd.reports.status import brief_statuses, summary_of
from mpcd.runlog.codec import plain
from mpcd.runlog.reader import NotFound


def json_response(value: object, code: int = 200) -> Response:
    text = json.dumps(plain(value), separators=(",", ":"))
    return Response(text, code, media_type="application/json")


def sites(request: Request) -> Response:
    return json_response(summary_of(context_of(request).statuses()))


def status(request: Request) -> Response:
    return json_response(context_of(request).status(request))


def runs(request: Request) -> Response:
    context = context_of(request)
    wanted = context.filter(request)
    limit = whole_number(request, "limit", 100, 1, 10_000)
    entries = context.reader.entries(wanted, limit, whole_number(request, "offset", 0, 0, 10**9))
    return json_response({"total": sum(context.reader.counts(wanted).values()), "runs": entries})


def run(request: Request) -> Response:
    reader = context_of(request).reader
    return json_response(explain(reader, reader.run(request.path_params["id"])).as_json())


def table(request: Request) -> Response:
    name = request.path_params["table"]
    if name not in TABLES:
        raise NotFound(f"there is no such table. The tables are {', '.join(TABLES)}.")
    found = context_of(request).reader.run(request.path_params["id"])
    return Response("".join(as_csv([found], name)), media_type="text/csv")


def alarms(request: Request) -> Response:
    return _listed(request, "alarms", context_of(request).alarms(request), ALARM_COLUMNS)


def overrides(request: Request) -> Response:
    context = context_of(request)
    found = listed_overrides(context.reader, context.filter(request), context.status(request).time)
    return _listed(request, "overrides", found, OVERRIDE_COLUMNS)


def actions(request: Request) -> Response:
    context = context_of(request)
    found = audit.list_actions(context.reader, context.filter(request))
    return _listed(request, "actions", found, audit.COLUMNS)


def fleet(request: Request) -> Response:
    reader = context_of(request).reader
    groups = fleet_attention(reader, brief_statuses(reader))
    return _listed(request, "alarms", [alarm for group in groups for alarm in group], ALARM_COLUMNS)


def report(request: Request) -> Response:
    context = context_of(request)
    status = context.status(request)
    return json_response(report_of(context.reader, status, *context.span(request, status, "month")))


def _listed(
    request: Request, name: str, found: Sequence[object], columns: Sequence[str]
) -> Response:
    if request.scope["path"].endswith(".csv"):
        return Response(listed_as_csv(found, columns), media_type="text/csv")
    limit = whole_number(request, "limit", 100, 1, 10_000)
    offset = whole_number(request, "offset", 0, 0, 10**9)
    return json_response({"total": len(found), name: found[offset : offset + limit]})


async def live(request: Request) -> Response:
    """Needs no thread, so it answers while every thread waits for the database."""
    return json_response({"live": True})


def ready(request: Request) -> Response:
    try:
        problems = context_of(request).status(request).problems
    except LogError as error:
        problems = (str(error),)
    return json_response({"ready": not problems, "problems": problems}, 503 if problems else 200)
