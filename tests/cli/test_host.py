"""`mpcd fleet` and `mpcd service`."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from mpcd.records.run import Alarm
from mpcd.site.load import load_site
from tests.support.kit import free_port
from tests.support.scenes import give_beat, give_burst

TOP = Path(__file__).parents[2]


def copy_of(scene, name, *replacements):
    """Write another site file beside the scene's, with a log of its own."""
    text = scene.site.path.read_text() + f'[log]\nurl = "{name}.sqlite"\n'
    text += f'[opcua]\nnamespace = "urn:{name}"\n'
    for old, new in replacements:
        text = text.replace(old, new)
    (path := scene.site.path.with_name(f"{name}.toml")).write_text(text)
    return path


def test_a_folder_is_listed_worst_first_and_a_bad_file_hides_no_other(scene, mpcd):
    assert "1 ok." in mpcd("fleet", ".")
    for name in ("alarmed", "burst"):
        shutil.copy("runs.sqlite", f"{name}.sqlite")
    alarmed = load_site(copy_of(scene, "alarmed"))
    give_beat(alarmed, scene.beat, alarms=(Alarm("certificate", "It expires soon."),))
    assert "It expires soon." in mpcd("fleet", ".", code=3)
    give_burst(load_site(copy_of(scene, "burst")), scene.beat)
    copy_of(scene, "new")
    copy_of(scene, "typo", ("[limits]", "[limit]"))
    copy_of(scene, "unlogged").with_suffix(".sqlite").write_text("This is no database at all.")
    found = json.loads(mpcd("fleet", ".", "--json", code=1))
    assert [(Path(one["file"]).stem, one["grade"]) for one in found["sites"]] == [
        *[("burst", "short"), ("new", "failing"), ("unlogged", "failing"), ("typo", "failing")],
        *[("alarmed", "alarm"), ("site", "ok")],
    ]


def test_copies_that_share_a_lock_or_a_plc_are_named(scene, mpcd):
    shutil.copy("site.toml", "copy.toml")
    printed = mpcd("fleet", ".", code=1)
    assert "same name and log as copy.toml" in printed
    assert "same heartbeat tag as site.toml" in printed


def test_each_site_can_be_checked(scene, mpcd):
    url = f"--set=opcua.url=opc.tcp://127.0.0.1:{free_port()}"
    assert "cannot be reached" in mpcd("fleet", ".", "--check", url, code=1)


def test_what_is_no_folder_of_sites_is_refused(mpcd, tmp_path):
    for place in ("absent", "site.toml", tmp_path):
        assert "Name a folder of site files." in mpcd("fleet", place, code=2)


def test_the_units_run_this_mpcd_and_no_edit_is_overwritten(mpcd):
    written = json.loads(mpcd("service", "out", "--sites", "/srv/sites", "--json"))["files"]
    assert len(written) == len(list((TOP / "systemd").iterdir())) + 1
    unit = Path("out/mpcd@.service").read_text()
    assert f"ExecStart={sys.prefix}/bin/mpcd run /srv/sites/%i.toml\n" in unit
    assert Path("out/alerts.yml").read_text() == (TOP / "deploy" / "alerts.yml").read_text()
    assert "--force" in mpcd("service", "out", code=2)
    assert Path("out/mpcd@.service").read_text() == unit
    assert "systemctl enable" in mpcd("service", "out", "--force")
    assert "a unit cannot name it" in mpcd("service", "out", "--sites", "/a b", code=2)


def test_the_wheel_has_the_units_and_needs_no_wntr(tmp_path):
    script = f'top="{TOP}"; . "$top/deploy/common.sh" && copy_sources source'
    subprocess.run(["sh", "-c", script], cwd=tmp_path, check=True)
    build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "./source"]
    subprocess.run(build, cwd=tmp_path, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        for path in (*(TOP / "systemd").iterdir(), TOP / "deploy" / "alerts.yml"):
            assert wheel.read(f"mpcd_config/service/{path.name}") == path.read_bytes()
        metadata = next(name for name in wheel.namelist() if name.endswith("/METADATA"))
        assert 'wntr>=1.5; extra == "studies"' in wheel.read(metadata).decode()
