"""Every route that writes. A form and the API share one act, so they share its checks."""

import threading
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, fields

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from mpcd.console.access.sign_in import AccessRefused
from mpcd.console.access.writing import read_fields
from mpcd.console.api import json_response
from mpcd.console.context import context_of
from mpcd.console.operation import alarm_pages, override_pages
from mpcd.console.rendering import site_url
from mpcd.errors import InputError
from mpcd.records.operation.actions import Person
from mpcd.records.operation.overrides import TimedOverride
from mpcd.reports.operation import alarm_actions, override_actions
from mpcd.reports.operation.override_actions import NeedsConfirmation, OverrideRequest
from mpcd.reports.status import status_of

Form = Mapping[str, str]
Endpoint = Callable[[Request], Awaitable[Response]]

_LISTS = ("/", "/alarms", "/fleet")
"""The pages that an acknowledgement may return to."""
_previewing = threading.Lock()


@dataclass(frozen=True)
class _Act:
    path: str
    perform: Callable[[Request, str, Person, Form], object]
    then: str
    """The page that follows it."""
    again: Callable[[Request, Form, Exception], Response]
    """The page that shows a mistake."""

    @property
    def moves_valves(self) -> bool:
        return self.path.startswith("/overrides")


def writing_routes() -> list[Route]:
    preview = _endpoint(lambda request, form: json_response(_preview(request, form)))
    routes = [
        Route("/overrides/preview", _endpoint(_preview_page), methods=["POST"]),
        Route("/api/v1/overrides/preview", preview, methods=["POST"]),
    ]
    for act in _ACTS:
        routes.append(Route(act.path, _form_endpoint(act), methods=["POST"]))
        routes.append(Route(f"/api/v1{act.path}", _api_endpoint(act), methods=["POST"]))
    return routes


def _endpoint(answer: Callable[[Request, Form], Response]) -> Endpoint:
    async def endpoint(request: Request) -> Response:
        return await run_in_threadpool(answer, request, await read_fields(request))

    return endpoint


def _perform(act: _Act, request: Request, form: Form) -> object:
    context = context_of(request)
    site = context.site(request)
    person = context.writing.authorise(request, site, form, moves_valves=act.moves_valves)
    return act.perform(request, site, person, form)


def _api_endpoint(act: _Act) -> Endpoint:
    return _endpoint(lambda request, form: json_response(_perform(act, request, form)))


def _form_endpoint(act: _Act) -> Endpoint:
    def answer(request: Request, form: Form) -> Response:
        try:
            _perform(act, request, form)
        except (AccessRefused, InputError) as mistake:
            return act.again(request, _without_password(form), mistake)
        back = form.get("back", "")
        path = back if back in _LISTS else act.then.format_map(request.path_params)
        context = context_of(request)
        site = context.home if path == "/fleet" else context.site(request)
        return RedirectResponse(site_url(request, path, site), 303)

    return _endpoint(answer)


def _without_password(form: Form) -> Form:
    return {key: text for key, text in form.items() if key != "password"}


def _draft(request: Request, form: Form) -> TimedOverride:
    context = context_of(request)
    asked = {field.name: form.get(field.name, "") for field in fields(OverrideRequest)}
    return override_actions.draft_override(
        context.reader, context.status(request), OverrideRequest(**asked)
    )


def _preview(request: Request, form: Form) -> object:
    """It stores nothing, so it asks for no write password."""
    from mpcd.reports.operation.preview import preview_override  # It loads the solver.

    context = context_of(request)
    context.writing.check_origin_and_role(request, context.site(request), moves_valves=True)
    draft = _draft(request, form)
    if not _previewing.acquire(blocking=False):
        raise AccessRefused(429, "another preview is being worked out. Try again in a moment.")
    try:
        return preview_override(context.reader, context.status(request), draft)
    finally:
        _previewing.release()


def _preview_page(request: Request, form: Form) -> Response:
    form = _without_password(form)
    try:
        return override_pages.confirming(request, form, preview=_preview(request, form))
    except (AccessRefused, InputError) as mistake:
        return override_pages.overrides(request, form, mistake)


def _set_override(request: Request, site: str, person: Person, form: Form) -> object:
    reader, confirmed = context_of(request).reader, form.get("confirm", "") == "true"
    status, draft = status_of(reader, site), _draft(request, form)
    return override_actions.set_override(reader, status, draft, person, confirmed=confirmed)


def _set_again(request: Request, form: Form, mistake: Exception) -> Response:
    if "previewed" in form or isinstance(mistake, NeedsConfirmation):
        return override_pages.confirming(request, form, mistake)
    return override_pages.overrides(request, form, mistake)


def _end_override(request: Request, site: str, person: Person, form: Form) -> object:
    reader = context_of(request).reader
    return override_actions.end_override(reader, site, request.path_params["id"], person)


def _alarm_act(name: str, action: Callable[..., object], then: str, *keys: str) -> _Act:
    def perform(request: Request, site: str, person: Person, form: Form) -> object:
        reader, texts = context_of(request).reader, (form.get(key, "") for key in keys)
        return {"alarms": action(reader, site, request.path_params["id"], person, *texts)}

    return _Act(f"/alarms/{{id}}/{name}", perform, then, alarm_pages.alarm)


_ACTS = (
    _Act("/overrides", _set_override, "/overrides", _set_again),
    _Act("/overrides/{id}/end", _end_override, "/overrides", override_pages.ending),
    _alarm_act("acknowledge", alarm_actions.acknowledge, "/alarms/{id}", "note"),
    _alarm_act("note", alarm_actions.add_note, "/alarms/{id}", "note"),
    _alarm_act("shelve", alarm_actions.shelve, "/alarms/{id}", "reason", "end"),
    _alarm_act("unshelve", alarm_actions.unshelve, "/alarms/{id}"),
)
