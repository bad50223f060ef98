"""Decide whether a server's certificate is the right one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.x509 import verification
from cryptography.x509.oid import ExtendedKeyUsageOID

from mpcd.errors import InputError
from mpcd.files import read_bytes
from mpcd_adapters.opcua.certificates import names, read_certificates

_CERTIFICATES = (".der", ".pem", ".crt", ".cer")
_LISTS = (".crl",)
_FOR_SERVERS = {ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE}


@dataclass(frozen=True)
class Trust:
    """One pinned certificate, or else trusted servers and authorities. Empty, it trusts none."""

    pinned: x509.Certificate | None = None
    trusted: tuple[x509.Certificate, ...] = ()
    revocations: tuple[x509.CertificateRevocationList, ...] = ()
    uris: tuple[str, ...] = ()
    """The applications that an authority may vouch for; if none, the server's host."""

    def objection(self, chain: Sequence[x509.Certificate], host: str, now: datetime) -> str | None:
        """Finish the sentence "The certificate ...", or return None if it is trusted.

        `chain` is what the server at `host` presents, with its own certificate first.
        """
        certificate, *issuers = chain
        if self.pinned is not None and certificate != self.pinned:
            return "is not opcua.server_certificate"
        first, last = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        if not first <= now <= last:
            return f"is valid only from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
        if self.pinned is not None:
            return None
        # One that the engineer put in the folder is the right one, whatever it is named.
        if certificate not in self.trusted:
            if not self._vouched_for(certificate, issuers, now):
                return "is neither in opcua.trusted nor issued by an authority there"
            if objection := self._for_another(certificate, host):
                return objection
        if self._is_revoked(certificate):
            return "has been revoked"
        for issuer in _ancestors(certificate, (*self.trusted, *issuers)):
            if self._is_revoked(issuer):
                return f"is issued under {issuer.subject.rfc4514_string()}, which has been revoked"
        return None

    def _vouched_for(
        self, certificate: x509.Certificate, issuers: list[x509.Certificate], now: datetime
    ) -> bool:
        if not self.trusted:
            return False
        # The default policies are the web's, which application certificates do not follow.
        anything = verification.ExtensionPolicy.permit_all()
        authority = anything.require_present(
            x509.BasicConstraints, verification.Criticality.AGNOSTIC, _require_authority
        )
        policy = verification.PolicyBuilder().store(verification.Store(list(self.trusted)))
        policy = policy.time(now).extension_policies(ca_policy=authority, ee_policy=anything)
        try:
            policy.build_client_verifier().verify(certificate, issuers)
        except verification.VerificationError:
            return False
        return True

    def _for_another(self, certificate: x509.Certificate, host: str) -> str | None:
        """An authority signs for many machines, and for clients as well as servers."""
        for extension in certificate.extensions:
            usage = extension.value
            if isinstance(usage, x509.ExtendedKeyUsage) and _FOR_SERVERS.isdisjoint(usage):
                return "is not for a server"
        uris = names(certificate, x509.UniformResourceIdentifier)
        application = ", ".join(uris) or "no URI"
        if self.uris:
            is_listed = any(uri in self.uris for uri in uris)
            return None if is_listed else f"has {application}, which is not in opcua.server_uris"
        hosts = names(certificate, x509.DNSName, x509.IPAddress)
        if _canonical(host) in map(_canonical, hosts):
            return None
        return (
            f"is for {', '.join(hosts) or 'no host'}, not {host}. If it is the right server,"
            f" connect by its name, or put its URI ({application}) in opcua.server_uris"
        )

    def _is_revoked(self, certificate: x509.Certificate) -> bool:
        return any(
            crl.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None
            for crl in self.revocations
            if crl.issuer == certificate.issuer
        )


def read_trust(folder: Path, uris: tuple[str, ...] = ()) -> Trust:
    """Read the certificates, and the revocation lists (`.crl`), in a folder."""
    trusted = [one for path in _files(folder, _CERTIFICATES) for one in read_certificates(path)]
    if not trusted:
        remedy = "Put the server's certificate there, or its authority's."
        raise InputError(f"{folder}: no certificate in the folder opcua.trusted. {remedy}")
    lists = tuple(map(_read_revocations, _files(folder, _LISTS)))
    return Trust(trusted=tuple(trusted), revocations=lists, uris=uris)


@dataclass(frozen=True)
class Expiry:
    what: str
    """The key or the file, as a message names it."""
    ends: datetime
    issued: datetime | None = None
    """Given for a revocation list, whose life may be only days."""


def expiries(folder: Path) -> list[Expiry]:
    """List when each certificate and revocation list runs out, unless a later one replaces it."""
    found = [
        (
            (one.subject, *names(one, x509.UniformResourceIdentifier)),
            Expiry(f"The certificate {path}", one.not_valid_after_utc),
        )
        for path in _files(folder, _CERTIFICATES)
        for one in read_certificates(path)
    ]
    for path in _files(folder, _LISTS):
        crl = _read_revocations(path)
        if crl.next_update_utc:
            what = f"The revocation list {path}"
            found.append(((crl.issuer, ""), Expiry(what, crl.next_update_utc, crl.last_update_utc)))
    return list(dict(sorted(found, key=lambda entry: entry[1].ends)).values())


def _files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    return sorted(path for path in folder.glob("*") if path.suffix.lower() in suffixes)


def _ancestors(
    certificate: x509.Certificate, known: Sequence[x509.Certificate]
) -> list[x509.Certificate]:
    """List every issuer above a certificate, even above the one that is trusted."""
    found = [certificate]
    for child in found:
        for candidate in known:
            with suppress(ValueError, TypeError, InvalidSignature):
                child.verify_directly_issued_by(candidate)
                found += [candidate] * (candidate not in found)
    return found[1:]


def _canonical(host: str) -> str:
    try:
        return str(ip_address(host))
    except ValueError:
        return host.lower().rstrip(".")


def _read_revocations(path: Path) -> x509.CertificateRevocationList:
    raw = read_bytes(path, "revocation list")
    try:
        return x509.load_pem_x509_crl(raw) if b"-----BEGIN" in raw else x509.load_der_x509_crl(raw)
    except ValueError:
        raise InputError(f"{path}: not a revocation list. Export it as DER or PEM.") from None


def _require_authority(
    policy: verification.Policy, certificate: x509.Certificate, limits: x509.BasicConstraints
) -> None:
    if not limits.ca:
        raise ValueError("the issuer is not an authority")
