"""Where to look for a burst, and the modeller's list."""

import json
from contextlib import closing
from dataclasses import replace

import pytest

from mpcd.model.site_model import load_model
from mpcd.records.corrections import ModelFinding
from mpcd.records.field import Suspect
from mpcd.records.operation.episodes import Episode
from mpcd.runlog.snapshot import snapshot_of
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.records import Display
from tests.support.samples import HOUR
from tests.support.scenes import SCRIPT, give_burst


def save_learned(scene, run, **changes):
    with closing(SqlRunLog(scene.site)) as log:
        log.save(replace(run, learned=replace(run.learned, **changes)))


def test_the_geojson_has_the_areas_pipes_with_their_bends_in_the_sites_system(scene, client, mpcd):
    burst = give_burst(scene.site, scene.beat)
    path = f"/api/v1/alarms/{burst.id}/area.geojson"
    plain = client.get(path).json()
    assert "crs" not in plain
    pipes = [feature["properties"] for feature in plain["features"]]
    assert 0.9 <= sum(pipe["probability"] for pipe in pipes) <= 1
    model = load_model(scene.site.model_copy(update={"display": Display(crs="epsg:27700")}))
    ends = [model.link_ends[model.network.link_index[pipe["id"]]] for pipe in pipes]
    assert "E" in ends[0]
    assert all({"E", SCRIPT} & set(nodes) for nodes in ends)
    total_m = sum(pipe["length_m"] for pipe in pipes)
    assert f"{total_m / 1000:.1f} km of pipe holds" in client.get(f"/alarms/{burst.id}").text

    bent = model.inp.replace("[END]", "") + f"\n[VERTICES]\n{pipes[0]['id']} 12.5 -7\n"
    with closing(SqlRunLog(scene.site)) as log:
        log.save_snapshot(replace(snapshot_of(model), inp=bent))
    named = json.loads(mpcd("alarms", "--area", burst.id))
    assert named["crs"]["properties"]["name"] == "urn:ogc:def:crs:EPSG::27700"
    first, last = (list(model.coordinates[node]) for node in ends[0])
    assert named["features"][0]["geometry"]["coordinates"] == [first, [12.5, -7], last]


@pytest.mark.parametrize(("suspected", "code"), [(True, 200), (False, 404)])
def test_a_burst_that_has_cleared_keeps_the_area_of_its_last_run(scene, client, suspected, code):
    run = scene.runs[1]
    save_learned(scene, run, suspects=(Suspect("burst", "E", 5, run.started, "all"),) * suspected)
    span = run.started, run.started + 1.5 * HOUR
    with closing(SqlRunLog(scene.site)) as log:
        log.enter(Episode("old", scene.site.name, "unexplained_flow", *span, "all", 5, "A burst."))
    assert client.get("/api/v1/alarms/old/area.geojson").status_code == code
    assert ("Where to look" in client.get("/alarms/old").text) == suspected


def test_the_modellers_list_is_in_the_status_and_on_the_models_page(scene, client, mpcd):
    message = f"Logger {SCRIPT} reads 3.2 m over the model."
    save_learned(scene, scene.runs[-1], findings=(ModelFinding("level", SCRIPT, 3.2, message),))
    assert f"For the modeller\n{message}" in mpcd("status")
    assert "&lt;/script&gt; reads 3.2 m over the model." in client.get("/model").text
    assert client.get("/api/v1/status").json()["findings"][0]["size"] == 3.2
