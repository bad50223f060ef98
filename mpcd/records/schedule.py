"""What each valve is to do in each step."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

Series = tuple[float, ...]


@dataclass(frozen=True)
class Schedule:
    """Each PCV's setpoints by link, and each AFV's flows by node: one value for each step."""

    start: datetime
    step_s: int
    steps: int
    pressure_m: dict[str, Series]
    flow_l_s: dict[str, Series]

    @property
    def end(self) -> datetime:
        return self.time_of(self.steps)

    def time_of(self, step: int) -> datetime:
        return self.start + timedelta(seconds=step * self.step_s)

    def step_at(self, time: datetime) -> int | None:
        """Return the step that holds at `time`, or None outside the schedule."""
        step = int((time - self.start).total_seconds() // self.step_s)
        return step if 0 <= step < self.steps else None

    def rest(self, step: int) -> "Schedule":
        """Return what remains from `step` on."""
        return replace(
            self,
            start=self.time_of(step),
            steps=self.steps - step,
            pressure_m={link: values[step:] for link, values in self.pressure_m.items()},
            flow_l_s={node: values[step:] for node, values in self.flow_l_s.items()},
        )
