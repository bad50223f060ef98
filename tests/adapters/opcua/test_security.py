"""Signed and encrypted sessions with the simulated plant."""

import asyncio
import shutil
import socket
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import ExtendedKeyUsageOID

from mpcd.control.ports import PlantError
from mpcd.errors import InputError
from mpcd_adapters.opcua.certificates import Encoding, Identity, save_certificate, save_key
from mpcd_adapters.opcua.security import Credentials, certificate_warning, load_credentials
from mpcd_adapters.opcua.trust import Trust, read_trust
from tests.support.kit import asynchronous, at, connected, run_cycles, served, village

NOW = datetime.now(UTC)
DAY = timedelta(days=1)
HOST = socket.gethostname()


def secure(pki, *overrides, own="client", server="server"):
    settings = [f"opcua.certificate={pki}/{own}.der", f"opcua.private_key={pki}/{own}.key"]
    if server:
        settings.append(f"opcua.server_certificate={pki}/{server}.der")
    return village(*settings, *overrides)


async def quality_through(site, server):
    async with connected(at(site, server.url)) as plant:
        return (await plant.read(["heartbeat"]))["heartbeat"].quality


def issued(subject, issuer_name, issuer, *, authority=False, host=None, usage=None, days=1):
    """Give `subject` a certificate that is signed by `issuer`."""
    name = x509.Name.from_rfc4514_string
    builder = x509.CertificateBuilder(
        name(issuer_name),
        name(issuer_name) if subject is issuer else subject.certificate.subject,
        subject.key.public_key(),
        x509.random_serial_number(),
        NOW - DAY,
        NOW + days * DAY,
    ).add_extension(x509.BasicConstraints(authority, None), critical=True)
    names = subject.certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    hosts = [x509.IPAddress(ip_address(host))] if host else []
    builder = builder.add_extension(x509.SubjectAlternativeName([*names.value, *hosts]), False)
    if usage:
        builder = builder.add_extension(x509.ExtendedKeyUsage([usage]), critical=False)
    return Identity(builder.sign(issuer.key, hashes.SHA256()), subject.key)


def revoke(path, authority, *identities, since=NOW, until=NOW + DAY):
    crl = x509.CertificateRevocationListBuilder(authority.certificate.subject, since, until)
    for identity in identities:
        entry = x509.RevokedCertificateBuilder(identity.certificate.serial_number, NOW)
        crl = crl.add_revoked_certificate(entry.build())
    path.write_bytes(crl.sign(authority.key, hashes.SHA256()).public_bytes(Encoding.DER))


@asynchronous
async def test_whole_cycles_run_signed_and_encrypted(pki, identities, monkeypatch):
    monkeypatch.setenv("MPCD_OPCUA_PASSWORD", "pässword")
    site = secure(pki, "opcua.user=mpcd")
    options = {"identity": identities["server"], "client": load_credentials(site)}
    async with served(site, **options) as (server, site):
        runs = await run_cycles(site, server.plant.clock, pki)
    assert [(run.outcome, run.handover.acknowledged) for run in runs] == [("ok", True)] * 2
    taken, planned = server.plant.plc.accepted[-1], runs[-1].plan.schedule
    assert taken.pressure_m["V1"] == pytest.approx(planned.pressure_m["V1"], abs=1e-3)
    assert "pässword" not in repr(runs) + repr(options)


@asynchronous
async def test_only_the_right_server_client_and_password_get_a_session(
    pki, identities, monkeypatch
):
    monkeypatch.setenv("MPCD_OPCUA_PASSWORD", "right")
    login = "opcua.user=mpcd"
    site = secure(pki, login)
    options = {"identity": identities["server"], "client": load_credentials(site)}
    async with served(site, **options) as (server, _):
        assert await quality_through(site, server) == "Good"
        with pytest.raises(PlantError, match=r"not trusted.* is not opcua.server_certificate"):
            await quality_through(secure(pki, login, server="stranger"), server)
        with pytest.raises(PlantError, match="BadUserAccessDenied"):
            await quality_through(secure(pki, login, own="stranger"), server)
        with pytest.raises(PlantError, match=r"mpcd certificate|agree on security"):
            await quality_through(village(), server)
        monkeypatch.setenv("MPCD_OPCUA_PASSWORD", "wrong")
        with pytest.raises(PlantError, match=r"Check opcua\.user"):
            await quality_through(site, server)


@asynchronous
async def test_a_secure_site_never_falls_back_to_no_security(pki):
    async with served(village()) as (server, _):
        with pytest.raises(PlantError, match="no endpoint with Basic256Sha256"):
            await quality_through(secure(pki), server)


@asynchronous
async def test_a_server_with_the_right_certificate_but_not_its_key_gets_no_session(pki, identities):
    mismatched = Identity(identities["server"].certificate, identities["stranger"].key)
    async with served(village(), identity=mismatched) as (server, _):
        with pytest.raises(PlantError):
            await quality_through(secure(pki, "opcua.timeout_s=1"), server)


@asynchronous
async def test_a_certificate_can_be_the_login(pki, identities):
    login = (f"opcua.user_certificate={pki}/user.der", f"opcua.user_private_key={pki}/user.key")
    options = {"identity": identities["server"], "client": Credentials(user=identities["user"])}
    async with served(village(), **options) as (server, _):
        assert await quality_through(secure(pki, *login), server) == "Good"
        with pytest.raises(PlantError, match="BadUserAccessDenied"):
            await quality_through(secure(pki), server)


@asynchronous
async def test_an_authority_vouches_for_a_server_until_it_revokes_it(pki, identities):
    authority = issued(identities["user"], "CN=Works", identities["user"], authority=True)
    identity = issued(identities["server"], "CN=Works", authority)
    site = secure(
        pki, f"opcua.trusted={pki}/trusted", f'opcua.server_uris=["{identity.uri}"]', server=None
    )
    save_certificate(identities["stranger"].certificate, pki / "trusted/other.der")
    async with served(village(), identity=identity) as (server, _):
        with pytest.raises(PlantError, match=r"neither in opcua\.trusted"):
            await quality_through(site, server)
        save_certificate(authority.certificate, pki / "trusted/works.pem")
        assert await quality_through(site, server) == "Good"

        revoke(pki / "trusted/works.crl", authority, identity)
        with pytest.raises(PlantError, match="revoked"):
            await quality_through(site, server)


@asynchronous
async def test_a_chain_is_trusted_through_its_intermediate_until_that_is_revoked(pki, identities):
    root = issued(identities["user"], "CN=Works", identities["user"], authority=True)
    middle = issued(identities["stranger"], "CN=Works", root, authority=True)
    name = middle.certificate.subject.rfc4514_string()
    own = issued(identities["server"], name, middle, host="127.0.0.1")
    site = secure(pki, f"opcua.trusted={pki}/trusted", server=None)
    save_certificate(root.certificate, pki / "trusted/works.der")
    async with served(village(), identity=replace(own, issuers=(middle.certificate,))) as (it, _):
        assert await quality_through(site, it) == "Good"
        revoke(pki / "trusted/works.crl", root, middle)
        with pytest.raises(PlantError, match=r"issued under .*stranger, which has been revoked"):
            await quality_through(site, it)


@pytest.mark.parametrize(
    ("made", "uris", "message"),
    [
        ({"host": "127.0.0.2"}, "[]", r"is for .*127\.0\.0\.2, not 127\.0\.0\.1"),
        ({"host": "127.0.0.1"}, '["urn:scada"]', r"not in opcua\.server_uris"),
        ({"host": "127.0.0.1", "usage": ExtendedKeyUsageOID.CLIENT_AUTH}, "[]", "not for a server"),
    ],
)
@asynchronous
async def test_an_authoritys_certificate_for_another_is_refused(
    pki, identities, made, uris, message
):
    root = issued(identities["user"], "CN=Works", identities["user"], authority=True)
    site = secure(pki, f"opcua.trusted={pki}/trusted", f"opcua.server_uris={uris}", server=None)
    save_certificate(root.certificate, pki / "trusted/works.der")
    identity = issued(identities["server"], "CN=Works", root, **made)
    async with served(village(), identity=identity) as (server, _):
        with pytest.raises(PlantError, match=message):
            await quality_through(site, server)


@pytest.mark.parametrize(
    ("offered", "chosen"),
    [
        (["Aes128Sha256RsaOaep"], "Aes128Sha256RsaOaep"),
        (["Aes128Sha256RsaOaep", "Basic256Sha256", "Aes256Sha256RsaPss"], "Aes256Sha256RsaPss"),
    ],
)
@asynchronous
async def test_the_strongest_policy_that_is_offered_is_used(pki, identities, offered, chosen):
    site = secure(pki, f"simulation.habits.policies={offered}")
    async with served(site, identity=identities["server"]) as (_, site), connected(site) as plant:
        assert await plant.write({"alarm": True}) == {"alarm": "Good"}
        assert await plant.call(lambda session: asyncio.sleep(0, session.policy)) == chosen


def test_trust_is_not_won_by_an_issuers_name_or_from_a_certificate_that_is_no_authority(identities):
    user, server = identities["user"], identities["server"]
    authority, plain = (
        issued(user, "CN=Works", user, authority=is_one) for is_one in (True, False)
    )
    genuine = issued(server, "CN=Works", user).certificate
    lookalike = issued(server, "CN=Works", identities["stranger"]).certificate
    assert Trust(trusted=(authority.certificate,)).objection([genuine], HOST, NOW) is None
    assert Trust(trusted=(authority.certificate,)).objection([lookalike], HOST, NOW)
    assert Trust(trusted=(plain.certificate,)).objection([genuine], HOST, NOW)
    assert Trust().objection([genuine], HOST, NOW)


def test_a_self_signed_certificate_is_trusted_in_the_folder_until_it_expires(pki, identities):
    certificate = identities["server"].certificate
    for trust in (read_trust(pki), Trust(pinned=certificate)):
        assert trust.objection([certificate], "any", NOW + DAY) is None
        assert "valid only" in trust.objection([certificate], "any", NOW + 400 * DAY)


def test_no_security_off_loopback_must_be_asked_for():
    remote = "opcua.url=opc.tcp://scada.invalid:4840"  # Nothing here connects.
    with pytest.raises(InputError, match="allow_insecure"):
        load_credentials(village(remote))
    assert load_credentials(village(remote, "opcua.allow_insecure=true")) == Credentials()


@pytest.mark.parametrize(
    ("server", "setting", "message"),
    [
        (None, "name=x", "which server to trust"),
        (None, "opcua.trusted={pki}/empty", "no certificate in the folder"),
        ("sever", "name=x", "Did you mean 'server.der'"),
        ("server", "opcua.user=mpcd", "MPCD_OPCUA_PASSWORD"),
        ("server", "opcua.private_key={pki}/stranger.key", "not the key of"),
        ("server", "opcua.private_key={pki}/client.der", "cannot read the private key"),
        ("server", "opcua.certificate={pki}/client.key", "not a certificate"),
    ],
)
def test_incomplete_security_is_refused_with_a_remedy(pki, server, setting, message):
    with pytest.raises(InputError, match=message):
        load_credentials(secure(pki, setting.format(pki=pki), server=server))


def test_systemd_credentials_supply_the_password_and_an_encrypted_key(pki, identities, monkeypatch):
    folder = pki / "credentials"
    save_key(identities["client"], folder / "client.key", "unlock")
    shutil.copy(pki / "stranger.key", pki / "client.key")
    (folder / "opcua-password").write_text("sesame\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(folder))
    site = secure(pki, "opcua.user=mpcd")
    with pytest.raises(InputError, match="MPCD_OPCUA_KEY_PASSWORD"):
        load_credentials(site)
    (folder / "opcua-key-password").write_text("unlock")
    assert load_credentials(site).password == "sesame"


def test_expiry_is_announced_two_months_ahead(pki):
    site = secure(pki)
    assert certificate_warning(village(), NOW) is None
    assert certificate_warning(site, NOW + 300 * DAY) is None
    assert "expires on" in certificate_warning(site, NOW + 310 * DAY)
    assert "expired on" in certificate_warning(site, NOW + 370 * DAY)


def test_a_trusted_certificate_is_announced_until_its_successor_is_there(pki, identities):
    site, user = secure(pki, f"opcua.trusted={pki}/trusted", server=None), identities["user"]
    old, new = (issued(user, "CN=Works", user, authority=True, days=days) for days in (100, 900))
    save_certificate(old.certificate, pki / "trusted/works.der")
    assert certificate_warning(site, NOW) is None
    assert "trusted/works.der expires on" in certificate_warning(site, NOW + 50 * DAY)
    save_certificate(new.certificate, pki / "trusted/next.der")
    assert certificate_warning(site, NOW + 50 * DAY) is None


def test_a_weekly_revocation_list_is_announced_only_in_its_last_days(pki, identities):
    site, user = secure(pki, f"opcua.trusted={pki}/trusted", server=None), identities["user"]
    root = issued(user, "CN=Works", user, authority=True, days=900)
    save_certificate(root.certificate, pki / "trusted/works.der")
    revoke(pki / "trusted/works.crl", root, until=NOW + 7 * DAY)
    assert certificate_warning(site, NOW + 5 * DAY) is None
    assert "works.crl expires on" in certificate_warning(site, NOW + 6 * DAY)
    assert "works.crl expired on" in certificate_warning(site, NOW + 8 * DAY)


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes256Sha256RsaPss"])
@asynchronous
async def test_a_server_that_lists_its_endpoints_only_securely_is_reached_if_pinned(
    pki, identities, policy
):
    habits = ("simulation.habits.secure_discovery=true", f"simulation.habits.policies=['{policy}']")
    site = secure(pki, "opcua.timeout_s=2", *habits)
    async with served(site, identity=identities["server"]) as (server, _):
        assert await quality_through(site, server) == "Good"
        (pki / "trusted").mkdir()
        shutil.copy(pki / "server.der", pki / "trusted")
        unpinned = secure(pki, f"opcua.trusted={pki}/trusted", server=None)
        with pytest.raises(PlantError, match=r"set opcua\.server_certificate"):
            await quality_through(unpinned, server)
        with pytest.raises(PlantError, match="is its present one"):
            await quality_through(secure(pki, "opcua.timeout_s=0.5", server="stranger"), server)
