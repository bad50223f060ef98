"""The estimator alone, on readings that EPANET makes from a network with a known fault."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.feedback.corrections.calibration import calibrate
from mpcd.feedback.estimator import Estimator, FeedbackState
from mpcd.feedback.events.burst_area import burst_area
from mpcd.feedback.faults import with_faulty_valves
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.records.conditions import Observation
from mpcd.records.field import Suspect
from mpcd.records.learned import DemandFilter, Learned
from mpcd.runlog.codec import decode, encode
from tests.support.village_readings import HOUR, MIDNIGHT, MODEL, SETPOINTS, Field


@pytest.mark.parametrize(
    ("fault", "kind", "element", "size", "code"),
    [
        ({"draw_l_s": {"G": (5.0,)}}, "burst", "G", 5, "unexplained_flow"),
        ({"links_shut": {"AB": (True,)}}, "closed_link", "AB", 0, "closed_link"),
        ({"delivered": {"V1": 29.0, "S2": 33.0}}, "valve_droop", "V1", 3, "valve_fault"),
        ({"errors": {"C": -4}}, "logger", "C", -4, "sensor_fault"),
    ],
)
def test_each_kind_of_fault_is_named_and_clears_once_it_is_mended(fault, kind, element, size, code):
    field = Field()
    assert field.suspects == ()
    field.trouble(**fault)
    (found,) = field.suspects
    assert (found.kind, found.element, field.codes) == (kind, element, [code])
    assert found.size == pytest.approx(size, abs=0.7)
    field.read(3)
    assert field.suspects == ()


def test_a_valve_that_ignores_a_new_setpoint_is_stuck_and_is_not_counted_on():
    field = Field()
    field.trouble(sent=SETPOINTS | {"V1": 35.0}, delivered={"V1": 32.0})
    field.trouble(sent=SETPOINTS | {"V1": 39.0}, delivered={"V1": 32.0})
    (found,) = field.suspects
    assert (found.kind, found.size) == ("valve_stuck", pytest.approx(32, abs=0.5))
    conditions = field.conditions()
    assert conditions.setpoint_floor_m["V1"] == conditions.setpoint_ceiling_m["V1"]


def test_a_burst_stays_on_show_for_days_and_puts_off_the_flush_for_only_one():
    field, burst = Field(), {"draw_l_s": {"G": (5.0,)}}
    field.trouble(**burst)
    assert field.conditions().no_flushing
    field.read(40, **burst)
    conditions = field.conditions()
    assert (field.codes, conditions.no_flushing) == (["unexplained_flow"], False)
    assert conditions.draw_l_s["G"][0] == pytest.approx(5, abs=0.5)


def test_a_fault_outlives_the_sensors_that_found_it():
    field = Field()
    field.trouble(delivered={"V1": 29.0})
    field.read(50, silent=True)
    assert [(s.kind, round(s.size)) for s in field.conditions().suspects] == [("valve_droop", 3)]


def test_going_blind_undoes_a_lower_demand_keeps_a_higher_one_and_widens_the_margins():
    lowest, correction = {}, {}
    for scale in (0.85, 1.15):
        field = Field(0)
        field.read(30, scale=scale)
        lowest[scale] = field.lowest_m()
        field.read(48, silent=True)
        conditions = field.conditions()
        correction[scale] = (
            conditions.demand_correction_l_s["all"][0] / conditions.zone_demand_l_s["all"][0]
        )
        assert (field.lowest_m() <= lowest[scale] + 1e-3).all()
    assert correction == {0.85: pytest.approx(0, abs=0.01), 1.15: pytest.approx(0.15, abs=0.03)}


@pytest.mark.parametrize("scale", [0.2, 2.0])
def test_a_model_that_is_far_off_is_learned_without_an_alarm(scale):
    field = Field(0)
    for _ in range(12):
        field.read(1, scale=scale)
        assert field.codes == []
    conditions = field.conditions()
    ratio = 1 + conditions.demand_correction_l_s["all"][0] / conditions.zone_demand_l_s["all"][0]
    assert ratio == pytest.approx(scale, abs=0.1)


def test_a_logger_that_reads_high_gives_customers_no_pressure():
    true, high = Field(0), Field(0)
    true.read(24)
    high.read(24, errors={"C": 2.5})
    assert np.abs(high.lowest_m() - true.lowest_m()).max() < 1
    assert (high.lowest_m() <= true.lowest_m() + 0.2).all()
    level = high.estimator.known.learned.corrections.level
    assert level["logger.C.pressure"] == pytest.approx(2.5, abs=0.3)


def test_a_burst_soon_after_the_first_start_is_no_wrong_logger():
    field = Field(0)
    field.now += HOUR / 2
    field.read(8, timedelta(minutes=5))
    field.trouble(draw_l_s={"C": (8.0,)})
    assert [(s.kind, s.element) for s in field.suspects] == [("burst", "C")]
    assert field.codes == ["unexplained_flow"]


@pytest.mark.parametrize(
    ("errors", "least", "most"),
    [({}, 0, 0.8), ({"C": 2}, 0, 2), ({"B": 0.8, "C": -1.5, "E": -0.9}, 2.5, 5)],
)
def test_several_loggers_off_level_and_not_just_one_cast_doubt_on_other_junctions(
    errors, least, most
):
    field = Field(0)
    field.read(24, errors=errors)
    assert least <= calibrate(MODEL, field.conditions()).level_margin_m.max() <= most


def test_loggers_that_are_all_off_by_one_amount_are_one_error_of_head():
    field, wide_open = Field(0), {"V1": 200.0, "S2": 200.0}
    field.read(24, sent=wide_open, errors=dict.fromkeys("BCEG", 2.8))
    learned = field.estimator.known.learned
    assert {finding.kind for finding in learned.findings} == {"head"}
    assert list(learned.corrections.source_head_m.values()) == pytest.approx(
        [2.8] * len(MODEL.sources), abs=0.3
    )
    assert calibrate(MODEL, field.conditions()).level_margin_m.max() < 1
    assert field.codes == []


@pytest.mark.parametrize(
    ("fault", "kind", "element"),
    [
        ({"errors": {"C": -4}}, "level", "logger.C.pressure"),
        ({"sent": {"V1": 36.0, "S2": 20.0}, "delivered": {"V1": 32.0}}, "setpoint", "V1"),
        ({"scale": 2}, "demand", "all"),
    ],
)
def test_what_was_wrong_from_the_first_reading_is_listed_and_raises_no_alarm(fault, kind, element):
    field = Field(0)
    for _ in range(30):
        field.read(1, **fault)
        assert field.codes == []
    assert (kind, element) in {(f.kind, f.element) for f in field.estimator.known.learned.findings}


def test_an_old_mismatch_that_is_mended_raises_no_lasting_alarm():
    field = Field(0)
    field.read(24, errors={"C": -5})
    field.read(3)
    assert field.codes == []
    levels = field.estimator.known.learned.corrections.level
    assert levels["logger.C.pressure"] == pytest.approx(0, abs=0.2)


def test_a_valve_that_delivers_too_much_is_named_and_not_counted_on():
    field = Field()
    field.trouble(delivered={"V1": 36.0})
    assert [(s.kind, round(s.size)) for s in field.suspects] == [("valve_droop", -4)]
    conditions = field.conditions()
    assert with_faulty_valves(calibrate(MODEL, conditions), conditions).model.droop_m[0] > -0.1


def test_a_day_of_higher_demand_is_no_burst_and_a_night_of_higher_flow_is():
    field = Field(53)
    for hour in range(24):
        field.read(1, scale=1 + 0.3 * np.sin(np.pi * min(hour, 18) / 18))
        assert field.codes == []
    field.read(18)
    field.read(5, draw_l_s={"E": (3.0,)})
    assert field.codes == ["unexplained_flow"]


def test_a_valve_is_not_blamed_at_once_for_what_a_new_flow_may_have_done():
    field = Field(30)
    field.read(4, scale=0.85)
    starved = {"scale": 0.85, "draw_l_s": {"G": (2.0,)}, "delivered": {"V1": 29.0}}
    field.read(4, timedelta(minutes=15), **starved)
    assert field.codes == []
    field.read(20, timedelta(minutes=15), **starved)
    assert field.codes != []


def test_a_bursts_alarm_gives_its_size_its_onset_its_probability_and_its_readings():
    field = Field()
    field.trouble(draw_l_s={"G": (5.0,)})
    (alarm,), (burst,) = field.estimator.known.alarms, field.suspects
    assert abs(burst.since - (MIDNIGHT + timedelta(hours=9, minutes=35))) < timedelta(minutes=1)
    assert burst.probability > 0.99
    for part in ("L/s more than expected", "at about 09:3", "over 99%", "was expected"):
        assert part in alarm.message
    assert {"G"} <= {
        end for pipe in burst_area(MODEL, field.conditions(), burst) for end in ends(pipe)
    }


def ends(pipe):
    return MODEL.link_ends[MODEL.links.index(pipe)]


def test_a_burst_and_a_failed_logger_are_followed_together():
    field = Field()
    field.trouble(errors={"B": 30})
    field.trouble(errors={"B": 30}, draw_l_s={"G": (6.0,)})
    assert {(s.kind, s.element) for s in field.suspects} == {("logger", "B"), ("burst", "G")}
    field.read(3, draw_l_s={"G": (6.0,)})
    assert field.codes == ["unexplained_flow"]


def test_a_logger_with_a_loose_wire_stays_set_aside_and_teaches_nothing():
    field = Field()
    for reading in range(12):
        field.read(1, timedelta(minutes=5), errors={"C": -25 * (1 - reading % 2)})
        assert [(s.kind, s.element) for s in field.suspects] == [("logger", "C")]
    assert field.codes == ["sensor_fault"]
    assert field.estimator.known.learned.sensor_errors["logger.C.pressure"].total < 0.1
    assert field.estimator.known.learned.margin_factor <= 1


def test_a_meter_that_fails_is_named_and_no_burst():
    field = Field()
    field.trouble(errors={"M1": 0.3})
    assert [(s.kind, s.element) for s in field.suspects] == [("meter", "M1")]


@pytest.mark.parametrize("fault", [{"draw_l_s": {"G": (5.0,)}}, {"links_shut": {"AB": (True,)}}])
def test_an_event_survives_a_restart_and_can_still_end(fault):
    field = Field()
    field.trouble(**fault)
    codes, known = field.codes, field.estimator.known
    field.estimator = Estimator(MODEL, decode(FeedbackState, encode(known)))
    field.trouble(**fault)
    assert field.codes == codes != []
    assert field.suspects[0].since == known.learned.suspects[0].since
    field.read(2)
    assert field.codes == []


@pytest.mark.parametrize(
    ("answer", "codes"), [("not_a_burst", []), ("repaired", ["unexplained_flow"])]
)
def test_a_flow_that_is_called_demand_is_learned_and_one_called_repaired_is_found_again(
    answer, codes
):
    field, burst = Field(), {"draw_l_s": {"A": (5.0,)}}
    field.trouble(**burst)
    said = {answer: {"all": field.now}}
    field.read(1, timedelta(minutes=5), said=said, **burst)
    assert field.codes == []
    field.read(12, timedelta(minutes=5), said=said, **burst)
    assert field.codes == codes
    if answer == "not_a_burst":
        field.read(24, said=said, **burst)
        assert field.codes == []
        assert field.conditions().demand_correction_l_s["all"][12] == pytest.approx(5, abs=1.5)


def test_sensors_that_freeze_together_are_one_alarm():
    field = Field(2)
    stale = field.estimator.known.past[-1]
    for hour in range(1, 9):
        start = stale.time + hour * HOUR
        sent = {link: setpoint + hour for link, setpoint in SETPOINTS.items()}
        seen = replace(stale, time=start, measured_at=start, setpoint_m=sent, suspects=())
        field.estimator.take(modelled_conditions(MODEL, start), seen)
    assert [(a.code, a.place) for a in field.estimator.known.alarms] == [
        ("sensor_fault", "telemetry")
    ]


def test_with_no_logger_the_margins_are_wide_and_called_unproven():
    field = Field(0)
    start = MIDNIGHT
    seen = Observation(start, True, SETPOINTS, {}, flow_l_s={"M1": 3.0, "M2": 1.0})
    field.estimator.take(modelled_conditions(MODEL, start), seen)
    field.now = start
    assert [finding.kind for finding in field.estimator.known.learned.findings] == ["unproven"]
    assert (field.lowest_m() < Field(24).lowest_m() - 1.5).sum() > len(MODEL.junctions) / 2


def test_what_an_earlier_release_learned_is_taken_up():
    old = DemandFilter(MIDNIGHT, (0.1, 0.0, 0.0), tuple(map(tuple, 1e-4 * np.eye(3))))
    blamed = Suspect("logger", "C", -3.0, MIDNIGHT, support=50, established=True, confirmed=True)
    field = Field(0)
    field.estimator.known = FeedbackState(Learned(filters={"all": old}, suspects=(blamed,)))
    field.now = MIDNIGHT
    conditions = field.conditions()
    ratio = conditions.demand_correction_l_s["all"][0] / conditions.zone_demand_l_s["all"][0]
    assert ratio == pytest.approx(0.1, abs=0.005)
    field.read(1, timedelta(minutes=5), scale=1.1, errors={"C": -3})
    assert field.codes == ["sensor_fault"]
