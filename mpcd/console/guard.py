"""Who may read the console, and what a browser may do with its pages."""

import base64
import hmac
import re
from dataclasses import dataclass, field
from ipaddress import ip_address

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mpcd.console.throttle import Throttle

_HEADERS = {
    # Plotly styles its plots inline. No script may be inline, and nothing may come from elsewhere.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline';"
    " img-src 'self' data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    # With no-referrer, a browser would send a form with the origin "null".
    "Referrer-Policy": "same-origin",
}


@dataclass(frozen=True)
class Login:
    user: str
    password: str = field(repr=False)

    def matches(self, authorization: str) -> bool:
        scheme, _, given = authorization.partition(" ")
        wanted = base64.b64encode(f"{self.user}:{self.password}".encode(errors="surrogateescape"))
        return scheme.lower() == "basic" and hmac.compare_digest(given.strip().encode(), wanted)


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@dataclass(frozen=True)
class Guard:
    app: ASGIApp
    login: Login | None
    throttle: Throttle = field(default_factory=Throttle)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                # A page out of a cache would show an old state as the present one.
                kept = scope["path"].startswith("/static/")
                headers["Cache-Control"] = "no-cache" if kept else "no-store"
            await send(message)

        await (self._refusal(scope) or self.app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        if scope["path"] == "/health/live":
            return None
        if self.login is None:
            # A web page could point its own name at 127.0.0.1, and read the console through it.
            if is_loopback(re.sub(r":\d+$", "", headers.get("host", "")).strip("[]")):
                return None
            return PlainTextResponse("Use localhost, or give the console a password.\n", 403)
        if given := headers.get("authorization"):
            client, right = (scope.get("client") or [""])[0], self.login.matches(given)
            if wait_s := self.throttle.wait_s(client, given, right=right):
                text = f"Too many wrong passwords. Try again in {wait_s} s.\n"
                return PlainTextResponse(text, 429, {"Retry-After": str(wait_s)})
            if right:
                return None
        challenge = {"WWW-Authenticate": 'Basic realm="mpcd", charset="UTF-8"'}
        return PlainTextResponse("Sign in to see the console.\n", 401, challenge)
