"""What every schedule for one set of conditions is simulated with, and judged against."""

from dataclasses import dataclass, replace

from mpcd.planning.feedback.calibration import Calibration, calibrate
from mpcd.planning.feedback.past import Envelope, envelope
from mpcd.planning.model import Model
from mpcd.planning.simulate import Simulation, simulate
from mpcd.records.plan import Conditions, Schedule


@dataclass(frozen=True, eq=False)
class Outlook:
    """All pressures here are as expected in the field: the corrected model's, with its offsets."""

    conditions: Conditions
    calibration: Calibration
    no_control: Simulation
    past: Envelope | None

    @property
    def model(self) -> Model:
        return self.calibration.model

    def simulate(self, schedule: Schedule) -> Simulation:
        return _expected(self.calibration, self.conditions, schedule, schedule.steps)


def look_ahead(model: Model, conditions: Conditions, steps: int) -> Outlook:
    calibration = calibrate(model, conditions.past)
    if past := envelope(calibration.model, conditions, steps):
        past = Envelope(past.highest + calibration.offset_m, past.lowest + calibration.offset_m)
    return Outlook(conditions, calibration, _expected(calibration, conditions, None, steps), past)


def _expected(
    calibration: Calibration, conditions: Conditions, schedule: Schedule | None, steps: int
) -> Simulation:
    run = simulate(calibration.model, conditions, schedule, steps)
    return replace(run, pressure_m=run.pressure_m + calibration.offset_m)
