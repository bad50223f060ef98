import pytest

from mpcd.model.site_model import load_model
from mpcd.site.load import load_site
from mpcd.studies.placement.choice import Choice
from mpcd.studies.placement.outcome import Wishes, place
from mpcd.studies.placement.pcv_sites import PcvSiting
from mpcd.studies.placement.site_file import site_text
from tests.studies.placement.grids import grid_inp
from tests.support.sites import InProcess

SITE = """\
# Checked with the depot.
[network]
inp = "zone.inp"  # the 2024 survey

[horizon]
steps = 3
step_minutes = 480

[[pcv]]
link = "WEST-J00"
outlet = "J00"

[limits]
min_pressure_m = 15.5
max_range_m = 30

[log]
url = "runs.sqlite"

[tags]
"pcv.WEST-J00.setpoint" = "s=West"
"""
VALVE = '[[pcv]]\nlink = "WEST-J00"\noutlet = "J00"\n'


def placed(folder, text, overrides=(), output="placed.toml", encoding="utf-8"):
    (folder / "zone.inp").write_text(grid_inp(0))
    (folder / "zone.toml").write_text(text, encoding=encoding)
    site, path = load_site(folder / "zone.toml", overrides), folder / output
    wishes = Wishes([PcvSiting(1, Choice("pcv", ("EAST*",)))])
    placement = place(load_model(site), wishes, InProcess())
    path.parent.mkdir(exist_ok=True)
    path.write_text(site_text(site, placement, path))
    return path, placement.model.site


def test_the_users_text_is_kept_and_the_valve_follows_it(tmp_path):
    path, _ = placed(tmp_path, SITE)
    added = '\n[[pcv]]  # from `mpcd place`: valve 1 of 1\nlink = "EAST-J13"\noutlet = "J13"\n'
    assert path.read_text() == SITE + added


@pytest.mark.parametrize(
    ("text", "overrides", "encoding"),
    [
        (SITE.replace("\n", "\r\n"), (), "utf-16"),
        (SITE.rstrip(), (), "utf-8-sig"),
        ('pcv = [{link = "WEST-J00", outlet = "J00"}]\n' + SITE.replace(VALVE, ""), (), "utf-8"),
        (SITE.replace("15.5", "15,5").replace('"zone.inp"', "\u201czone.inp\u201d"), (), "cp1252"),
        (SITE, ("pcv=[]", "tags={}"), "utf-8"),
        (SITE, ("pcv.0.max_move_m=9", "limits.max_range_m=inf", "name=North"), "utf-8"),
        (SITE, ("cleaning.window=[8:00, 16:00]", "limits.min_pressure_m=20"), "utf-8"),
        (SITE.replace("min_pressure_m = 15.5", ""), ("limits.min_pressure_m=20",), "utf-8"),
    ],
)
def test_the_file_holds_the_site_that_was_planned(tmp_path, text, overrides, encoding):
    path, planned = placed(tmp_path, text, overrides, encoding=encoding)
    written = load_site(path)
    assert written.pcv[-1].link == "EAST-J13"
    assert written.model_dump(exclude={"name"}) == planned.model_dump(exclude={"name"})
    assert written.name in ("placed", planned.name)


def test_paths_still_lead_to_their_files_from_another_folder(tmp_path):
    path, _ = placed(tmp_path, SITE, output="schemes/placed.toml")
    site = load_site(path)
    assert (site.network.inp, site.log.url) == ("../zone.inp", "../runs.sqlite")
    assert "# the 2024 survey" in path.read_text()
