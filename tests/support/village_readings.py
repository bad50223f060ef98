"""Feed the estimator with readings that EPANET makes from the village, with a known fault."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from mpcd.feedback.corrections.calibration import calibrate
from mpcd.feedback.estimator import Estimator
from mpcd.feedback.inform import inform
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.simulate import simulate
from mpcd.model.timeline import step_start
from mpcd.planning.margins.prediction import predict
from mpcd.records.conditions import Conditions, Observation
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
        said=(),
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
            meters = {
                k: true.flow_l_s[0, MODEL.links.index(k)] * dict(errors).get(k, 1)
                for k in ("M1", "M2")
            }
            # Sensors that repeated themselves exactly would count as frozen.
            loggers = {j: value + self.noise.normal(0, 0.01) for j, value in loggers.items()}
            meters = {k: value + self.noise.normal(0, 0.01) for k, value in meters.items()}
            seen = Observation(start, True, sent, {}, measured_at=self.now)
            if not silent:
                seen = replace(seen, pressure_m=loggers, flow_l_s=meters)
            self.estimator.take(replace(basis, **dict(said)), seen)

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
        return predict(calibrate(MODEL, conditions), conditions, [moment])[0].lowest_m
