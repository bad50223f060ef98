"""Who a request comes from: a named user, a proxy's user, or a holder of the shared password."""

import base64
import hashlib
import hmac
import re
import secrets
import threading
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path

import structlog
from starlette.datastructures import Headers

from mpcd.console.access.throttle import Throttle
from mpcd.console.access.users import Role, User, is_name, is_password, normalise_name, read_users
from mpcd.errors import InputError, MpcdError
from mpcd.records.operation.actions import Person

log = structlog.get_logger()

PROXY_SECRET_HEADER = "X-Mpcd-Proxy-Secret"
_MOST_REMEMBERED = 1000


class AccessRefused(MpcdError):
    def __init__(self, code: int, message: str, wait_s: int = 0) -> None:
        super().__init__(message)
        self.code, self.wait_s = code, wait_s


@dataclass(frozen=True)
class Visitor:
    """Somebody whose name is proven."""

    person: Person
    role: Role


@dataclass(frozen=True)
class Login:
    """The shared password for reading."""

    user: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class Proxy:
    """A reverse proxy that signs users in. Only its secret tells it from anyone else."""

    header: str
    secret: str = field(repr=False)


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def is_same_secret(given: str, wanted: str) -> bool:
    return hmac.compare_digest(*(text.encode(errors="surrogateescape") for text in (given, wanted)))


def check_guess(throttle: Throttle, client: str, guess: str, *, right: bool) -> None:
    if wait_s := throttle.wait_s(client, guess, right=right):
        raise AccessRefused(429, f"too many wrong passwords. Try again in {wait_s} s.", wait_s)


class SignIn:
    def __init__(
        self, login: Login | None = None, users: Path | None = None, proxy: Proxy | None = None
    ) -> None:
        self._login, self._users_file, self._proxy = login, users, proxy
        self._throttle = Throttle()
        self._key = secrets.token_bytes(32)
        self._verdicts: dict[bytes, bool] = {}
        """A browser sends its password with every request, and hashing is slow on purpose."""
        self._hashing = threading.Lock()

    @property
    def is_required(self) -> bool:
        return bool(self._login or self._users_file or self._proxy)

    def identify(self, headers: Headers, client: str) -> Visitor | None:
        """Return None for a reader with no name, or raise `AccessRefused`. It may block."""
        if not self.is_required:
            # A web page could point its own name at 127.0.0.1, and read the console through it.
            if is_loopback(re.sub(r":\d+$", "", headers.get("host", "")).strip("[]")):
                return None
            raise AccessRefused(403, "use localhost, or give the console a password.")
        if self._proxy and self._proxy.header in headers:
            return self._by_proxy(self._proxy, headers, client)
        if given := headers.get("authorization"):
            return self._by_password(given, client)
        raise AccessRefused(401, "sign in to see the console.")

    def _by_proxy(self, proxy: Proxy, headers: Headers, client: str) -> Visitor:
        given = headers.get(PROXY_SECRET_HEADER, "")
        right = is_same_secret(_as_utf8(given), proxy.secret)
        check_guess(self._throttle, f"proxy {client}", given, right=right)
        # With two, the proxy has added its own to one that the client sent.
        name, *others = (normalise_name(_as_utf8(text)) for text in headers.getlist(proxy.header))
        if not right or others or not is_name(name):
            log.warning("A user's name came without the proxy's word for it", client=client)
            raise AccessRefused(403, f"{proxy.header} did not come from the trusted proxy.")
        user = self._users().get(name)
        return Visitor(Person(name, "proxy"), user.role if user else "viewer")

    def _by_password(self, authorization: str, client: str) -> Visitor | None:
        name, password = _credentials(authorization)
        login = self._login
        if login and is_same_secret(f"{name}:{password}", f"{login.user}:{login.password}"):
            check_guess(self._throttle, client, authorization, right=True)
            return None
        user = self._users().get(normalise_name(name))
        password_hash = user.password_hash if user else ""
        key = hmac.digest(self._key, repr((authorization, password_hash)).encode(), hashlib.sha256)
        if (right := self._verdicts.get(key)) is None:
            with self._hashing:  # One at a time, so guesses sent together are still counted.
                check_guess(self._throttle, client, authorization, right=True)  # Has it to wait?
                right = self._verdicts.get(key)
                if right is None:
                    right = bool(self._users_file) and is_password(password, password_hash)
                if len(self._verdicts) >= _MOST_REMEMBERED:
                    self._verdicts.clear()
                self._verdicts[key] = right
                check_guess(self._throttle, client, authorization, right=right)
        else:
            check_guess(self._throttle, client, authorization, right=right)
        if not (right and user):
            raise AccessRefused(401, "sign in to see the console.")
        return Visitor(Person(user.name, "password"), user.role)

    def _users(self) -> dict[str, User]:
        """Read at each request, so that a user who is removed is out at once."""
        try:
            return read_users(self._users_file) if self._users_file else {}
        except InputError as error:
            log.error("No named user can sign in", cause=str(error))
            return {}


def _credentials(authorization: str) -> tuple[str, str]:
    scheme, _, encoded = authorization.partition(" ")
    try:
        raw = base64.b64decode(encoded.strip(), validate=True) if scheme.lower() == "basic" else b""
    except ValueError:
        raw = b""
    name, _, password = raw.decode(errors="surrogateescape").partition(":")
    return name, password


def _as_utf8(header: str) -> str:
    return header.encode("latin-1").decode(errors="surrogateescape")
