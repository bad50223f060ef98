"""The parts that every cycle works with."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from mpcd.control.async_planner import AsyncPlanner
from mpcd.control.guard.guard import PressureGuard
from mpcd.control.ports import Clock
from mpcd.control.read.observer import Observer
from mpcd.control.read.validate import InputReader
from mpcd.control.write.plant_writer import PlantWriter
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Conditions
from mpcd.records.run import Run


@dataclass(frozen=True)
class CycleServices:
    """What lasts from one cycle to the next."""

    model: SiteModel
    clock: Clock
    reader: InputReader
    solver: AsyncPlanner
    writer: PlantWriter
    observer: Observer
    guard: PressureGuard
    save: Callable[[Run], Awaitable[None]]
    amend: Callable[[Conditions], Conditions]

    @property
    def deadline_s(self) -> float:
        """The longest that a whole cycle may take, in real seconds."""
        site = self.model.site
        exchanges_s = 12 * site.opcua.timeout_s + 4 * site.control.acknowledge_s
        return self.solver.deadline_s + 2 * self.solver.grace_s + exchanges_s
