from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from mpcd.errors import InputError
from mpcd_adapters.files.recorded import forecast_history

at = datetime.fromisoformat
LONDON = ZoneInfo("Europe/London")
TIMES = [at("2026-10-22") + timedelta(hours=k) for k in range(72)]
WIDE = "time,b (m3/h),12\n" + "".join(f"{t},{20 + t.hour},{-t.hour}\n" for t in TIMES)


@pytest.fixture
def forecast(tmp_path):
    def forecast(text, start=None, zone=None):
        (tmp_path / "history.csv").write_text(text)
        return forecast_history(tmp_path / "history.csv", start, 24, zone)

    return forecast


def test_the_columns_keep_their_order_units_and_signs(forecast):
    header, *rows = (line.split(",") for line in forecast(WIDE).to_csv().splitlines())
    assert header == ["time", "b (m3/h)", "12"]
    assert (len(rows), rows[0][0]) == (24, "2026-10-25 00:00")
    assert [float(cell) for cell in rows[12][1:]] == pytest.approx([32, -12], abs=1)


def test_a_long_file_gives_what_a_wide_one_does(forecast):
    rows = (f"b (m3/h),{t},{20 + t.hour}\n12,{t},{-t.hour}\n" for t in TIMES)
    assert forecast("tag,time,value\n" + "".join(rows)).to_csv() == forecast(WIDE).to_csv()


def test_a_start_within_a_step_is_covered_to_the_end(forecast):
    times = forecast(WIDE, at("2026-10-24 06:20")).times
    assert (times[0], times[-1]) == (at("2026-10-24 06:00"), at("2026-10-25 06:00"))


def test_with_a_zone_the_night_of_a_clock_change_has_its_real_hours(forecast):
    assert [time.hour for time in forecast(WIDE, zone=LONDON).times[:4]] == [0, 1, 1, 2]


def test_offsets_are_kept_and_a_start_may_have_another(forecast):
    text = WIDE.replace(":00:00", ":00:00+02:00")
    table = forecast(text, datetime(2026, 10, 24, 10, tzinfo=UTC))
    assert table.to_csv().splitlines()[1].startswith("2026-10-24 12:00+02:00,")


def test_a_heading_stays_text_in_a_spreadsheet(forecast):
    assert ",'=cmd()" in forecast(WIDE.replace(",12\n", ",=cmd()\n", 1)).to_csv()


@pytest.mark.parametrize(
    ("start", "warning"),
    [(at("2026-10-23"), "covers under 2 days"), (at("2026-12-01"), "37 days before")],
)
def test_a_thin_history_is_named(forecast, start, warning):
    assert warning in forecast(WIDE, start).warnings[0]


@pytest.mark.parametrize(
    ("text", "start", "message"),
    [
        (WIDE, TIMES[0], "no reading to forecast from. Give a later --start"),
        (WIDE.replace(",12\n", ",b (m3/h)\n", 1), None, "two columns are headed"),
        (
            "Ort,Zeit,Menge\n" + "".join(f"a,{t},1\nb,{t},2\n" for t in TIMES),
            None,
            "head the columns time, tag and value",
        ),
    ],
)
def test_a_history_that_cannot_be_forecast_is_refused(forecast, text, start, message):
    with pytest.raises(InputError, match=message):
        forecast(text, start)
