from datetime import UTC, datetime, timedelta

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd.errors import InputError
from mpcd_adapters.files.cells import read_numbers
from mpcd_adapters.files.forecast import read_forecast
from tests.support.sites import village

START = datetime(2026, 3, 20, tzinfo=UTC)
CLEAN = (
    "time,all,NORTH\n2026-03-20 00:00,5.5,78\n2026-03-20 01:00,6.25,77.5\n2026-03-20 02:00,7,77\n"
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
    assert read(CLEAN.replace("2026-03-20", "01/02/2026"), None, order).start.month == month


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("2026-03-20", "01/02/2026"),
            "line 2: '01/02/2026' is ambiguous.*--date-order",
        ),
        (CLEAN.replace("2026-03-20 ", ""), "line 2: '00:00' is not a date and time"),
        (CLEAN.replace("6.25", "six"), "line 3, column 'all': 'six' is not a number"),
        (CLEAN.replace("6.25", "-6.25"), "line 3, column 'all': a demand cannot be negative"),
        (CLEAN.replace("6.25", "6,25"), "line 3: there are more values than headings"),
        (CLEAN.replace("02:00", "01:00"), "line 4.*another value earlier"),
        ("time;all\n2026-03-20 00:00;1,250\n", "'1,250' is ambiguous"),
        (CLEAN.replace("all", "all (buckets)"), "unknown unit. Use one of l/s"),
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
    column = [(str(place), cell) for place, cell in enumerate(cells)]
    assert read_numbers(column, ";") == [k / 100 for k in hundredths]
