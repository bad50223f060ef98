import json
from datetime import UTC, datetime, timedelta

import pytest
from typer.testing import CliRunner

from mpcd.cli.app import build
from mpcd.errors import InputError
from mpcd_adapters.files.forecast import read_forecast
from tests.support.sites import village


@pytest.fixture
def history(tmp_path):
    times = [datetime(2026, 6, 1, tzinfo=UTC) + timedelta(hours=k) for k in range(24 * 14)]
    rows = (f"{t},{(18 if t.weekday() == 6 else 36) + t.hour},77\n" for t in times)
    (tmp_path / "history.csv").write_text("time,all (m3/h),NORTH\n" + "".join(rows))
    return tmp_path / "history.csv"


def forecast(*arguments):
    return CliRunner().invoke(build(), ["forecast", *map(str, arguments)], catch_exceptions=False)


def test_its_file_is_one_that_a_plan_takes(history):
    output = history.with_name("forecast.csv")
    forecast(history, "--start", "2026-06-12", "--csv", output)
    conditions, warnings = read_forecast(village(), output)
    assert conditions.zone_demand_l_s["all"][18] == pytest.approx(15, rel=0.05)
    assert conditions.source_head_m["NORTH"] == pytest.approx([77] * 24)
    assert not warnings


def test_a_holiday_lowers_it_and_json_gives_the_error(history):
    def noon(*options):
        found = json.loads(forecast(history, "--start=2026-06-12", "--json", *options).stdout)
        assert found["columns"]["all (m3/h)"]["standard_error"][12] > 0
        return found["columns"]["all (m3/h)"]["forecast"][12]

    assert noon("--holidays", "2026-06-12") < noon() - 1


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--start=01/02/2026", "a time such as"),
        ("--timezone=Europe/Londn", "Europe/London"),
        ("--holidays=xmas", "dates such as"),
        ("--csv={}", "read or written already"),
    ],
)
def test_a_bad_option_is_named(history, option, message):
    with pytest.raises(InputError, match=message):
        forecast(history, option.format(history))
