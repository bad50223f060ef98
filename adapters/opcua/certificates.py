"""Make and read certificates and their keys."""

import os
import socket
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from mpcd.errors import InputError
from mpcd.files import read_bytes

Encoding = serialization.Encoding

_PEM = b"-----BEGIN"
_DER_SEQUENCE = b"\x30\x82"  # followed by its length, in two bytes
_LONGEST_NAME = 64


@dataclass(frozen=True)
class Identity:
    """A certificate and its private key."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey = field(repr=False)
    issuers: tuple[x509.Certificate, ...] = ()
    """The authorities that its file holds after it."""

    @property
    def uri(self) -> str | None:
        """The application URI, which a peer compares with the one that a session gives."""
        return next(iter(names(self.certificate, x509.UniformResourceIdentifier)), None)

    @property
    def certificate_der(self) -> bytes:
        return self.certificate.public_bytes(Encoding.DER)

    def key_bytes(self, encoding: Encoding = Encoding.DER, password: str | None = None) -> bytes:
        lock: serialization.KeySerializationEncryption = serialization.NoEncryption()
        if password:
            lock = serialization.BestAvailableEncryption(password.encode())
        return self.key.private_bytes(encoding, serialization.PrivateFormat.PKCS8, lock)


def new_identity(name: str, days: int, key: rsa.RSAPrivateKey | None = None) -> Identity:
    """Make a self-signed application certificate, with the extensions that OPC UA asks for."""
    key = key or rsa.generate_private_key(public_exponent=65537, key_size=2048)
    host = socket.gethostname()
    common_name = f"mpcd {name}".encode()[:_LONGEST_NAME].decode(errors="ignore")
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, common_name),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "mpcd"),
        ]
    )
    uri = x509.UniformResourceIdentifier(f"urn:{host}:mpcd:{quote(name, safe='')}")
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        issuer_name=subject,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
    )
    # A day early, for a server whose clock is behind.
    builder = builder.not_valid_before(now - timedelta(days=1))
    builder = builder.not_valid_after(now + timedelta(days=days))
    for extension in (
        x509.SubjectAlternativeName([uri, x509.DNSName(host)]),
        x509.BasicConstraints(ca=False, path_length=None),
        usage,
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]),
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()),
    ):
        builder = builder.add_extension(extension, critical=False)
    return Identity(builder.sign(key, hashes.SHA256()), key)


def save_certificate(certificate: x509.Certificate, path: Path) -> None:
    """Write PEM or DER, by the suffix. A certificate that is there is kept as `.old`."""
    if path.exists():
        _replace(path.with_name(f"{path.name}.old"), read_bytes(path, "certificate"), 0o644)
    encoding = Encoding.PEM if path.suffix.lower() == ".pem" else Encoding.DER
    _replace(path, certificate.public_bytes(encoding), 0o644)


def save_key(identity: Identity, path: Path, password: str | None = None) -> None:
    _replace(path, identity.key_bytes(Encoding.PEM, password), 0o600)


def read_certificate(path: Path) -> x509.Certificate:
    return read_certificates(path)[0]


def read_certificates(path: Path) -> list[x509.Certificate]:
    raw = read_bytes(path, "certificate")
    try:
        return parse_chain(raw)
    except ValueError:
        raise InputError(f"{path}: not a certificate. Export it as DER or PEM.") from None


def parse_chain(raw: bytes) -> list[x509.Certificate]:
    """Parse one certificate or more, as PEM or as DER laid end to end (Part 6, 6.2.6)."""
    if _PEM in raw:
        return x509.load_pem_x509_certificates(raw)
    chain: list[x509.Certificate] = []
    while raw.startswith(_DER_SEQUENCE) or not chain:
        end = 4 + int.from_bytes(raw[2:4])
        chain.append(x509.load_der_x509_certificate(raw[:end]))
        raw = raw[end:]
    return chain


def read_key(path: Path, password: str | None) -> rsa.RSAPrivateKey:
    raw = read_bytes(path, "private key")
    load = serialization.load_pem_private_key if _PEM in raw else serialization.load_der_private_key
    try:
        try:
            key = load(raw, None)
        except TypeError:  # It is encrypted.
            key = load(raw, (password or "").encode())
    except (TypeError, ValueError):
        remedy = "Use PEM or DER, with any password in MPCD_OPCUA_KEY_PASSWORD."
        raise InputError(f"{path}: cannot read the private key. {remedy}") from None
    if not isinstance(key, rsa.RSAPrivateKey):
        raise InputError(f"{path}: OPC UA needs an RSA key. Run `mpcd certificate`.")
    return key


def read_identity(certificate: Path, key: Path, password: str | None = None) -> Identity:
    own, *issuers = read_certificates(certificate)
    identity = Identity(own, read_key(key, password), tuple(issuers))
    if identity.certificate.public_key() != identity.key.public_key():
        raise InputError(f"{key}: this is not the key of {certificate}. Use a matching pair.")
    return identity


def names(certificate: x509.Certificate, *kinds: type[x509.GeneralName]) -> list[str]:
    """List the alternative names of these kinds."""
    return [
        str(name.value)
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for name in extension.value
        if isinstance(name, kinds)
    ]


def thumbprint(certificate: x509.Certificate) -> str:
    """Return the SHA-1 digest by which OPC UA servers list certificates."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def _replace(path: Path, content: bytes, mode: int) -> None:
    """Write a file in one move, and never with wider permissions than `mode`."""
    draft = path.parent / f".{path.name}.{os.getpid()}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.touch(mode, exist_ok=False)
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}. Choose another path.") from None
