"""Who may write through the console, and from where."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

import structlog
from starlette.datastructures import Headers
from starlette.requests import Request

from mpcd.console.access.guard import visitor_of
from mpcd.console.access.sign_in import AccessRefused, check_guess, is_same_secret
from mpcd.console.access.throttle import Throttle
from mpcd.errors import InputError
from mpcd.records.operation.actions import Person

log = structlog.get_logger()

_MOST_FORM_BYTES = 32_000


@dataclass(frozen=True)
class WriteAccess:
    """Alarms may be answered at any site in the log. Valves are moved only at the console's own."""

    site: str
    writable: bool = False
    password: str | None = field(default=None, repr=False)
    """The shared one, which comes with each form."""
    throttle: Throttle = field(default_factory=Throttle)

    def objection(self, request: Request, site: str, *, moves_valves: bool) -> str | None:
        """Say why this visitor may not act, whatever the form holds."""
        visitor = visitor_of(request)
        if not self.writable or (moves_valves and site != self.site):
            return f"this console is read-only for {site}."
        if visitor and visitor.role != "operator":
            return f"{visitor.person.name} is a viewer, and can change nothing."
        return None if visitor or self.password else "sign in as an operator to act."

    def check_origin_and_role(self, request: Request, site: str, *, moves_valves: bool) -> None:
        if objection := self.objection(request, site, moves_valves=moves_valves):
            raise AccessRefused(403, objection)
        # A browser sends a signed-in user's password with any site's form.
        if not _from_own_page(request.headers):
            raise AccessRefused(403, "the request came from another site's page.")

    def authorise(
        self, request: Request, site: str, form: Mapping[str, str], *, moves_valves: bool
    ) -> Person:
        """Return who is acting. A signed-in user's name is never taken from the form."""
        self.check_origin_and_role(request, site, moves_valves=moves_valves)
        if visitor := visitor_of(request):
            return visitor.person
        assert self.password
        client, given = request.client.host if request.client else "", form.get("password", "")
        right = is_same_secret(given, self.password)
        check_guess(self.throttle, client, given, right=right)
        if not right:
            log.warning("A write came with the wrong password", client=client)
            raise AccessRefused(403, "the write password is wrong.")
        return Person(form.get("name", ""), "shared password")


async def read_fields(request: Request) -> dict[str, str]:
    """Read a form, or a JSON object as if it were one."""
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MOST_FORM_BYTES:
            raise AccessRefused(413, "the form is too long.")
    text = body.decode("utf-8-sig", errors="replace")
    if "json" not in request.headers.get("content-type", "") and not text.lstrip().startswith("{"):
        return dict(parse_qsl(text))
    try:
        given = json.loads(text or "{}")
    except (ValueError, RecursionError):
        given = None
    if not isinstance(given, dict) or any(isinstance(v, dict | list) for v in given.values()):
        raise InputError("the body must be a JSON object of texts and numbers.")
    return {
        key: value.encode(errors="replace").decode()
        if isinstance(value, str)
        else json.dumps(value)
        for key, value in given.items()
        if value is not None
    }


def _from_own_page(headers: Headers) -> bool:
    """Browsers send one of these headers. The first holds even where a proxy rewrites `Host`."""
    if fetched_from := headers.get("sec-fetch-site"):
        return fetched_from == "same-origin"
    origin = headers.get("origin")
    return origin is None or origin.partition("://")[2] == headers.get("host")
