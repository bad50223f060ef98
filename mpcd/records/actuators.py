"""The things that mpcd sets. Tags, the handover, exports and views loop over them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Literal

from mpcd.records.conditions import Conditions, Observation
from mpcd.records.schedule import Schedule, Series
from mpcd.site.planning import Afv, Pcv
from mpcd.site.schema import Site


@dataclass(frozen=True)
class Travel:
    """Where one actuator acts, and the values that it may take."""

    junction: str
    lowest: float
    highest: float
    max_move: float | None = None
    resolution: float = 0.001


@dataclass(frozen=True, eq=False)
class ActuatorKind:
    name: str
    """Its section in the site file, the prefix of its tags, and its key in JSON."""
    title: str
    id_key: str
    """The key in its section that identifies one."""
    quantity: Literal["pressure", "flow"]
    unit: str
    safe_value: float | None
    """What the PLC sets when it has no plan; None for the plant's own profile."""
    travel: Callable[[Any], Travel]
    """Reads an entry of its section."""
    metric: str
    # The log's format gives each kind its own fields in the records.
    schedule_field: str
    in_force_field: str
    disabled_field: str
    observed_field: str

    def tag(self, actuator_id: str, part: str) -> str:
        """`enabled` and `in_force` are read; `schedule`, `setpoint` and `advice` are written."""
        return f"{self.name}.{actuator_id}.{part}"

    def label(self, actuator_id: str) -> str:
        return f"{self.name.upper()} {actuator_id}"

    def scheduled(self, schedule: Schedule) -> dict[str, Series]:
        series: dict[str, Series] = getattr(schedule, self.schedule_field)
        return series

    def in_force(self, conditions: Conditions) -> dict[str, float]:
        values: dict[str, float] = getattr(conditions, self.in_force_field)
        return values

    def disabled(self, conditions: Conditions) -> tuple[str, ...]:
        ids: tuple[str, ...] = getattr(conditions, self.disabled_field)
        return ids

    def observed(self, seen: Observation) -> dict[str, float]:
        values: dict[str, float] = getattr(seen, self.observed_field)
        return values


def _pcv_travel(valve: Pcv) -> Travel:
    highest = valve.max_setpoint_m or math.inf
    return Travel(valve.outlet, valve.min_setpoint_m, highest, valve.max_move_m, valve.resolution_m)


def _afv_travel(valve: Afv) -> Travel:
    return Travel(valve.node, 0.0, valve.max_flow_l_s)


PCV = ActuatorKind(
    name="pcv",
    title="Pressure control valves",
    id_key="link",
    quantity="pressure",
    unit="m",
    safe_value=None,
    travel=_pcv_travel,
    metric="pcv_setpoint_meters",
    schedule_field="pressure_m",
    in_force_field="setpoint_in_force_m",
    disabled_field="disabled_pcvs",
    observed_field="setpoint_m",
)
AFV = ActuatorKind(
    name="afv",
    title="Flushing valves",
    id_key="node",
    quantity="flow",
    unit="L/s",
    safe_value=0.0,
    travel=_afv_travel,
    metric="afv_flow_liters_per_second",
    schedule_field="flow_l_s",
    in_force_field="flow_in_force_l_s",
    disabled_field="disabled_afvs",
    observed_field="flush_l_s",
)
KINDS = (PCV, AFV)
"""In the order of the controls and of the handover's checksum, so a new kind goes last."""


@dataclass(frozen=True)
class Actuator:
    kind: ActuatorKind
    id: str
    travel: Travel = field(compare=False)

    @property
    def label(self) -> str:
        return self.kind.label(self.id)

    def tag(self, part: str) -> str:
        return self.kind.tag(self.id, part)

    def series(self, schedule: Schedule) -> Series:
        """Return its values; none if the schedule is for other actuators."""
        return self.kind.scheduled(schedule).get(self.id, ())

    def in_force(self, conditions: Conditions) -> float | None:
        return self.kind.in_force(conditions).get(self.id)

    def is_disabled(self, conditions: Conditions) -> bool:
        return self.id in self.kind.disabled(conditions)


def actuators(site: Site, *kinds: ActuatorKind) -> tuple[Actuator, ...]:
    """List the site's, of these kinds or of all. These are the columns of the controls."""
    return tuple(
        Actuator(kind, getattr(entry, kind.id_key), kind.travel(entry))
        for kind in kinds or KINDS
        for entry in getattr(site, kind.name)
    )


def scheduled(schedule: Schedule) -> Iterator[tuple[ActuatorKind, str, Series]]:
    """Yield each actuator's kind, ID and values, where the site is not at hand."""
    for kind in KINDS:
        for actuator_id, values in kind.scheduled(schedule).items():
            yield kind, actuator_id, values


def disabled_ids(conditions: Conditions) -> list[str]:
    return [actuator_id for kind in KINDS for actuator_id in kind.disabled(conditions)]


def by_id(kind: ActuatorKind, values: Mapping[Actuator, Any]) -> dict[str, Any]:
    return {actuator.id: value for actuator, value in values.items() if actuator.kind is kind}


def build_schedule(
    start: datetime, step_s: int, steps: int, series: Mapping[Actuator, Series]
) -> Schedule:
    return Schedule(start, step_s, steps, **{k.schedule_field: by_id(k, series) for k in KINDS})


def with_series(schedule: Schedule, series: Mapping[Actuator, Series]) -> Schedule:
    """Return the schedule with other values for these actuators."""
    fields: dict[str, Any] = {
        kind.schedule_field: kind.scheduled(schedule) | by_id(kind, series) for kind in KINDS
    }
    return replace(schedule, **fields)
