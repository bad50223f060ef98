import re
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import pytest

from mpcd.reports.accuracy import Accuracy, Comparison, accuracy_of
from mpcd.reports.documents import environment
from mpcd.reports.drawing import comparison_svg
from mpcd.reports.units import Units
from mpcd.site.records import Display
from tests.support.samples import HOUR, START

LONDON = ZoneInfo("Europe/London")


def comparison(tag, measured, predicted=20.0, margin=1.0):
    count = len(measured)
    times = [START + k * HOUR for k in range(count)]
    return Comparison(tag, times, measured, [predicted] * count, [margin] * count, 15.0)


def drawn(one, role):
    svg = ElementTree.fromstring(comparison_svg(one, LONDON, Units()))
    return svg.find(f"path[@class='{role}']").get("d")


def test_a_logger_is_covered_above_its_prediction_and_a_meter_is_not():
    measured = [23.0, 19.5, 18.0, None, 19.5]
    logger, meter = (comparison(tag, measured) for tag in ("logger.A.pressure", "meter.M.flow"))
    assert accuracy_of(logger) == Accuracy("logger.A.pressure", 4, 0.0, 1.5, 75.0)
    assert accuracy_of(meter).coverage_percent == 50
    assert accuracy_of(comparison("meter.M.flow", measured, None)) == Accuracy("meter.M.flow", 0)


def test_a_long_series_keeps_its_one_low_reading_and_its_gap():
    measured = [20.0] * 3000 + [None] * 500 + [20.0] * 3000
    measured[1234] = 15.0
    one = comparison("logger.A.pressure", measured)
    line = drawn(one, "measured")
    assert line.count("M") == 2
    assert len(line) < 4000
    assert re.search(r" (\S+)H", drawn(one, "minimum"))[1] in line


def test_the_section_keeps_names_as_text_and_uses_the_sites_units():
    template = '{% import "accuracy.html" as a %}{{ a.section(all, zone, units) }}'
    html = (
        environment()
        .from_string(template)
        .render(
            all=[comparison("logger.<b>.1.pressure", [30.0]), comparison("meter.M.flow", [], None)],
            zone=LONDON,
            units=Units.of(Display(pressure="BAR")),
        )
    )
    assert "Logger &lt;b&gt;.1" in html
    assert "<b>" not in html
    assert "+0.981 bar" in html
    assert "No readings" in html


@pytest.mark.parametrize(
    ("pressure", "flow", "expected"),
    [
        ("m", "l/s", "reads 10.0 m, under 15 m; draws +10.0 L/s"),
        ("bar", "m³/h", "reads 0.98 bar, under 1.47 bar; draws +36.0 m³/h"),
        ("kPa", "MLD", "reads 98 kPa, under 147 kPa; draws +0.86 Ml/d"),
        ("psi", "gpm", "reads 14.2 psi, under 21.3 psi; draws +159 gpm"),
    ],
)
def test_a_logged_sentence_is_converted_but_not_its_heights_or_speeds(pressure, flow, expected):
    units = Units.of(Display(pressure=pressure, flow=flow))
    assert units.sentence("reads 10.0 m, under 15 m; draws +10.0 L/s") == expected
    kept = "tank T ends at 2.2 m; source.A.head is 80 m; 0.3 m/s in 5 min at J-12 m1, 4 m³"
    assert units.sentence(kept) == kept
