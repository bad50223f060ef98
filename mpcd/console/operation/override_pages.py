"""The pages of overrides and answers: the list, the form, the preview and the early end."""

from collections.abc import Mapping

from starlette.requests import Request
from starlette.responses import Response

from mpcd.console.context import context_of
from mpcd.console.rendering import PAGE_SIZE, code_of, page
from mpcd.reports.operation.override_actions import EVERY_KIND, NeedsConfirmation, sensor_tags
from mpcd.reports.overrides import listed_overrides
from mpcd.runlog.reader import Filter, NotFound
from mpcd.runlog.snapshot import site_of

Form = Mapping[str, str]


def overrides(
    request: Request, typed: Form | None = None, mistake: Exception | None = None
) -> Response:
    context = context_of(request)
    reader, status = context.reader, context.status(request)
    # An alarm's page links here, with the answer and its place filled in.
    typed = typed or {key: request.query_params.get(key, "") for key in ("kind", "element")}
    logged = listed_overrides(reader, Filter(status.site), status.time)
    settings = reader.settings(status.last_run.fingerprint) if status.last_run else None
    site = site_of(settings) if settings else None
    return page(
        *(request, "overrides", status, code_of(mistake)),
        kind=typed["kind"] if typed.get("kind") in EVERY_KIND else EVERY_KIND[0],
        settings=site,
        sensors=sensor_tags(site) if site else [],
        over=[one for one in logged if one.over][:PAGE_SIZE],
        typed=typed,
        mistake=mistake,
    )


def confirming(
    request: Request, typed: Form, mistake: Exception | None = None, preview: object = None
) -> Response:
    return page(
        *(request, "confirm_override", context_of(request).status(request), code_of(mistake)),
        preview=preview,
        is_excessive=isinstance(mistake, NeedsConfirmation) or typed.get("previewed") == "excess",
        typed=typed,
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
    return page(request, "end_override", status, code_of(mistake), **values)
