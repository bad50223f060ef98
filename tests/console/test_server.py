import shutil
import ssl
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from mpcd.console import server
from mpcd.console.access.throttle import Throttle
from mpcd.errors import InputError, MpcdError
from mpcd.site.records import Console
from tests.support.samples import VILLAGE, site_at
from tests.support.scenes import serving

UNIT = Path(__file__).parents[2] / "systemd" / "mpcd-console@.service"


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.delenv("MPCD_CONSOLE_PASSWORD", raising=False)
    return site_at(tmp_path / "runs.sqlite")


def get(url, **options):
    return httpx.get(url, trust_env=False, timeout=60, **options)


class WouldListen(Exception):
    pass


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "[::]", "192.0.2.1", "localhost.example", "0"])
def test_it_listens_off_loopback_only_with_a_password(site, host, monkeypatch):
    def instead_of_listening(*address):
        raise WouldListen

    monkeypatch.setattr(server, "listen", instead_of_listening)
    monkeypatch.setenv("MPCD_CONSOLE_PASSWORD", "")
    with pytest.raises(InputError, match="needs a password"):
        server.serve(site, host, 0, print)
    with pytest.raises(InputError, match="needs a password"):
        server.serve(site.model_copy(update={"console": Console(host=host)}), None, 0, print)
    monkeypatch.setenv("MPCD_CONSOLE_PASSWORD", "sésame")
    with pytest.raises(WouldListen):
        server.serve(site, host, 0, print)


def test_a_password_guards_everything_but_liveness(site, monkeypatch):
    monkeypatch.setenv("MPCD_CONSOLE_PASSWORD", "sésame")
    with serving(site) as url:
        for path in ("/", "/metrics", "/api/v1/status", "/static/live.js", "/health/ready"):
            assert get(url + path).status_code == 401
            assert get(url + path, auth=("operator", "sésame")).status_code != 401
        for wrong in (("operator", "sesame"), ("other", "sésame"), ("operator", "")):
            assert get(url, auth=wrong).status_code == 401
        assert get(url, headers={"Authorization": b"Basic \xff"}).status_code == 401
        assert get(f"{url}/health/live").status_code == 200


def test_guessing_the_password_is_throttled_but_an_outdated_one_is_not(site, monkeypatch):
    monkeypatch.setenv("MPCD_CONSOLE_PASSWORD", "sésame")
    with serving(site) as url, httpx.Client(base_url=url, trust_env=False) as client:

        def codes(*passwords):
            return [client.get("/metrics", auth=("operator", one)).status_code for one in passwords]

        assert codes(*["outdated"] * 6, "sésame") == [*[401] * 6, 200]
        assert codes(*"abcde", "sésame") == [*[401] * 4, 429, 429]


def test_the_throttle_holds_back_one_client_for_a_minute():
    now = 0
    throttle = Throttle(lambda: now)
    assert [throttle.wait_s("a", guess, right=False) for guess in "123456"] == [0] * 5 + [60]
    assert throttle.wait_s("b", "right", right=True) == 0
    now = 60
    assert throttle.wait_s("a", "right", right=True) == 0


def test_without_a_password_it_answers_only_to_loopback_names(site):
    with serving(site) as url:
        for host, code in (("localhost:1", 200), ("[::1]:80", 200), ("elsewhere.example", 403)):
            assert get(url, headers={"Host": host}).status_code == code


def test_it_serves_https_from_a_certificate(site, tmp_path):
    pem = tmp_path / "console.pem"
    site = site.model_copy(update={"console": Console(certificate=str(pem))})
    with pytest.raises(InputError, match=r"console\.certificate"):
        server.configure(site, "127.0.0.1")
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=console")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + timedelta(1))
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    form = serialization.Encoding.PEM
    secret = key.private_bytes(
        form, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    pem.write_bytes(certificate.public_bytes(form) + secret)
    with serving(site) as url:
        assert url.startswith("https://")
        assert get(url, verify=ssl.create_default_context(cafile=pem)).status_code == 200


def test_the_command_prints_its_address_holds_its_port_and_stops_quietly(site):
    command = [sys.executable, "-m", "mpcd", "console", VILLAGE, "--port", "0"]
    command += ["--set", f"log.url={site.log.url}"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as console:
        try:
            url = console.stdout.readline().removeprefix("Console at ").strip()
            assert url.startswith("http://127.0.0.1:")
            assert "No runs yet" in get(url).text
            with pytest.raises(MpcdError, match="in use"):
                server.listen("127.0.0.1", httpx.URL(url).port)
        finally:
            console.terminate()
        assert console.communicate() == ("", "")


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_the_unit_is_valid_and_hardened(tmp_path):
    unit = tmp_path / "mpcd-console@town.service"
    unit.write_text(UNIT.read_text().replace("/opt/mpcd/current/bin/mpcd", sys.executable))

    def analyse(*arguments):
        return subprocess.run(["systemd-analyze", *arguments, unit], capture_output=True, text=True)

    verified = analyse("verify", "--recursive-errors=no")
    assert (verified.returncode, verified.stderr) == (0, "")
    assert analyse("security", "--offline=true", "--threshold=20").returncode == 0
