"""Who mpcd is to the server, and which server it will talk to."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties
from cryptography import x509

from mpcd.control.ports import PlantError
from mpcd.errors import InputError
from mpcd.secrets import credential, secret
from mpcd.site.plant import is_loopback
from mpcd.site.schema import Site
from mpcd_adapters.opcua.certificates import (
    Encoding,
    Identity,
    parse_chain,
    read_certificate,
    read_identity,
    thumbprint,
)
from mpcd_adapters.opcua.channel import list_endpoints
from mpcd_adapters.opcua.trust import Expiry, Trust, expiries, read_trust

WARN_BEFORE = timedelta(days=60)
PASSWORD = "opcua-password"
KEY_PASSWORD = "opcua-key-password"

_MODE = ua.MessageSecurityMode.SignAndEncrypt
POLICIES: dict[str, type[security_policies.SecurityPolicy]] = {
    "Aes256Sha256RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128Sha256RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
}
"""Strongest first. The policies that OPC UA has deprecated are never used."""
_discovery_policies: dict[str, str | None] = {}
"""By URL, the policy that last served to list endpoints. A refusal may cost a whole timeout."""
_WARNED_SHARE = 0.25  # of a list's life: one that is issued weekly must not warn all the time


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
        trust = read_trust(site.resolve(settings.trusted), settings.server_uris)
    user = _identity(site, settings.user_certificate, settings.user_private_key)
    return Credentials(application, trust, user, secret(PASSWORD) if settings.user else None)


async def secure(client: Client, site: Site, credentials: Credentials) -> str | None:
    """Prepare a client to connect, and name its policy; raise `PlantError` for a wrong server."""
    if credentials.user:
        client.user_certificate = credentials.user.certificate
        client.user_private_key = credentials.user.key
    if not credentials.application or not credentials.trust:
        return None
    url = client.server_url
    endpoints = await _discover(client, credentials.application, credentials.trust)
    offered = {e.SecurityPolicyUri: e for e in endpoints if e.SecurityMode == _MODE}
    policy = next((name for name, kind in POLICIES.items() if kind.URI in offered), None)
    if policy is None:
        raise PlantError(
            f"The server at {url.geturl()} has no endpoint with Basic256Sha256, Aes128Sha256RsaOaep"
            " or Aes256Sha256RsaPss, and SignAndEncrypt. Turn one on there."
        )
    presented, *_ = chain = parse_chain(offered[POLICIES[policy].URI].ServerCertificate or b"")
    if objection := credentials.trust.objection(chain, url.hostname or "", datetime.now(UTC)):
        raise PlantError(
            f"The server at {url.geturl()} is not trusted: its certificate, with thumbprint"
            f" {thumbprint(presented)}, {objection}."
        )
    # Anyone can show a certificate. The channel is encrypted to it, which proves the key.
    await _encrypt(client, policy, credentials.application, presented)
    return policy


async def _discover(client: Client, own: Identity, trust: Trust) -> list[ua.EndpointDescription]:
    """List the endpoints with security off, or else over a channel to the pinned certificate."""
    url = client.server_url.geturl()
    first = _discovery_policies.pop(url, None) if trust.pinned else None
    for policy in dict.fromkeys((first, None, *(POLICIES if trust.pinned else ()))):
        if policy and trust.pinned:
            await _encrypt(client, policy, own, trust.pinned)
        else:
            client.security_policy = security_policies.SecurityPolicyNone()  # type: ignore[no-untyped-call]
            client.uaclient.set_security(client.security_policy)
        if endpoints := await list_endpoints(client):
            _discovery_policies[url] = policy
            return endpoints
    refusal = f"The server at {url} does not list its endpoints with security off"
    if trust.pinned is None:
        raise PlantError(f"{refusal}. Export its certificate, and set opcua.server_certificate.")
    raise PlantError(
        f"{refusal}, nor over a secure channel. Have the server trust opcua.certificate, and check"
        " that opcua.server_certificate is its present one."
    )


async def _encrypt(client: Client, policy: str, own: Identity, server: x509.Certificate) -> None:
    client.application_uri = own.uri or ""
    await client.set_security(
        POLICIES[policy],
        CertProperties(own.certificate_der, "der"),
        CertProperties(own.key_bytes(), "der"),
        server_certificate=CertProperties(server.public_bytes(Encoding.DER), "der"),
        mode=_MODE,
    )


def certificate_warning(site: Site, now: datetime) -> str | None:
    """Name the certificate or revocation list that expires first, if that is soon or past."""
    try:
        due = [expiry for expiry in _expiries(site) if _is_due(expiry, now)]
    except InputError as error:
        return str(error)
    if not due:
        return None
    first = min(due, key=lambda expiry: expiry.ends)
    when = "expired" if first.ends < now else "expires"
    remedy = "Replace it."
    if first.what == "opcua.certificate":
        remedy = "Run `mpcd certificate SITE --renew`, and have the server trust the new one."
    return f"{first.what} {when} on {first.ends:%Y-%m-%d}. {remedy}"


def _expiries(site: Site) -> list[Expiry]:
    found = expiries(site.resolve(site.opcua.trusted)) if site.opcua.trusted else []
    for key in ("certificate", "server_certificate", "user_certificate"):
        if path := getattr(site.opcua, key):
            one = read_certificate(site.resolve(path))
            found.append(Expiry(f"opcua.{key}", one.not_valid_after_utc))
    return found


def _is_due(expiry: Expiry, now: datetime) -> bool:
    life = expiry.ends - expiry.issued if expiry.issued else None
    return expiry.ends - now <= (min(WARN_BEFORE, _WARNED_SHARE * life) if life else WARN_BEFORE)


def _unsafe(site: Site) -> str | None:
    settings = site.opcua
    knows_server = bool(settings.server_certificate or settings.trusted)
    if settings.certificate and not knows_server:
        return "say which server to trust, with server_certificate or trusted."
    if not settings.certificate:
        if knows_server or settings.user_certificate:
            return "security needs certificate and private_key. Run `mpcd certificate`."
        remote = [url for url in settings.urls if not is_loopback(url)]
        if remote and not settings.allow_insecure:
            return (
                f"the connection to {remote[0]} would be neither signed nor encrypted."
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
