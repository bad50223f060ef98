"""Who may read the console, and what a browser may do with its pages."""

from dataclasses import dataclass

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mpcd.console.access.sign_in import AccessRefused, SignIn, Visitor

_CHALLENGE = {"WWW-Authenticate": 'Basic realm="mpcd", charset="UTF-8"'}
_HEADERS = {
    # Plotly styles its plots inline. No script may be inline, and nothing may come from elsewhere.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline';"
    " img-src 'self' data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    # With no-referrer, a browser would send a form with the origin "null".
    "Referrer-Policy": "same-origin",
}


def visitor_of(request: Request) -> Visitor | None:
    return request.scope.get("mpcd.visitor")


def switch_user(request: Request) -> Response:
    """Refuse the user who is leaving: only that makes a browser ask for a password again."""
    visitor = visitor_of(request)
    if visitor and visitor.person.name == request.query_params.get("from"):
        return PlainTextResponse("Sign in as the next user, or go back.\n", 401, _CHALLENGE)
    return RedirectResponse("/", 303)


@dataclass(frozen=True)
class Guard:
    app: ASGIApp
    sign_in: SignIn

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                # A page out of a cache would show an old state as the present one.
                kept = scope["path"].startswith("/static/")
                headers["Cache-Control"] = "no-cache" if kept else "no-store"
            await send(message)

        await (await self._refusal(scope) or self.app)(scope, receive, send_with_headers)

    async def _refusal(self, scope: Scope) -> Response | None:
        if scope["path"] == "/health/live":
            return None
        headers, client = Headers(scope=scope), (scope.get("client") or [""])[0]
        try:
            scope["mpcd.visitor"] = await run_in_threadpool(self.sign_in.identify, headers, client)
        except AccessRefused as refusal:
            text = str(refusal)
            more = {401: _CHALLENGE, 429: {"Retry-After": str(refusal.wait_s)}}.get(refusal.code)
            return PlainTextResponse(f"{text[0].upper()}{text[1:]}\n", refusal.code, more)
        return None
