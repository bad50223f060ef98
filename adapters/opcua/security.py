"""Who mpcd is to the server, and which server it will talk to."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.crypto.uacrypto import CertProperties
from cryptography import x509

from mpcd.control.ports import PlantError
from mpcd.errors import InputError
from mpcd.secrets import credential, secret
from mpcd.site.schema import Site
from mpcd_adapters.opcua.certificates import (
    Encoding,
    Identity,
    parse_certificate,
    read_certificate,
    read_identity,
    thumbprint,
)
from mpcd_adapters.opcua.trust import Trust, read_trust

WARN_BEFORE = timedelta(days=60)
PASSWORD = "opcua-password"
KEY_PASSWORD = "opcua-key-password"

_MODE = ua.MessageSecurityMode.SignAndEncrypt


@dataclass(frozen=True)
class Credentials:
    """What `[opcua]` refers to, loaded. `application` and `trust` come together."""

    application: Identity | None = None
    trust: Trust | None = None
    user: Identity | None = None
    password: str | None = field(default=None, repr=False)


def load_credentials(site: Site) -> Credentials:
    """Load every certificate, key and password, or raise `InputError`."""
    if problem := _unsafe(site):
        raise InputError(f"{site.path}: opcua: {problem}")
    settings = site.opcua
    application = _identity(site, settings.certificate, settings.private_key)
    if application and application.uri is None:
        remedy = "Make one with `mpcd certificate`."
        raise InputError(f"{settings.certificate}: the certificate has no URI. {remedy}")
    trust = None
    if settings.server_certificate:
        trust = Trust(pinned=read_certificate(site.resolve(settings.server_certificate)))
    elif settings.trusted:
        trust = read_trust(site.resolve(settings.trusted))
    user = _identity(site, settings.user_certificate, settings.user_private_key)
    return Credentials(application, trust, user, secret(PASSWORD) if settings.user else None)


async def secure(client: Client, site: Site, credentials: Credentials) -> None:
    """Prepare a client to connect, or raise `PlantError` if the server is not the trusted one."""
    if site.opcua.user is not None:
        client.set_user(site.opcua.user)
        client.set_password(credentials.password or "")
    if credentials.user:
        client.user_certificate = credentials.user.certificate
        client.user_private_key = credentials.user.key
    if not credentials.application or not credentials.trust:
        return
    endpoints = await client.connect_and_get_server_endpoints()
    endpoint = Client.find_endpoint(endpoints, _MODE, SecurityPolicyBasic256Sha256.URI)
    presented = parse_certificate(endpoint.ServerCertificate or b"")
    if objection := credentials.trust.objection(presented, datetime.now(UTC)):
        raise PlantError(
            f"The server at {site.opcua.url} is not trusted: its certificate, with thumbprint"
            f" {thumbprint(presented)}, {objection}."
        )
    # Anyone can show a certificate. The channel is encrypted to it, which proves the key.
    client.application_uri = credentials.application.uri or ""
    await client.set_security(
        SecurityPolicyBasic256Sha256,
        CertProperties(credentials.application.certificate_der, "der"),
        CertProperties(credentials.application.key_bytes(), "der"),
        server_certificate=CertProperties(presented.public_bytes(Encoding.DER), "der"),
        mode=_MODE,
    )


def certificate_warning(site: Site, now: datetime) -> str | None:
    """Name the certificate that expires first, if that is soon or past."""
    found: list[tuple[x509.Certificate, str]] = []
    for key in ("certificate", "server_certificate", "user_certificate"):
        if path := getattr(site.opcua, key):
            try:
                found.append((read_certificate(site.resolve(path)), key))
            except InputError as error:
                return str(error)
    if not found:
        return None
    expiry, key = min((certificate.not_valid_after_utc, key) for certificate, key in found)
    if expiry - now > WARN_BEFORE:
        return None
    when = "expired" if expiry < now else "expires"
    remedy = "Replace it."
    if key == "certificate":
        remedy = "Run `mpcd certificate SITE --renew`, and have the server trust the new one."
    return f"opcua.{key} {when} on {expiry:%Y-%m-%d}. {remedy}"


def _unsafe(site: Site) -> str | None:
    settings = site.opcua
    knows_server = bool(settings.server_certificate or settings.trusted)
    if settings.certificate and not knows_server:
        return "say which server to trust, with server_certificate or trusted."
    if not settings.certificate:
        if knows_server or settings.user_certificate:
            return "security needs certificate and private_key. Run `mpcd certificate`."
        if not settings.on_loopback and not settings.allow_insecure:
            return (
                f"the connection to {settings.url} would be neither signed nor encrypted."
                " Run `mpcd certificate`, or set allow_insecure = true."
            )
    if settings.user is not None and secret(PASSWORD) is None:
        return (
            f"user '{settings.user}' has no password. Set MPCD_OPCUA_PASSWORD, or the systemd"
            f" credential {PASSWORD}."
        )
    return None


def _identity(site: Site, certificate: str | None, key: str | None) -> Identity | None:
    if not certificate or not key:
        return None
    # systemd can hand the service a key that only root may read.
    path = credential(site.resolve(key).name) or site.resolve(key)
    return read_identity(site.resolve(certificate), path, secret(KEY_PASSWORD))
