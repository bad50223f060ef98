import csv
import json
from datetime import timedelta

import pytest
from typer.testing import CliRunner

from mpcd.cli.app import build
from mpcd.control.clock import FastClock
from mpcd.control.read.observer import Observer
from mpcd.errors import InputError
from mpcd.feedback.corrections.calibration import calibrate
from mpcd.feedback.inform import inform
from mpcd.feedback.start_file import first_knowledge
from mpcd.model.boundary_conditions import modelled_conditions
from tests.studies.hindcast.recordings import INP, SITE, START, as_csv, model, recorded
from tests.support.sites import VILLAGE


def hindcast(folder, *options, hours=26):
    columns = recorded(hours)
    columns["logger.C.pressure"] += 2
    (folder / "history.csv").write_text(as_csv(columns))
    (folder / "model.inp").write_text(INP)
    settings = (*SITE, f"network.inp={folder / 'model.inp'}", "name=<b>hill</b>")
    arguments = [VILLAGE, folder / "history.csv", "-o", folder / "report", "--no-savings"]
    arguments += [*options, *(f"--set={setting}" for setting in settings)]
    return CliRunner().invoke(build(), ["hindcast", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hindcast")
    files = ("--csv", folder / "out.csv", "--learned", folder / "learned.json")
    (folder / "stdout").write_text(hindcast(folder, "--watch=E,B", *files).stdout)
    return folder


def test_the_csv_has_each_logger_and_watched_junction_at_each_step(folder):
    rows = list(csv.DictReader((folder / "out.csv").read_text().splitlines()))
    assert [row["junction"] for row in rows] == ["C", "G", "E", "B"] * 26
    assert rows[4]["time"] == "2026-06-01T01:00:00+00:00"
    assert all(float(row["lowest_m"]) < float(row["predicted_m"]) for row in rows)
    assert float(rows[-4]["predicted_m"]) == pytest.approx(float(rows[-4]["measured_m"]), abs=0.3)
    assert rows[-1]["measured_m"] == ""


def test_the_terminal_the_json_and_the_page_give_one_verdict(folder):
    found, page = (folder.joinpath(f"report.{kind}").read_text() for kind in ("json", "html"))
    found = json.loads(found)
    assert (found["grade"], found["burst_alarm_percent"]) == ("unknown", 0)
    for text in (page, (folder / "stdout").read_text()):
        assert text.index(found["verdict"]) < text.index("Logger C steadily reads")
    assert page.count('aria-label="Logger') == 4
    assert "<b>hill" not in page
    assert "http" not in page.replace("http-equiv", "")


def test_a_new_site_starts_from_what_was_learned(folder):
    started = model(f"feedback.start_from={folder / 'learned.json'}", "control.forecast=own")
    later = START + timedelta(days=14)
    plain = modelled_conditions(started, later)
    informed = inform(started, Observer(started, FastClock(later, 1)).known, plain, later)
    demand, modelled = (sum(one.zone_demand_l_s["main"]) for one in (informed, plain))
    assert demand / modelled == pytest.approx(1.15, abs=0.04)
    assert calibrate(started, informed).corrections.level["logger.C.pressure"] == pytest.approx(
        2, abs=0.5
    )


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [("report.json", "name=x", "not what a hindcast"), ("learned.json", "zone=[]", "other zones")],
)
def test_a_start_file_that_does_not_fit_is_refused(folder, name, override, message):
    with pytest.raises(InputError, match=message):
        first_knowledge(model(f"feedback.start_from={folder / name}", override))


@pytest.mark.parametrize(
    ("option", "message"),
    [("--watch=IN3", "no supplied junction 'IN3'"), ("--csv={}/history.csv", "read or written")],
)
def test_a_bad_option_is_refused_before_any_work(tmp_path, option, message):
    with pytest.raises(InputError, match=message):
        hindcast(tmp_path, option.format(tmp_path))
    assert not (tmp_path / "report.json").exists()
