"""Compressed archives: lines, steps and gaps."""

import numpy as np
import pytest

import mpcd
from mpcd.model.site_model import load_model
from mpcd.site.load import load_site
from mpcd_adapters.files import archive
from mpcd_adapters.files.history import read_history
from mpcd_adapters.files.traces import read_traces
from tests.studies.hindcast.recordings import START, model

HEAD, C, G, V1 = "source.NORTH.head", "logger.C.pressure", "logger.G.pressure", "pcv.V1.in_force"
HOURS = np.arange(97)
CORNERS = np.array([0, 6, 21, 31, 44, 53, 70, 79, 92, 96])
RAMP = np.interp(HOURS, CORNERS, 76 + 4 * (np.arange(10) % 2))


def rows(tag, hours, values, quality="Good"):
    times = START.timestamp() + 3600 * np.asarray(hours)
    return "".join(f"{t:.0f},{tag},{v},{quality}\n" for t, v in zip(times, values, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(*parts):
        text = "time,tag,value,quality\n" + rows(G, HOURS, RAMP - 50) + "".join(parts)
        (tmp_path / "history.csv").write_text(text)
        return read_history(model(), tmp_path / "history.csv", [])

    return read


def test_a_measurement_runs_in_a_line_between_its_points_and_a_setpoint_holds(read):
    history = read(*(rows(tag, CORNERS, RAMP[CORNERS]) for tag in (HEAD, C, V1))).history
    assert history.held[HEAD][:385] == pytest.approx(np.interp(np.arange(385) / 4, HOURS, RAMP))
    assert history.read[C][::4] == pytest.approx(RAMP)
    assert history.held[V1][::4][:22].tolist() == [76] * 6 + [80] * 15 + [76]


@pytest.mark.parametrize("says", [{"values": [0], "quality": "Bad"}, {"values": ["I/O Timeout"]}])
def test_no_line_crosses_a_row_that_says_there_is_no_value(read, says):
    file = read(*(rows(t, CORNERS, RAMP[CORNERS]) + rows(t, [12], **says) for t in (HEAD, C)))
    assert file.history.held[HEAD][::4][6:22] == pytest.approx(
        [80] * 6 + [np.nan] * 9 + [76], nan_ok=True
    )
    assert np.flatnonzero(np.isnan(file.history.read[C][::4])).tolist() == list(range(7, 21))
    assert any(
        "no value for 9.0 hours in all, first from 2026-06-01 12:00" in w for w in file.warnings
    )


def test_no_line_crosses_an_outage_of_a_compressed_series(read):
    kept = [0, 2, 3, 7, 9, 14, 15, 18, 60, 62, 63, 67, 69]
    history = read(*(rows(tag, kept, RAMP[kept]) for tag in (HEAD, C))).history
    assert (
        np.isnan(history.read[C][::4][19:60]).all() and np.isfinite(history.read[C][::4][:19]).all()
    )
    assert np.isnan(history.held[HEAD][::4][21:60]).all()


def test_the_rows_that_a_logger_lost_stay_lost(read):
    kept = np.setdiff1d(HOURS, [3, 10, 11, 17, 25, 33, 34, *range(40, 48), 60, 71, 80])
    history = read(*(rows(tag, kept, RAMP[kept]) for tag in (HEAD, C))).history
    assert np.flatnonzero(np.isfinite(history.read[C][::4])).tolist() == kept.tolist()
    assert history.held[HEAD][::4][39:43] == pytest.approx([RAMP[39]] * 3 + [np.nan], nan_ok=True)


def test_a_head_that_was_exported_on_change_holds_to_the_end(read):
    assert set(read(rows(HEAD, [0], [78])).history.held[HEAD]) == {78}


@pytest.mark.parametrize(
    "words", ["1 0", "-1 0", "True FALSE", "On Off", "Running Stopped", "OPEN Closed"]
)
def test_a_flag_may_be_a_word_and_holds_until_a_bad_row(tmp_path, words):
    tag = "pump.P.running"
    text = rows(tag, [0, 5], words.split()) + rows(tag, [7], ["1"], "Bad") + rows(C, [0], ["Off"])
    (tmp_path / "a.csv").write_text("time,tag,value,quality\n" + text)
    flag, pressure = read_traces(tmp_path, "", None, None, is_flag=archive.is_flag).traces
    np.testing.assert_array_equal(archive.state_changes(flag)[1], [1, 0, np.nan])
    assert np.isnan(pressure.values).all()


def test_a_compressed_flow_forecasts_as_the_whole_one_and_never_from_later_rows(tmp_path):
    def forecast(hours, **options):
        (tmp_path / "a.csv").write_text("time,tag,value,quality\n" + rows("a", hours, RAMP[hours]))
        return mpcd.forecast_demand(tmp_path / "a.csv", **options).to_csv()

    assert forecast(CORNERS) == forecast(HOURS)
    assert forecast(CORNERS, start="2026-06-04 18:00") == forecast(
        CORNERS[:-2], start="2026-06-04 18:00"
    )


def test_the_reference_ramp_has_the_heads_and_setpoints_of_the_whole_one(shared):
    if not (folder := shared / "histories").exists():
        pytest.skip(f"{folder} is absent")
    site_model = load_model(load_site(folder / "ramp.toml"))
    whole, ends = (read_history(site_model, folder / f"{n}.csv", []) for n in ("ramp", "ramp_ends"))
    for tag in ("source.R.head", "pcv.V.in_force"):
        assert ends.history.held[tag] == pytest.approx(whole.history.held[tag], abs=0.011)
