"""The console's routes. Only those that take POST write, and only to the run log."""

from importlib.util import find_spec
from pathlib import Path

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from mpcd.console import api, metrics, pages
from mpcd.console.access.guard import Guard, switch_user
from mpcd.console.access.sign_in import AccessRefused, SignIn
from mpcd.console.access.writing import WriteAccess
from mpcd.console.context import Context
from mpcd.console.hydraulics import PictureCache
from mpcd.console.operation import alarm_pages, override_pages
from mpcd.console.operation.acts import writing_routes
from mpcd.errors import InputError, MpcdError
from mpcd.reports.operation.override_actions import NeedsConfirmation
from mpcd.runlog.address import address_of
from mpcd.runlog.reader import LogReader, NotFound
from mpcd.site.schema import Site


def create_app(
    site: Site, sign_in: SignIn | None = None, write_password: str | None = None
) -> Starlette:
    app = Starlette(
        routes=[
            Route("/", pages.overview),
            Route("/map", pages.network_map),
            Route("/runs", pages.history),
            Route("/runs/{id}", pages.run),
            Route("/sites", pages.sites),
            Route("/alarms", alarm_pages.alarms),
            Route("/alarms/{id}", alarm_pages.alarm),
            Route("/fleet", alarm_pages.fleet),
            Route("/actions", alarm_pages.actions),
            Route("/overrides", override_pages.overrides),
            Route("/overrides/{id}/end", override_pages.ending),
            Route("/model", pages.accuracy),
            Route("/report", pages.report),
            Route("/switch-user", switch_user),
            *writing_routes(),
            Route("/api/v1/actions", api.actions),
            Route("/api/v1/actions.csv", api.actions),
            Route("/api/v1/alarms/{id}/area.geojson", alarm_pages.search_area),
            Route("/api/v1/fleet", api.fleet),
            Route("/api/v1/alarms", api.alarms),
            Route("/api/v1/alarms.csv", api.alarms),
            Route("/api/v1/overrides", api.overrides),
            Route("/api/v1/overrides.csv", api.overrides),
            Route("/api/v1/report", api.report),
            Route("/api/v1/sites", api.sites),
            Route("/api/v1/status", api.status),
            Route("/api/v1/runs", api.runs),
            Route("/api/v1/runs/{id}", api.run),
            Route("/api/v1/runs/{id}/{table}.csv", api.table),
            Route("/health/live", api.live),
            Route("/health/ready", api.ready),
            Route("/metrics", metrics.metrics),
            # For the pages' own scripts; not part of the API.
            Route("/parts/state", pages.state),
            Route("/parts/{id}/pressures", pages.pressures),
            Route("/parts/{id}/network", pages.network),
            Route("/parts/{id}/steps/{step:int}", pages.step),
            Route("/static/plotly.min.js", _plotly),
            Mount("/static", StaticFiles(directory=Path(__file__).parent / "static")),
        ],
        middleware=[Middleware(Guard, sign_in=sign_in or SignIn())],
        exception_handlers={MpcdError: _explain, HTTPException: _explain},
    )
    reader = LogReader(address_of(site))
    writing = WriteAccess(site.name, site.console.writable, write_password)
    app.state.context = Context(reader, PictureCache(reader), site.name, writing)
    return app


def _plotly(request: Request) -> Response:
    # Only the script is wanted, so the package is found and not imported.
    package = find_spec("plotly")
    assert package and package.origin
    file = Path(package.origin).parent / "package_data" / "plotly.min.js"
    return StaticFiles().file_response(file, file.stat(), request.scope)


def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        code, message = error.status_code, f"{error.detail}."
    elif isinstance(error, AccessRefused):
        code, message = error.code, str(error)
    elif isinstance(error, NeedsConfirmation):
        code, message = 409, str(error)
    else:
        code = 404 if isinstance(error, NotFound) else 400 if isinstance(error, InputError) else 503
        message = str(error)
    if request.scope["path"].startswith(("/api/", "/health/", "/parts/")):
        return api.json_response({"error": message}, code)
    return pages.error(request, code, message)
