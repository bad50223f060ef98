from dataclasses import replace

import numpy as np
import pytest

from mpcd.studies.hindcast.outcome import judge
from tests.studies.hindcast.recordings import INP, clean_replay, history_of, recorded, replayed


def judged(columns):
    """Judge other readings against the clean days' predictions, which saves a replay."""
    return judge(replace(clean_replay(), history=history_of(columns)), "")


@pytest.mark.parametrize(
    ("tag", "change", "kind", "words"),
    [
        ("meter.M1.flow", lambda flow: -flow, "sign", "wrong sign"),
        ("meter.M1.flow", lambda flow: 3.6 * flow, "scale", "add (m3/h)"),
        ("logger.E.pressure", lambda metres: metres / 10.2, "scale", "add (bar)"),
        ("logger.E.pressure", lambda metres: metres - 2.5, "level", "2.5 m under"),
        ("logger.C.pressure", lambda metres: 0 * metres + 31, "frozen", "stood at 31.00 m"),
        ("logger.G.pressure", lambda metres: metres * np.nan, "missing", "0% of the days"),
    ],
)
def test_a_wrong_instrument_is_named(tag, change, kind, words):
    columns = recorded()
    columns[tag] = change(columns[tag])
    (defect,) = judged(columns).defects
    assert (defect.kind, defect.element) == (kind, tag)
    assert words in defect.message + defect.remedy


def test_a_wrong_meter_must_be_mended_before_control():
    columns = recorded()
    columns["meter.M1.flow"] *= -1
    assert judged(columns).grade == "mend_first"


def test_readings_under_the_margin_fail_the_model():
    columns = recorded()
    columns["logger.E.pressure"][60:] -= 8
    result = judged(columns)
    assert result.grade == "not_good"
    assert [one.name for one in result.criteria if not one.is_met] == [
        "Readings within the margin at the watched junctions"
    ]


def test_an_open_boundary_is_named():
    columns = recorded(inp=INP.replace("0 Closed", "0 Open").replace("300 80  100", "3000 25 100"))
    (defect,) = (one for one in judged(columns).defects if one.kind != "level")
    assert (defect.kind, defect.element) == ("boundary", "EG")
    assert "from zone main to zone end" in defect.message


def test_the_level_of_a_sites_own_logger_is_learned_and_named():
    columns = recorded(12)
    columns["logger.C.pressure"] += 3
    found = replayed(columns)
    (defect,) = judge(found, "").defects
    assert (defect.element, defect.size) == ("logger.C.pressure", pytest.approx(3, abs=0.5))
    # It is not taken for pressure that the customers have.
    assert found.azp_m[44] == pytest.approx(clean_replay().azp_m[44], abs=0.3)
