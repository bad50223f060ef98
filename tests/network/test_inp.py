import csv
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd.errors import InputError
from mpcd.files import decode
from mpcd.model.simulate import simulate
from mpcd.model.site_model import load_model
from mpcd.model.timeline import time_zero
from mpcd.model.writers.export_inp import export_inp
from mpcd.network.epanet import tidy_inp
from mpcd.records.conditions import Conditions
from mpcd.site.load import load_site
from tests.support.sites import VILLAGE_INP, plan_of, village, village_with


def pressures(model):
    return simulate(model, Conditions(time_zero(model)), None).pressure_m


def test_every_saved_form_gives_its_expected_plan(shared):
    folder = shared / "inp-forms"
    rows = list(csv.DictReader((folder / "expected.csv").read_text().splitlines()))
    assert len(rows) > 20
    for row in rows:
        plan = plan_of(load_model(load_site(folder / "site.toml", [f"network.inp={row['file']}"])))
        setpoints = plan.schedule.pressure_m["V1"]
        expected = float(row["setpoint_0300_m"]), float(row["setpoint_0700_m"])
        assert (setpoints[3], setpoints[7]) == pytest.approx(expected, abs=0.011), row["file"]
        assert plan.objective == pytest.approx(float(row["objective"]), abs=0.05), row["file"]


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([" ", "\t", "\u00a0", "  \t "]),
    st.randoms(use_true_random=False),
)
def test_encoding_spacing_and_order_of_sections_make_no_difference(
    encoding, newline, space, random
):
    sections = re.split(r"(?m)^(?=\[)", VILLAGE_INP.replace("[END]", "; café\n"))
    random.shuffle(sections)
    text = "".join(sections).replace(" ", space).replace("\n", newline)
    assert tidy_inp.tidy(decode(text.encode(encoding)), "m.inp") == tidy_inp.tidy(
        VILLAGE_INP, "m.inp"
    )


@pytest.mark.parametrize(
    ("extra", "warning"),
    [
        ("[GIS_LAYERS]\nA north", r"no section \[GIS_LAYERS\]"),
        ("[DEMANDS]\nGONE 5", "undefined node GONE.*ignored"),
        ("[STATUS]\nGONE Closed", "undefined link GONE.*ignored"),
        ("[OPTIONS]\nVendor Mode 3", r"\[OPTIONS\].*ignored"),
        (
            "[QUALITY]\nGONE 1\n[VERTICES]\nGONE 1 2\n[TAGS]\nNODE GONE x\n[REPORT]\nColour blue",
            None,
        ),
        ("[PIPES]\n;" + "a long remark " * 200, None),
    ],
)
def test_stale_and_vendor_rows_change_nothing(extra, warning):
    model = village_with(extra)
    assert np.array_equal(pressures(model), pressures(village()))
    assert len(model.warnings) == (warning is not None)
    assert warning is None or re.search(warning, model.warnings[0])


def test_a_pattern_on_one_long_row_is_read_whole():
    model = village_with("[PATTERNS]\nLONG " + " ".join(str(k) for k in range(400)))
    assert model.patterns.factors[-1].tolist() == list(range(400))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "FG   F     G",
            "FG   F     g",
            r"line 32: undefined node g in \[PIPES\]\. Did you mean 'G'\? Letter case",
        ),
        (
            "B     18  3.0  HOMES",
            "B 18 3.0 HOME",
            "line 9: undefined time pattern HOME.*Did you mean 'HOMES'",
        ),
        ("B     18  3.0", "B     18  3,0", "line 9: illegal numeric value 3,0.*decimal point"),
        ("[VALVES]", "[VALVE]", r"unknown section \[VALVE\]\. Did you mean \[VALVES\]"),
        ("Units LPS", "Units litres", r"invalid option value litres in \[OPTIONS\]"),
        ("[END]", "[DEMANDS]\nb 5", "Did you mean 'B'"),
        (
            "[END]",
            "[RULES]\nRULE 1\nIF NODE Z LEVEL > 1\nTHEN LINK AB STATUS IS OPEN",
            r"line \d+: undefined node",
        ),
        ("[END]", "[JUNCTIONS]\nALONE 3 0", "ALONE"),
        ("[JUNCTIONS]", "[NODES]", r"no \[JUNCTIONS\]"),
    ],
)
def test_a_wrong_file_is_refused_with_its_line_and_a_remedy(old, new, message):
    with pytest.raises(InputError, match=f"village.inp.*{message}") as refusal:
        village(inp=VILLAGE_INP.replace(old, new))
    assert "\n" not in str(refusal.value)


def test_too_many_junctions_are_refused(monkeypatch):
    monkeypatch.setattr(tidy_inp, "MAX_JUNCTIONS", 5)
    with pytest.raises(InputError, match="9 junctions are over the limit of 5"):
        village()


def test_an_id_with_a_space_survives_export():
    model = village(inp=VILLAGE_INP.replace("BC   B", '"B C"   B'))
    again = village(inp=export_inp(model))
    assert "B C" in again.links
    assert pressures(again) == pytest.approx(pressures(model), abs=1e-3)


def test_a_line_in_another_encoding_leaves_the_others_as_they_are():
    assert decode("Bâne\n".encode() + "École\n".encode("cp1252")) == "Bâne\nÉcole\n"
