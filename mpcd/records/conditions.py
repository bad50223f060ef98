"""What goes into the planner. All of it is plain data that survives JSON."""

from dataclasses import dataclass, field
from datetime import datetime

from mpcd.records.corrections import Corrections
from mpcd.records.equipment import EquipmentLog, EquipmentState
from mpcd.records.field import Suspect
from mpcd.records.schedule import Series


@dataclass(frozen=True)
class Observation:
    """A past moment: what the valves did, what was measured, and the demand that this implies."""

    time: datetime
    """The step's start."""
    remote: bool
    """Whether the valves were following mpcd."""
    setpoint_m: dict[str, float]
    zone_demand_l_s: dict[str, float]
    flush_l_s: dict[str, float] = field(default_factory=dict)
    source_head_m: dict[str, float] = field(default_factory=dict)
    tank_level_m: dict[str, float] = field(default_factory=dict)
    link_open: dict[str, bool] = field(default_factory=dict)
    pressure_m: dict[str, float] = field(default_factory=dict)
    """By junction, from the loggers that were trusted."""
    flow_l_s: dict[str, float] = field(default_factory=dict)
    """By link, from the meters that were trusted."""
    measured_at: datetime | None = None
    """Within the step; its start if None."""
    setting_error: dict[str, float] = field(default_factory=dict)
    """By the valve's label, how far off a setting may be that was changing or could not be read."""
    demand_span_l_s: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each zone's lowest and highest demand in the step, while the valves were as given."""
    suspects: tuple[Suspect, ...] = ()
    """The faults that had been found by then. A burst is not part of its zone's demand."""
    links_shut: tuple[str, ...] = ()
    """By an operator's word."""
    equipment: dict[str, EquipmentState] = field(default_factory=dict)
    """By link, the pumps and valves whose state is known."""
    draw_l_s: dict[str, float] = field(default_factory=dict)
    """By junction, what announced works drew. It is not part of any zone's demand."""
    unread_pcvs: tuple[str, ...] = ()
    """The links whose setpoint is a mere guess, since their tag is missing or dead."""

    @property
    def instant(self) -> datetime:
        return self.measured_at or self.time


@dataclass(frozen=True)
class Works:
    """A draw at a junction, or a shut link, that an operator has announced."""

    element: str
    start: datetime
    end: datetime
    draw_l_s: float | None = None
    """None for a shut link."""


@dataclass(frozen=True)
class Conditions:
    """The state of the world that a plan is made for. Whatever is absent follows the model."""

    start: datetime
    zone_demand_l_s: dict[str, Series] = field(default_factory=dict)
    source_head_m: dict[str, Series] = field(default_factory=dict)
    tank_level_m: dict[str, float] = field(default_factory=dict)
    link_open: dict[str, bool] = field(default_factory=dict)
    """The state at the start of links that the model's controls switch."""
    setpoint_in_force_m: dict[str, float] = field(default_factory=dict)
    """What each PCV's first move is measured from."""
    disabled_pcvs: tuple[str, ...] = ()
    """These stay at their setpoint in force, which must be given."""
    disabled_afvs: tuple[str, ...] = ()
    """These are scheduled shut, and taken to stay at their flow in force, if one is given."""
    flow_in_force_l_s: dict[str, float] = field(default_factory=dict)
    no_flushing: bool = False
    demand_correction_l_s: dict[str, Series] = field(default_factory=dict)
    """What the meters say must be added to each zone's forecast."""
    demand_error_l_s: dict[str, Series] = field(default_factory=dict)
    """The standard deviation of the corrected forecast's error."""
    past: tuple[Observation, ...] = ()
    """The last 24 hours, oldest first."""
    zone_profile: dict[str, Series] = field(default_factory=dict)
    """How a zone's demand moves within the steps, in place of the model's patterns: its ratio to
    the step's own demand in each of a few equal parts of each step, one step after another."""
    draw_l_s: dict[str, Series] = field(default_factory=dict)
    """By junction, what is drawn besides the zone's demand, as by a burst."""
    setpoint_floor_m: dict[str, Series] = field(default_factory=dict)
    """With `setpoint_ceiling_m`, further bounds on a PCV, kept as far as its own bounds and moves
    allow. Where they cross, the floor wins."""
    setpoint_ceiling_m: dict[str, Series] = field(default_factory=dict)
    zone_min_pressure_m: dict[str, Series] = field(default_factory=dict)
    """By zone and step, a higher minimum pressure for its customers. It never lowers one, so 0
    asks for nothing."""
    links_shut: dict[str, tuple[bool, ...]] = field(default_factory=dict)
    """By link, the steps in which it is shut, whatever the model and its controls say."""
    no_flushing_steps: tuple[bool, ...] = ()
    """The steps in which no AFV may open, besides `no_flushing`."""
    last_flush: datetime | None = None
    """When the latest flush began, unless `past` shows a later one. With none, a flush is due."""
    suspects: tuple[Suspect, ...] = ()
    """The faults in the field that the plan allows for."""
    earlier_readings: tuple[Observation, ...] = ()
    """From before `past`. Only old logs have these."""
    unread_valves: tuple[str, ...] = ()
    """The labels of the valves whose setting in force is bad, and so only assumed."""
    silent_hours: dict[str, float] = field(default_factory=dict)
    """By tag, how long each logger or meter that is not in use has been out of it."""
    equipment: dict[str, EquipmentState] = field(default_factory=dict)
    """By link, the pumps and valves as they were just read. Limits must hold even if one of
    these switches half an hour early or late."""
    equipment_held: dict[str, tuple[EquipmentState, ...]] = field(default_factory=dict)
    """By link and step, its state whatever the model says. Past the end, the model moves it."""
    equipment_logs: dict[str, EquipmentLog] = field(default_factory=dict)
    """By link, what it has done in the last week."""
    works: tuple[Works, ...] = ()
    """With their exact times, for judging readings. Plans have them in `draw_l_s` and
    `links_shut`."""
    sensors_out_of_service: tuple[str, ...] = ()
    """The tags that an operator has said to do without."""
    not_a_burst: dict[str, datetime] = field(default_factory=dict)
    """By zone, when an operator said that its unexplained flow is demand."""
    repaired: dict[str, datetime] = field(default_factory=dict)
    """By zone, when an operator said that its burst was repaired."""
    corrections: Corrections | None = None
    """If absent, they are fitted to the readings in `past`."""
    margin_factor: float = 1.0
    """What the record of misses says that the margins must be multiplied by."""
