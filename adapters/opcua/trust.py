"""Decide whether a server's certificate is the right one."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from cryptography import x509
from cryptography.x509 import verification

from mpcd.errors import InputError
from mpcd.files import read_bytes
from mpcd_adapters.opcua.certificates import read_certificate

_SUFFIXES = (".der", ".pem", ".crt", ".cer", ".crl")


@dataclass(frozen=True)
class Trust:
    """One pinned certificate, or else trusted servers and authorities. Empty, it trusts none."""

    pinned: x509.Certificate | None = None
    trusted: tuple[x509.Certificate, ...] = ()
    revocations: tuple[x509.CertificateRevocationList, ...] = ()

    def objection(self, certificate: x509.Certificate, now: datetime) -> str | None:
        """Finish the sentence "The certificate ...", or return None if it is trusted."""
        if self.pinned is not None and certificate != self.pinned:
            return "is not opcua.server_certificate"
        first, last = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        if not first <= now <= last:
            return f"is valid only from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
        if self.pinned is not None:
            return None
        if certificate not in self.trusted and not self._vouched_for(certificate, now):
            return "is neither in opcua.trusted nor issued by an authority there"
        for crl in self.revocations:
            listed = crl.get_revoked_certificate_by_serial_number(certificate.serial_number)
            if crl.issuer == certificate.issuer and listed is not None:
                return "has been revoked"
        return None

    def _vouched_for(self, certificate: x509.Certificate, now: datetime) -> bool:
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
            policy.build_client_verifier().verify(certificate, [])
        except verification.VerificationError:
            return False
        return True


def read_trust(folder: Path) -> Trust:
    """Read the certificates, and the revocation lists (`.crl`), in a folder."""
    files = sorted(path for path in folder.glob("*") if path.suffix.lower() in _SUFFIXES)
    lists = [path for path in files if path.suffix.lower() == ".crl"]
    trusted = tuple(read_certificate(path) for path in files if path not in lists)
    if not trusted:
        remedy = "Put the server's certificate there, or its authority's."
        raise InputError(f"{folder}: no certificate in the folder opcua.trusted. {remedy}")
    return Trust(trusted=trusted, revocations=tuple(map(_read_revocations, lists)))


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
