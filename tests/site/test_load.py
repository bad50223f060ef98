from datetime import time

import pytest

from mpcd.errors import InputError
from mpcd.site.load import load_site
from tests.support.sites import VILLAGE, village


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_site_file_survives_its_encoding_and_line_ends(tmp_path, encoding):
    path = tmp_path / "village.toml"
    path.write_bytes(f"# café\n{VILLAGE.read_text()}".replace("\n", "\r\n").encode(encoding))
    assert load_site(path).model_dump() == load_site(VILLAGE).model_dump()


@pytest.mark.parametrize(
    "written", ['"7:00"', '"07:00"', "7:00", "07:00", "07:00:00", "\u201c7:00\u201d"]
)
def test_a_time_may_be_written_in_any_usual_way(tmp_path, written):
    path = tmp_path / "site.toml"
    path.write_text(VILLAGE.read_text().replace('"7:00"', written))
    assert load_site(path).cleaning.window == (time(7), time(9))


def test_slips_whose_meaning_is_plain_are_read(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(
        '```toml\n[network]\ninp = "C:\\models\\town.inp"\n[limits]\nmin_pressure_m = 15,5 # m\n'
        '[feedback]\nenabled = False\n[control]\nmode = "Advisory"\n```\n'
    )
    site = load_site(path)
    assert (site.network.inp, site.limits.min_pressure_m) == ("C:\\models\\town.inp", 15.5)
    assert (site.feedback.enabled, site.control.mode) == (False, "advisory")


def test_a_number_is_taken_for_an_id():
    assert load_site(VILLAGE, ["pcv.0.link=330", "network.closed=[7]"]).pcv[0].link == "330"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("limits.max_rang_m=5", "unknown key 'limits.max_rang_m'. Did you mean 'max_range_m'?"),
        ("pcv.1.outlt=D", "unknown key 'pcv.1.outlt'. Did you mean 'outlet'?"),
        ("limits.max_range_m=-1", "limits.max_range_m: should be greater than 0, not -1."),
        ("limits.min_pressure_m=nan", "limits.min_pressure_m: should be a finite number"),
        ("limits.min_pressure_m=true", "limits.min_pressure_m: should be a number"),
        ("horizon.steps=100000", "horizon.steps: should be less than or equal to 2016"),
        ("horizon.timezone=Europe/Lundon", "Did you mean 'Europe/London'?"),
        ('cleaning.window=["7", "9:00"]', "cleaning.window.0: write a time of day"),
        ('cleaning.window=["7:75", "9:00"]', "cleaning.window.0: write a time of day"),
        ("pcv.0.link=v1", "pcv.0.link: there is no link 'v1'. Did you mean 'V1'? Letter case"),
        ("pcv.0.outlet=B", "'B' is not on 'V1'. Its ends are 'IN1' and 'A'."),
        ("pcv.0.outlet=IN1", "water cannot flow through 'V1' towards 'IN1'. Did you mean 'A'?"),
        ('pcv=[{link="FG", outlet="F"}]', "water cannot flow through 'FG' towards 'F'"),
        ("pcv.1.link=V1", "pcv.link: 'V1' is listed 2 times."),
        ('network.closed=["V1"]', "pcv.0.link: 'V1' is closed."),
        ('network.closed=["FG"]', "afv.0.node: closed links cut junction 'G' off."),
        ('network.closed=["FGG"]', "network.closed: there is no link 'FGG'. Did you mean 'FG'?"),
        (
            'zone=[{name="a", junctions=["B"]}, {name="b", junctions=["?"]}]',
            "'B' is in zone 'a' too.",
        ),
        ("cleaning.min_diameter_mm=900", "cleaning: no pipe is chosen."),
        ("network.inp=vilage.inp", "no such network file. Did you mean 'village.inp'?"),
        ("pcv.7.link=x", "--set pcv.7.link: the site file has no such place."),
    ],
)
def test_a_wrong_setting_is_refused_with_its_key_and_a_remedy(override, message):
    with pytest.raises(InputError) as refusal:
        village(override)
    assert message in str(refusal.value)


def test_the_fingerprint_follows_what_changes_a_plan_and_nothing_else():
    usual = village().fingerprint
    assert village("solver.workers=2", "log.retention_days=3").fingerprint == usual
    assert village("limits.max_range_m=9").fingerprint != usual
    assert village("control.takeover=immediate").fingerprint != usual
    assert village(inp=village().inp.replace("NORTH 78", "NORTH 79")).fingerprint != usual
