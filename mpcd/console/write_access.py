"""Who may write through the console, and from where."""

import hmac
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

import structlog
from starlette.datastructures import Headers
from starlette.requests import Request

from mpcd.console.throttle import Throttle
from mpcd.errors import MpcdError

log = structlog.get_logger()

_MOST_FORM_BYTES = 32_000


class WriteRefused(MpcdError):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class WriteAccess:
    """The password comes with each form, so a browser holds nothing that another site could use."""

    site: str
    password: str | None = field(default=None, repr=False)
    """None for a console that only reads."""
    throttle: Throttle = field(default_factory=Throttle)

    def allows(self, site: str) -> bool:
        return self.password is not None and site == self.site

    def check(self, request: Request, site: str, given: str) -> None:
        if self.password is None or site != self.site:
            raise WriteRefused(403, f"this console is read-only for {site}.")
        if not _from_own_page(request.headers):
            raise WriteRefused(403, "the request came from another site's page.")
        client = request.client.host if request.client else ""
        texts = (text.encode(errors="surrogateescape") for text in (given, self.password))
        right = hmac.compare_digest(*texts)
        if wait_s := self.throttle.wait_s(client, given, right=right):
            raise WriteRefused(429, f"too many wrong passwords. Try again in {wait_s} s.")
        if not right:
            log.warning("A write came with the wrong password", client=client)
            raise WriteRefused(403, "the write password is wrong.")


async def read_form(request: Request) -> dict[str, str]:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MOST_FORM_BYTES:
            raise WriteRefused(413, "the form is too long.")
    return dict(parse_qsl(body.decode(errors="replace")))


def _from_own_page(headers: Headers) -> bool:
    """Browsers send one of these headers. The first holds even where a proxy rewrites `Host`."""
    if fetched_from := headers.get("sec-fetch-site"):
        return fetched_from == "same-origin"
    origin = headers.get("origin")
    return origin is None or origin.partition("://")[2] == headers.get("host")
