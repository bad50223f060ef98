import re
import tomllib

import pytest
from typer.testing import CliRunner

from mpcd.cli.app import build
from mpcd.errors import InputError
from mpcd.model.metered_zones import meter_warnings, metered_areas, zone_warnings
from mpcd.model.site_model import load_model
from mpcd.site.load import load_site
from tests.support.sites import VILLAGE, village

WEST_AND_EAST = ("M1", "M2", "BC", "DE")


def metered(*links, zones="[]", more=()):
    meters = ", ".join(f'{{link="{link}"}}' for link in links)
    return village(f"meter=[{meters}]", f"zone={zones}", *more)


def members(model):
    return {zone: {model.junctions[k] for k in places} for zone, places in model.zones.items()}


def test_meters_part_the_network_into_areas():
    west, east = metered_areas(village(), WEST_AND_EAST)
    assert (west.around, west.meters, len(west.junctions)) == ("E", ("M1", "BC", "DE"), 6)
    assert (east.around, east.meters, east.unmetered) == ("C", ("M2", "BC", "DE"), ())


def test_the_proposal_can_be_pasted_and_leaves_nothing_to_say():
    (proposal,) = zone_warnings(metered(*WEST_AND_EAST))
    model = metered(*WEST_AND_EAST, zones=proposal.partition(": zone = ")[2])
    assert members(model)["zone-2"] == {"C", "D", "IN2"}
    assert not [*meter_warnings(model), *zone_warnings(model)]


def test_a_closed_link_is_a_boundary():
    model = metered(
        "M1", "M2", "BC", zones='[{name="e", around=["D"]}]', more=["network.closed=['DE']"]
    )
    assert members(model) == {"e": {"C", "D", "IN2"}}


@pytest.mark.parametrize(
    ("links", "warning"),
    [
        (("M1", "BC", "DE"), "around 'C' has no meter on 'M2'"),
        (("M1", "M2", "BC"), "meter on 'BC' bounds no zone, because water can pass round it"),
    ],
)
def test_a_way_in_that_has_no_meter_is_named(links, warning):
    (found,) = meter_warnings(metered(*links))
    assert warning in found


def test_a_valve_that_passes_round_a_meter_is_named():
    model = metered("M1", "M2", "BC", more=['pcv=[{link="DE", outlet="E"}]'])
    assert "as through 'DE'" in next(meter_warnings(model))


def test_a_listed_zone_is_told_which_inlet_has_no_meter():
    zones = '[{name="rest"}, {name="east", junctions=["C", "D", "IN2"]}]'
    assert next(zone_warnings(metered("M1", "M2", "BC", zones=zones))) == (
        "Zone 'east' has no meter on 'DE'."
    )


def test_two_zones_around_one_area_are_refused():
    zones = '[{name="w", around=["B"]}, {name="e", around=["C"]}]'
    with pytest.raises(InputError, match=r"zone.1.around: .* Meter or close every link"):
        metered("M1", "M2", "BC", zones=zones)


def init(tmp_path, *options):
    arguments = ["init", str(VILLAGE.with_suffix(".inp")), "-o", str(tmp_path / "s.toml")]
    CliRunner().invoke(build(), [*arguments, *options], catch_exceptions=False)
    return tmp_path / "s.toml"


def test_init_writes_the_zones_of_the_meters(tmp_path):
    model = load_model(load_site(init(tmp_path, "--meters", ", ".join(WEST_AND_EAST))))
    assert members(model)["zone-2"] == {"C", "D", "IN2"}


def test_without_meters_init_proposes_some_as_comments(tmp_path):
    text = init(tmp_path).read_text()
    assert "meter" not in tomllib.loads(text)
    proposal = text[text.index("# [[meter]]") : text.index("# To clean")]
    found = tomllib.loads(re.sub(r"(?m)^# ?", "", proposal))
    assert {meter["link"] for meter in found["meter"]} == {"V1", "M2"}
    assert found["zone"] == [{"name": "zone-1", "around": ["E"]}]
