"""What every schedule for one set of conditions is simulated with, and judged against."""

from dataclasses import dataclass, replace

from mpcd.feedback.corrections.calibration import Calibration, calibrate
from mpcd.feedback.faults import with_faulty_valves
from mpcd.feedback.past import Envelope, envelope
from mpcd.model.simulate import EpanetResults, simulate
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Baseline:
    """All pressures here are as expected in the field: the corrected model's, with its offsets."""

    conditions: Conditions
    calibration: Calibration
    no_control: EpanetResults
    past: Envelope | None

    @property
    def model(self) -> SiteModel:
        return self.calibration.model

    def simulate(self, schedule: Schedule) -> EpanetResults:
        return _simulate_with_offsets(self.calibration, self.conditions, schedule, schedule.steps)


def build_baseline(model: SiteModel, conditions: Conditions, steps: int) -> Baseline:
    calibration, past = _calibrate_with_past(model, conditions, steps)
    no_control = _simulate_with_offsets(calibration, conditions, None, steps)
    return Baseline(conditions, calibration, no_control, past)


def baseline_with_result(
    model: SiteModel, conditions: Conditions, schedule: Schedule
) -> tuple[Baseline, EpanetResults]:
    """Run one schedule, to measure its limits. The baseline serves for nothing else.

    Only weak customers' and tanks' limits depend on no control, so without those it is not run.
    """
    calibration, past = _calibrate_with_past(model, conditions, schedule.steps)
    result = no_control = _simulate_with_offsets(calibration, conditions, schedule, schedule.steps)
    if model.no_worse.any() or model.tanks:
        no_control = _simulate_with_offsets(calibration, conditions, None, schedule.steps)
    return Baseline(conditions, calibration, no_control, past), result


def _calibrate_with_past(
    model: SiteModel, conditions: Conditions, steps: int
) -> tuple[Calibration, Envelope | None]:
    calibration = calibrate(model, conditions)
    if past := envelope(calibration.model, model, conditions, steps):
        past = Envelope(past.highest + calibration.offset_m, past.lowest + calibration.offset_m)
    return with_faulty_valves(calibration, conditions), past


def _simulate_with_offsets(
    calibration: Calibration, conditions: Conditions, schedule: Schedule | None, steps: int
) -> EpanetResults:
    run = simulate(calibration.model, conditions, schedule, steps)
    return replace(run, pressure_m=run.pressure_m + calibration.offset_m)
