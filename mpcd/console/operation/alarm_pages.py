"""The pages of alarms: a site's history, one alarm, the whole fleet's, and who did what."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from math import ceil
from typing import Any

from starlette.requests import Request
from starlette.responses import Response

from mpcd.console.api import json_response
from mpcd.console.context import context_of, whole_number
from mpcd.console.rendering import PAGE_SIZE, code_of, page
from mpcd.errors import InputError
from mpcd.records import alarms as codes
from mpcd.reports.operation.alarms import ListedAlarm, find_alarm, grouped
from mpcd.reports.operation.attention import fleet_attention
from mpcd.reports.operation.audit import VERBS, list_actions
from mpcd.reports.operation.comparisons import comparisons_of
from mpcd.reports.status import Status, brief_statuses, status_of
from mpcd.runlog.operations import intervals_of
from mpcd.runlog.reader import Filter, NotFound

Form = Mapping[str, str]

_AROUND_AN_ALARM = timedelta(hours=3)
_LONGEST_DRAWN = timedelta(days=2)
"""An alarm's page shows how it began, and refreshes itself. The model's page shows more."""
_MOST_RUNS = 24


def alarms(request: Request) -> Response:
    context = context_of(request)
    status = context.status(request)
    try:
        paged = _paged(request, grouped(context.alarms(request)))
    except InputError as mistake:
        return page(request, "alarms", status, 400, mistake=str(mistake))
    return page(request, "alarms", status, mistake=None, **paged)


def fleet(request: Request) -> Response:
    context = context_of(request)
    statuses = brief_statuses(context.reader)
    groups = fleet_attention(context.reader, statuses)
    return page(
        *(request, "fleet", context.status(request)),
        attention=groups,
        statuses=statuses,
        silent=[status for status in statuses.values() if not status.alive],
        **_paged(request, groups),
    )


def actions(request: Request) -> Response:
    context = context_of(request)
    paged = _paged(request, list_actions(context.reader, context.filter(request)))
    return page(request, "actions", context.status(request), verbs=VERBS, **paged)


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
        *(request, "alarm", status, code_of(mistake)),
        alarm=first,
        following=following,
        entries=[entry for entry in entries if first.code in entry.alarms],
        acts=list({(a.time, a.action): a for a in acts if start <= a.time <= end}.values()),
        comparisons=comparisons_of(intervals_of(reader, Filter(first.site, start, end))),
        answers=_answers_to(first),
        **_where_to_look(request, status, first),
        typed=typed or {},
        mistake=mistake,
    )


def search_area(request: Request) -> Response:
    from mpcd.reports.operation.search_area import area_geojson

    reader = context_of(request).reader
    found = find_alarm(reader, None, request.path_params["id"])[0]
    status = status_of(reader, found.site)
    if (area := _where_to_look(request, status, found)["area"]) is None:
        raise NotFound(f"'{found.headline}' has no area to search.")
    response = json_response(area_geojson(area, found, status.crs))
    response.headers["Content-Type"] = "application/geo+json"
    return response


def _where_to_look(request: Request, status: Status, alarm: ListedAlarm) -> dict[str, Any]:
    # Imported late, so that the console starts without the hydraulics.
    from mpcd.reports.operation.area_map import draw_area
    from mpcd.reports.operation.search_area import find_search_area

    context = context_of(request)
    area = find_search_area(context.reader, status, alarm, context.hydraulics.model)
    return {"area": area, "area_map": area and draw_area(area)}


def _answers_to(alarm: ListedAlarm) -> list[tuple[str, str, str]]:
    """Give what an operator may know about it: the words, the kind of answer and its element."""
    place = alarm.place or ""
    if alarm.code == codes.UNEXPLAINED_FLOW:
        return [("It is not a burst", "not-a-burst", place), ("It is repaired", "repaired", place)]
    if alarm.code == codes.CLOSED_LINK:
        return [("The pipe is shut for works", "shut", place)]
    if alarm.code in (codes.SENSOR_FAULT, codes.BAD_INPUT, codes.LOW_PRESSURE):
        return [("Take a sensor out of service", "out-of-service", place)]
    return []


def _paged(request: Request, items: Sequence[object]) -> dict[str, Any]:
    last = max(1, ceil(len(items) / PAGE_SIZE))
    number = min(whole_number(request, "page", 1, 1, 10**6), last)
    shown = items[(number - 1) * PAGE_SIZE : number * PAGE_SIZE]
    return {"shown": shown, "number": number, "last": last}
