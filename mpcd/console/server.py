"""Listen on loopback, and elsewhere only behind a password."""

import errno
import socket
import ssl
from collections.abc import Callable

import structlog
import uvicorn

from mpcd.console.app import create_app
from mpcd.console.guard import Login, is_loopback
from mpcd.errors import InputError, MpcdError
from mpcd.runlog.secrets import secret
from mpcd.site.schema import Site

log = structlog.get_logger()


def serve(site: Site, host: str | None, port: int | None, announce: Callable[[str], None]) -> None:
    """Serve until a signal comes. `announce` gets the address once connections are taken."""
    host = (host or site.console.host).strip("[]")
    config = configure(site, host)
    with listen(host, site.console.port if port is None else port) as listener:
        name = f"[{host}]" if ":" in host else host
        announce(f"{'https' if config.is_ssl else 'http'}://{name}:{listener.getsockname()[1]}/")
        uvicorn.Server(config).run([listener])


def configure(site: Site, host: str) -> uvicorn.Config:
    password = secret("console-password")
    certificate = site.console.certificate and site.resolve(site.console.certificate)
    if not is_loopback(host):
        if not password:
            raise InputError(
                f"other hosts can reach {host}, so the console needs a password. Set"
                " MPCD_CONSOLE_PASSWORD or the credential console-password, or use 127.0.0.1."
            )
        if not certificate:
            log.warning("The password crosses the network in clear. Set console.certificate.")
    config = uvicorn.Config(
        create_app(site, Login(site.console.user, password) if password else None),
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


def listen(host: str, port: int) -> socket.socket:
    # Whatever a resolver says, the name that needs no password stays on this host.
    address = "127.0.0.1" if host.lower() == "localhost" else host
    try:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        return socket.create_server((address, port), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise MpcdError(f"port {port} is in use. Choose another with --port.") from None
        remedy = "Check --host and --port."
        raise InputError(f"cannot listen on {host}:{port}: {error.strerror}. {remedy}") from None
