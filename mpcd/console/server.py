"""Listen on loopback, and elsewhere only behind a password."""

import errno
import socket
import ssl
import threading
from collections.abc import Callable

import structlog
import uvicorn
from starlette.applications import Starlette

from mpcd.console.access.sign_in import Login, Proxy, SignIn, is_loopback
from mpcd.console.access.users import read_users
from mpcd.console.app import create_app
from mpcd.errors import InputError, MpcdError
from mpcd.secrets import secret
from mpcd.site.schema import Site

log = structlog.get_logger()


def serve(site: Site, host: str | None, port: int | None, announce: Callable[[str], None]) -> None:
    """Serve until a signal comes. `announce` gets the address once connections are taken."""
    host = (host or site.console.host).strip("[]")
    config = configure(site, host)
    with listen(host, site.console.port if port is None else port) as listener:
        name = f"[{host}]" if ":" in host else host
        announce(f"{'https' if config.is_ssl else 'http'}://{name}:{listener.getsockname()[1]}/")
        assert isinstance(config.app, Starlette)
        threading.Thread(target=config.app.state.context.warm_up, daemon=True).start()
        uvicorn.Server(config).run([listener])


def configure(site: Site, host: str) -> uvicorn.Config:
    password = secret("console-password")
    certificate = site.console.certificate and site.resolve(site.console.certificate)
    sign_in = _sign_in(site, password)
    if not is_loopback(host):
        if not sign_in.is_required:
            raise InputError(
                f"other hosts can reach {host}, so the console needs a password. Set"
                " MPCD_CONSOLE_PASSWORD or the credential console-password, or console.users,"
                " or use 127.0.0.1."
            )
        if not certificate:
            log.warning("The password crosses the network in clear. Set console.certificate.")
    config = uvicorn.Config(
        create_app(site, sign_in, _write_password(site, password)),
        proxy_headers=False,  # or a client could name its own address, and escape the throttle
        ssl_certfile=certificate or None,
        ssl_keyfile_password="",  # or OpenSSL would wait at a prompt
        log_config=None,
        access_log=False,
        server_header=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=5,
    )
    try:
        config.load()
    except (OSError, ssl.SSLError):
        remedy = "It must be one PEM file, with the chain and an unencrypted key."
        raise InputError(f"console.certificate: cannot use {certificate}. {remedy}") from None
    return config


def _sign_in(site: Site, password: str | None) -> SignIn:
    settings, proxy = site.console, None
    users = site.resolve(settings.users) if settings.users else None
    if users:
        read_users(users)
    if settings.proxy_header:
        if not (proxy_secret := secret("console-proxy-secret")):
            raise InputError(
                "console.proxy_header needs a secret that only the proxy knows. Set"
                " MPCD_CONSOLE_PROXY_SECRET or the credential console-proxy-secret."
            )
        proxy = Proxy(settings.proxy_header, proxy_secret)
    return SignIn(Login(settings.user, password) if password else None, users, proxy)


def _write_password(site: Site, read_password: str | None) -> str | None:
    if not site.console.writable:
        return None
    password = secret("console-write-password")
    if not password and site.console.users:
        return None
    if not password or password == read_password:
        raise InputError(
            "console.writable needs a password of its own. Set MPCD_CONSOLE_WRITE_PASSWORD or the"
            " credential console-write-password, to something other than the password for reading."
            " Or name the operators in console.users."
        )
    return password


def listen(host: str, port: int) -> socket.socket:
    # Whatever a resolver says, the name that needs no password stays on this host.
    address = "127.0.0.1" if host.lower() == "localhost" else host
    try:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        listener = socket.create_server((address, port), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise MpcdError(f"port {port} is in use. Choose another with --port.") from None
        remedy = "Check --host and --port."
        raise InputError(f"cannot listen on {host}:{port}: {error.strerror}. {remedy}") from None
    # Connections inherit this. Without it, each answer waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
