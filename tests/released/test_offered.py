"""Whatever a release offered to programs is still offered."""

import csv
import inspect
import json
import subprocess
import sys

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families
from pydantic import TypeAdapter
from typer.main import get_command

import mpcd
from mpcd.cli.app import build
from mpcd.records import alarms, tags
from mpcd.records.run import DaemonStatus
from mpcd.runlog.address import address_of
from mpcd.runlog.reader import LogReader
from mpcd.site.load import load_site, section_type
from mpcd.site.schema import Site
from tests.released.compare import NOT_STORED, differences, field_paths, without
from tests.support.scenes import give_beat, serving


@pytest.fixture
def site(release):
    """The released log's site, as if its daemon had just been heard from."""
    site = load_site("town.toml")
    give_beat(site, LogReader(address_of(site)).beat(site.name), speed=1.0)
    return site


@pytest.fixture
def as_then(site, release):
    """Give the site the sign of life that the released status and metrics were made from."""
    then = json.loads((release / "api_v1_status.json").read_text())
    if "field" in then:
        sign = then | {"wall_time": then["time"], "in_control": True, "speed": 1.0}
        give_beat(site, TypeAdapter(DaemonStatus).validate_python(sign))


@pytest.fixture
def console(site):
    with serving(site) as url, httpx.Client(base_url=url, trust_env=False, timeout=120) as client:
        yield client


@pytest.mark.slow
def test_the_client_program_prints_ok(release):
    done = subprocess.run([sys.executable, "client.py"], capture_output=True, text=True)
    assert done.stdout == "ok\n", done.stderr


def test_arguments_keep_their_names_and_places_and_new_ones_have_defaults(offered):
    for name, released in offered["arguments"].items():
        now = list(inspect.signature(getattr(mpcd, name)).parameters.values())
        assert [argument.name for argument in now[: len(released)]] == released
        assert [new.name for new in now[len(released) :] if new.default is new.empty] == []


def test_commands_keep_their_flags(release):
    for line in (release / "flags.txt").read_text().splitlines():
        words, flags = line.split(":")
        command = get_command(build())
        for word in words.split():
            command = command.commands[word]
        now = {flag for option in command.params for flag in option.opts + option.secondary_opts}
        assert set(flags.split()) - now == set(), words


@pytest.mark.slow
def test_commands_keep_their_json_fields(site, offered, output_of):
    for command, fields in offered["json"].items():
        if not command.startswith("runs replay"):  # test_stored.py solves those
            assert set(fields) - field_paths(json.loads(output_of(command))) == set(), command


def test_tables_keep_their_columns_in_place(offered, output_of):
    for command, columns in offered["csv"].items():
        assert output_of(command).splitlines()[0].split(",")[: len(columns)] == columns


def test_routes_answer_with_their_fields(release, offered, console, as_then):
    for route in offered["routes"]:
        # Readiness depends on how long ago the daemon was heard from.
        sound = (200, 503) if route == "/health/ready" else (200,)
        assert console.get(route).status_code in sound, route
    for path in set(release.glob("api_v1_*.json")) - {release / "api_v1_report.json"}:
        name, released = path.stem.removeprefix("api_v1_"), json.loads(path.read_text())
        now = console.get(f"/api/v1/{name}").json()
        assert field_paths(released) - field_paths(now) == set(), name
        if name in ("runs", "alarms", "overrides"):
            assert list(differences(without(released, *NOT_STORED), now)) == []
    for path in release.glob("api_v1_*.csv"):
        answer = console.get(f"/api/v1/{path.name.removeprefix('api_v1_')}").text
        assert_same_table(path.read_text(), answer, may_differ=NOT_STORED)


@pytest.mark.having("api_v1_report.json")
def test_the_report_is_answered_with_its_fields(release, console):
    released = json.loads((release / "api_v1_report.json").read_text())
    period = {"since": released["start"], "until": released["end"]}
    now = console.get("/api/v1/report", params=period).json()
    assert field_paths(released) - field_paths(now) == set()


def assert_same_table(released, now, may_differ):
    """Columns may be added after the last, and rows anywhere."""
    before, after = (csv.DictReader(text.splitlines()) for text in (released, now))
    assert after.fieldnames[: len(before.fieldnames)] == before.fieldnames
    columns = [column for column in before.fieldnames if column not in may_differ]
    old, new = ({tuple(row[c] for c in columns) for row in rows} for rows in (before, after))
    assert old - new == set()


def test_metrics_keep_their_names_types_and_labels(release, console, as_then):
    def series(text):
        families = list(text_string_to_metric_families(text))
        labels = {(s.name, *sorted(s.labels.items())) for f in families for s in f.samples}
        return labels | {(family.name, family.type) for family in families}

    released = series((release / "metrics.txt").read_text())
    assert released - series(console.get("/metrics").text) == set()


def test_alarms_keep_their_codes(offered):
    codes = [code for name, code in vars(alarms).items() if name.isupper()]
    assert [code for code in offered["alarms"] if code not in codes] == []


def test_site_files_keep_their_keys(offered):
    def keys(section, path=""):
        for key, field in section.model_fields.items():
            inner = section_type(field.annotation)
            yield from keys(inner, f"{path}{key}.") if inner else [path + key]

    assert set(offered["site_keys"]) - set(keys(Site)) == set()
    assert load_site("site.toml").name == "old-town"


def test_tags_keep_their_names_and_shapes(offered):
    now = tags.mappable_tags(load_site("town.toml"))
    shapes = {name: [tag.access, tag.quantity, tag.length] for name, tag in now.items()}
    assert list(differences(offered["tags"], shapes)) == []


@pytest.mark.having("tags_schedule.csv")
@pytest.mark.parametrize("handover", ["schedule", "scalar"])
def test_a_plc_that_has_the_released_tags_needs_no_more(release, output_of, handover):
    released = (release / f"tags_{handover}.csv").read_text()
    now = output_of(f"check town.toml --csv --set control.handover={handover}")
    assert_same_table(released, now, may_differ="meaning")
    known = {row["tag"] for row in csv.DictReader(released.splitlines())}
    added = [row for row in csv.DictReader(now.splitlines()) if row["tag"] not in known]
    assert [row["tag"] for row in added if row["needed_for"] != "optional"] == []
