"""The unit under systemd's own checks, and the installer under a prefix."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

TOP = Path(__file__).parents[2]
UNIT = TOP / "systemd" / "mpcd@.service"

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="no systemd-analyze")


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options)


@needs_systemd
def test_systemd_finds_nothing_wrong_with_the_unit(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/mpcd/current", sys.prefix))
    done = run("systemd-analyze", "verify", "--recursive-errors=no", tmp_path / "mpcd@town.service")
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


@needs_systemd
def test_the_unit_scores_at_most_2_for_exposure():
    done = run("systemd-analyze", "security", "--offline=true", "--threshold=20", UNIT)
    assert done.returncode == 0, done.stdout + done.stderr


# The installer's decisions are tested on stand-ins for systemctl and for mpcd's wheel, in which
# the version's name says how that release behaves.
SYSTEMCTL = """#!/bin/sh
version=$("$PREFIX/opt/mpcd/current/bin/mpcd" --version 2>/dev/null)
case $1 in
list-units) [ -z "$version" ] || echo "mpcd@town.service loaded active running" ;;
restart) echo "$version" >"$PREFIX/running" ;;
show) grep -qs planless "$PREFIX/running" && echo "failed: no plan" || echo "ok: a plan" ;;
esac
"""
PROGRAM = """#!/bin/sh
[ "$1" != --version ] || exec echo "mpcd {0}"
[ {0} != broken ]
"""


PLOTLY = ("__init__.py", "package_data/plotly.min.js", "graph_objs/bar.py")


def plotly_files(prefix):
    (folder,) = (prefix / "opt/mpcd/current").glob("lib/*/site-packages/plotly")
    return tuple(name for name in PLOTLY if (folder / name).exists())


def bundle(folder, version, size="full"):
    for name in ("deploy", "systemd"):
        shutil.copytree(TOP / name, folder / name)
    for name in ("config", "docs", "wheels"):
        (folder / name).mkdir()
    program = zipfile.ZipInfo("mpcd-1.data/scripts/mpcd")
    program.external_attr = 0o100755 << 16
    with zipfile.ZipFile(folder / "wheels" / "mpcd-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr(program, PROGRAM.format(version))
        for name in PLOTLY:
            wheel.writestr(f"plotly/{name}", "")
        wheel.writestr("mpcd-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: mpcd\nVersion: 1")
        wheel.writestr("mpcd-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr("mpcd-1.dist-info/RECORD", "")
    (folder / "SIZE").write_text(size)
    seal = ". deploy/common.sh && platform >PLATFORM && sha256sum wheels/* >SHA256SUMS"
    run("sh", "-c", seal, cwd=folder, check=True)
    return folder


def test_the_installer_upgrades_and_goes_back_when_a_release_fails(tmp_path):
    prefix, systemctl = tmp_path / "root", tmp_path / "systemctl"
    systemctl.write_text(SYSTEMCTL)
    systemctl.chmod(0o755)
    given = {"PREFIX": str(prefix), "SYSTEMCTL": str(systemctl), "PYTHON": sys.executable}

    def install(source, *options):
        command = (source / "deploy" / "install.sh", "--prefix", prefix, *options)
        done = run(*command, env={**os.environ, **given})
        version = run(prefix / "usr/local/bin/mpcd", "--version").stdout.split()[-1]
        return done.returncode, version, done.stderr

    first = bundle(tmp_path / "first", "first")
    assert install(first) == (0, "first", "")
    unit = (prefix / "etc/systemd/system" / UNIT.name).read_text()
    assert f"ExecStart={prefix}/opt/mpcd/current/bin/mpcd run {prefix}/etc/mpcd/%i.toml" in unit
    assert plotly_files(prefix) == PLOTLY
    assert "this bundle is full" in install(first, "--lean")[2]
    assert install(bundle(tmp_path / "second", "second", "lean")) == (0, "second", "")
    assert plotly_files(prefix) == PLOTLY[:2]

    for version, words in (("broken", "Nothing was changed"), ("planless", "Going back")):
        code, left, message = install(bundle(tmp_path / version, version))
        assert (code, left, words in message) == (1, "second", True)
        assert (prefix / "running").read_text() == "mpcd second\n"
        assert len(list((prefix / "opt/mpcd/releases").iterdir())) == 2

    assert install(first, "--rollback") == (0, "first", "")
    assert (prefix / "running").read_text() == "mpcd first\n"

    next((first / "wheels").iterdir()).write_text("cut short")
    assert "the bundle is damaged" in install(first)[2]


@pytest.mark.parametrize(("size", "extras"), [("lean", ""), ("full", "[studies]")])
def test_only_a_full_install_has_the_extra(size, extras):
    script = '. "$top/deploy/common.sh" && extras'
    assert run("sh", "-c", script, env={"top": TOP, "size": size}).stdout.strip() == extras


def test_a_command_that_lacks_a_package_says_how_to_get_it():
    lean = """if True:
        import sys, runpy
        sys.modules["jinja2"] = None
        runpy.run_module("mpcd", run_name="__main__")
    """
    done = run(sys.executable, "-c", lean, "backtest", TOP / "config" / "town.toml")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "needs jinja2" in done.stderr and "--full" in done.stderr
