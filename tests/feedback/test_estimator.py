"""The estimator alone, on readings that EPANET makes from a network with a known fault."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from mpcd.feedback.calibration import calibrate
from mpcd.feedback.estimator import Estimator
from mpcd.feedback.inform import inform
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.simulate import simulate
from mpcd.model.timeline import step_start
from mpcd.planning.margins.prediction import predict
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.field import Suspect
from mpcd.records.schedule import Schedule
from tests.support.sites import village

MIDNIGHT = datetime(2025, 6, 2, tzinfo=UTC)
HOUR = timedelta(hours=1)
MODEL = village(
    'logger=[{junction="B"},{junction="C"},{junction="E"},{junction="G"}]',
    'meter=[{link="M1"},{link="M2"}]',
)
SETPOINTS = {"V1": 32.0, "S2": 33.0}


class Field:
    """Reports in the middle of each hour unless told otherwise."""

    def __init__(self, hours=10):
        self.estimator, self.now = Estimator(MODEL), MIDNIGHT - HOUR / 2
        self.noise = np.random.default_rng(0)
        self.read(hours)

    def read(
        self,
        count,
        every=HOUR,
        sent=SETPOINTS,
        delivered=None,
        errors=(),
        silent=False,
        scale=1,
        **fault,
    ):
        for _ in range(count):
            self.now += every
            start = step_start(MODEL.site, self.now)
            basis = modelled_conditions(MODEL, start)
            demand = {"all": (scale * basis.zone_demand_l_s["all"][0],)}
            setpoints = {link: (value,) for link, value in (sent | (delivered or {})).items()}
            schedule = Schedule(start, 3600, 1, setpoints, {"G": (0.0,)})
            true = simulate(MODEL, Conditions(start, demand, **fault), schedule)
            loggers = {
                j: true.pressure_m[0, MODEL.junction_index[j]] + dict(errors).get(j, 0)
                for j in "BCEG"
            }
            meters = {k: true.flow_l_s[0, MODEL.links.index(k)] for k in ("M1", "M2")}
            # Sensors that repeated themselves exactly would count as frozen.
            loggers = {j: value + self.noise.normal(0, 0.01) for j, value in loggers.items()}
            meters = {k: value + self.noise.normal(0, 0.01) for k, value in meters.items()}
            seen = Observation(start, True, sent, {}, measured_at=self.now)
            if not silent:
                seen = replace(seen, pressure_m=loggers, flow_l_s=meters)
            self.estimator.take(basis, seen)

    def trouble(self, **fault):
        self.read(3, timedelta(minutes=5), **fault)

    @property
    def suspects(self):
        return self.estimator.known.learned.suspects

    @property
    def codes(self):
        return [alarm.code for alarm in self.estimator.known.alarms]

    def conditions(self):
        plain = modelled_conditions(MODEL, step_start(MODEL.site, self.now))
        return inform(MODEL, self.estimator.known, plain, self.now)

    def lowest_m(self):
        conditions = self.conditions()
        moment = Observation(conditions.start, True, SETPOINTS, {})
        return predict(MODEL, calibrate(MODEL, conditions), conditions, moment).lowest_m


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
    assert high.estimator.calibration(high.now).levels[1] == pytest.approx(2.5, abs=0.3)


def test_a_burst_soon_after_the_first_start_is_no_wrong_logger():
    field = Field(0)
    field.now += HOUR / 2
    field.read(8, timedelta(minutes=5))
    field.trouble(draw_l_s={"C": (8.0,)})
    assert [(s.kind, s.element) for s in field.suspects] == [("burst", "C")]
    assert field.codes == ["unexplained_flow"]


@pytest.mark.parametrize(
    ("errors", "least", "most"),
    [({}, 0, 0.1), ({"C": 2}, 0, 0.3), ({"B": 0.4, "C": -1.5, "E": -0.4}, 1.1, 1.3)],
)
def test_several_loggers_off_level_and_not_just_one_cast_doubt_on_other_junctions(
    errors, least, most
):
    field = Field(0)
    field.read(5, errors=errors)
    assert least <= calibrate(MODEL, field.conditions()).level_error_m <= most


def test_one_burst_is_preferred_to_two_wrong_sensors():
    field = Field()
    wrong = (("logger", "C", -3.0), ("meter", "M1", 4.0))
    blamed = tuple(Suspect(*one, field.now, support=50, established=True) for one in wrong)
    known = field.estimator.known
    field.estimator.known = replace(known, learned=replace(known.learned, suspects=blamed))
    field.read(1, timedelta(minutes=5), draw_l_s={"C": (6.0,)})
    assert [(s.kind, s.element) for s in field.suspects] == [("burst", "C")]
