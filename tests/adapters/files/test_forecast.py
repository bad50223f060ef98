import re
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd.errors import InputError
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd_adapters.files.forecast import read_forecast
from mpcd_adapters.files.formats.numbers import decimal_mark, read_numbers
from mpcd_adapters.files.sources import Hints
from tests.support.sites import village

START = datetime(2026, 3, 20, tzinfo=UTC)
CLEAN = (
    "time,all,NORTH\n2026-03-20 00:00,5.5,78\n2026-03-20 01:00,6.25,77.5\n2026-03-20 02:00,7,77\n"
)
LONG = "tag,time,value\n" + "".join(
    f"{tag},20-Mar-26 0{hour}:00:00,{value}\n"
    for tag, values in (("all", (5.5, 6.25, 7)), ("NORTH", (78, 77.5, 77)))
    for hour, value in enumerate(values)
)


@pytest.fixture(scope="module")
def model():
    return village("horizon.steps=3", "horizon.timezone=Europe/London")


@pytest.fixture
def read(model, tmp_path):
    def read(content, *arguments):
        path = tmp_path / "forecast.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_forecast(model, path, *arguments)[0]

    return read


def assert_is_the_clean_forecast(conditions):
    assert conditions.start == START
    assert conditions.zone_demand_l_s["all"] == pytest.approx((5.5, 6.25, 7))
    assert conditions.source_head_m["NORTH"] == pytest.approx((78, 77.5, 77))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "sep=;\nExport, zone flows\n\n"
        + CLEAN.replace(",", ";").replace(".", ",").replace("2026-03-20", "20.03.2026")
        + ";;\n",
        CLEAN.replace("2026-03-20", "3/20/26")
        .replace(":00,", ":00 AM,")
        .replace("00:00 AM", "12:00 AM"),
        CLEAN.replace(" 0", "T0")
        .replace(":00,", ":00:00Z,")
        .replace("all,NORTH", " zone.all.forecast , north (m)"),
        CLEAN.replace("NORTH\n", "NORTH\n,L/s,[m]\n") + "Total,18.75,\n",
        CLEAN.replace("time", "Date,Time").replace(" 0", ",0"),
        "time,all [m³/h],NORTH\n2026-03-20 02:00,25.2,77\n"
        "2026-03-20 00:00,19.8,78\n2026-03-20 01:00,22.5,N/A\n",
        "time,all,NORTH\n46101,5.5,78\n46101.0833333,7,77\n",
        CLEAN.replace("2026-03-20 00:00", "2026-03-19 24:00"),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("NORTH\n", "NORTH\n,-,-\n"),
        CLEAN.replace("6.25", "Bad Input").replace("77.5", "#DIV/0!"),
        "NORTH,all,time\n78,5.5,2026-03-20 00:00\n#N/A,6.25,2026-03-20 01:00\n"
        "77,7,2026-03-20 02:00\n,18.75,Total\n",
        "time;all;NORTH\n2026-03-20 00:00;5,500;78\n2026-03-20 02:00;7,000;77\n",
        "time,all,time,NORTH\n2026-03-20 00:00,5.5,2026-03-20 00:00,78\n"
        "2026-03-20 01:00,6.25,2026-03-20 02:00,77\n2026-03-20 02:00,7,,\n",
        LONG,
        LONG.replace("tag,time,value", "Messstelle,Zeit,Messwert"),
        LONG.replace("value", "value,Quality,Unit")
        .replace("5.5", "19.8,Good,m3/h")
        .replace("6.25", "99,Bad,m3/h")
        .replace(",7\n", ",25.2,Good,m3/h\n"),
    ],
)
def test_a_file_as_it_is_really_saved_reads_like_a_clean_one(read, content):
    assert_is_the_clean_forecast(read(content))


def test_a_workbook_reads_like_a_clean_file(model, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    sheet.append(["Timestamp", "all", "NORTH"])
    for hour, row in enumerate([(5.5, 78), ("6.25", 77.5), (7, 77)]):
        sheet.append([START.replace(tzinfo=None) + timedelta(hours=hour), *row])
    book.save(tmp_path / "forecast.xlsx")
    assert_is_the_clean_forecast(read_forecast(model, tmp_path / "forecast.xlsx")[0])


def test_the_repeated_hour_of_autumn_is_taken_in_order(read):
    rows = "".join(f"2026-10-25 0{hour}:00,{k}\n" for k, hour in enumerate([0, 1, 1, 2], 1))
    assert read("time,all\n" + rows, datetime(2026, 10, 25, tzinfo=UTC)).zone_demand_l_s["all"] == (
        2,
        3,
        4,
    )


@pytest.mark.parametrize(("order", "month"), [("dmy", 2), ("mdy", 1)])
def test_an_ambiguous_date_follows_the_order_that_is_given(read, order, month):
    assert read(CLEAN.replace("2026-03-20", "01/02/2026"), None, Hints(order)).start.month == month


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("2026-03-20", "01/02/2026"),
            "line 2: '01/02/2026' is ambiguous.*--date-order",
        ),
        (CLEAN.replace("2026-03-20 ", ""), "line 2: '00:00' is not a date and time"),
        ("time,all\n2026-03-20 00:00,6 L/s\n", "line 2, column 'all': '6 L/s' is not a number"),
        (CLEAN.replace("2026-03-20 01:00", ""), "line 3: there is a value with no time"),
        (
            CLEAN.replace(",7", ",").replace(",.5,", ",5.5,").replace("02:00,,", "02:00,7,"),
            "'NORTH': 8 m at 2026-03-20 00:00.*water level",
        ),
        (
            "time,all\n2026-10-25 00:00,1\n2026-10-25 00:00,2\n",
            "clocks went back.*horizon.timezone",
        ),
        (CLEAN.replace("6.25", "-6.25"), "line 3, column 'all': a demand cannot be negative"),
        (CLEAN.replace("6.25", "6,25"), "line 3: there are more values than headings"),
        (CLEAN.replace("02:00", "01:00"), "line 4.*another value earlier"),
        (
            "time;all\n2026-03-20 00:00;111,250\n2026-03-20 02:00;111,250\n",
            "'111,250' is ambiguous",
        ),
        (CLEAN.replace("all", "all (buckets)"), "unknown unit. Use one of L/s"),
        (
            CLEAN.replace("all,NORTH", "x,y"),
            "no column is headed by a zone or a reservoir. Use all",
        ),
        (CLEAN.rsplit("2026", 1)[0], "no values for the steps from 2026-03-20 02:00"),
        ("", "the file is empty"),
        (b"PK\x03\x04 cut short", "not an Excel workbook"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"forecast.csv.*{message}"):
        read(content)


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1), st.sampled_from([",.", ".,", " ,", "'."])
)
def test_numbers_read_the_same_with_any_separators(hundredths, marks):
    cells = [f"{k / 100:,.2f}".translate(str.maketrans(",.", marks)) for k in hundredths]
    assert read_numbers(cells, decimal_mark(cells)).tolist() == [k / 100 for k in hundredths]


def forecast_of(model, tmp_path, heading, values, minutes=60):
    rows = (f"{START + timedelta(minutes=k * minutes)},{v}\n" for k, v in enumerate(values))
    (tmp_path / "f.csv").write_text(f"time,{heading}\n" + "".join(rows))
    return read_forecast(model, tmp_path / "f.csv")


@pytest.mark.parametrize(
    "unit", ["CFS", "GPM", "MGD", "IMGD", "AFD", "LPS", "LPM", "MLD", "CMH", "CMD"]
)
def test_each_of_epanets_flow_units_has_the_size_that_wntr_gives_it(model, tmp_path, unit):
    from wntr.epanet.util import FlowUnits

    value = 0.006 / FlowUnits[unit].factor
    conditions, warnings = forecast_of(model, tmp_path, f"all ({unit})", [value] * 3)
    assert conditions.zone_demand_l_s["all"] == pytest.approx([6] * 3, rel=1e-4)
    assert not warnings


def test_a_peak_between_the_steps_is_in_the_profile(model, tmp_path):
    conditions, _ = forecast_of(model, tmp_path, "all", [4] * 4 + [5, 10, 10, 10] + [6] * 4, 15)
    assert conditions.zone_demand_l_s["all"] == (4, 5, 6)
    assert conditions.zone_profile["all"] == (1, 1, 1, 1, 1, 2, 2, 2, 1, 1, 1, 1)


def test_a_peak_of_one_minute_counts_in_full(model, tmp_path):
    conditions, _ = forecast_of(model, tmp_path, "all", [5] * 97 + [15] + [5] * 82, 1)
    assert np.reshape(conditions.zone_profile["all"], (3, -1)).max(axis=1).tolist() == [1, 3, 1]


def test_a_forecast_on_the_steps_leaves_the_models_patterns_within_them(model, tmp_path):
    assert not forecast_of(model, tmp_path, "all", [4, 5, 6])[0].zone_profile


def test_a_steps_lowest_head_stands_for_it(model, tmp_path):
    conditions, _ = forecast_of(model, tmp_path, "NORTH", [78, 78, 78, 75, 78, 78], 30)
    assert conditions.source_head_m["NORTH"] == (78, 75, 78)


@pytest.mark.parametrize(
    ("heading", "values", "read_as", "warning"),
    [
        ("all", [4, "I/O Timeout", 6], [4, 5, 6], "line 3, column 'all': 'I/O Timeout'.*a gap"),
        ("all", ["Bad Input", 5, 6], [5, 5, 6], "line 2, column 'all': 'Bad Input'.*a gap"),
        ("all", [4, 0, 6], [4, 5, 6], "'all': it drops to zero at 2026-03-20 01:00.*dropout"),
        ("all", [4, 0, 0, 0, 0, 6], [4, 0, 0], "'all': 0 L/s at 2026-03-20 01:00.*dropped out"),
        ("all", [4, 500, 6], [4, 500, 6], "'all': 500 L/s at 2026-03-20 01:00 is outside"),
        ("NORTH", [256] * 3, [256] * 3, "'NORTH': 256 m at 2026-03-20 00:00.*would fit in ft"),
    ],
)
def test_a_doubtful_value_is_named_with_its_likely_cause(
    model, tmp_path, heading, values, read_as, warning
):
    conditions, (found,) = forecast_of(model, tmp_path, heading, values)
    assert list((conditions.zone_demand_l_s | conditions.source_head_m)[heading]) == read_as
    assert re.search(warning, found)


@pytest.mark.parametrize(("unit", "size"), [("MGD", 43.81), ("m3/s", 1000), ("L/min", 1 / 60)])
def test_the_unit_that_a_heading_left_out_is_suggested(model, tmp_path, unit, size):
    demand = np.array(modelled_conditions(model, START).zone_demand_l_s["all"])
    _, (warning,) = forecast_of(model, tmp_path, "all", demand / size)
    assert re.search(f"would fit in {unit}[ .]", warning)


def test_a_tag_is_the_same_in_any_case(read):
    assert_is_the_clean_forecast(read(LONG.replace("all,", "ALL,", 1)))
