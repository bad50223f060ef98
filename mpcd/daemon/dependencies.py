"""What a daemon is given to work with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol, runtime_checkable

from mpcd.control.ports import Clock, Plant, Reading
from mpcd.daemon.solve_slots import SolveSlots
from mpcd.model.site_model import SiteModel
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.run import Run, Snapshot
from mpcd.runlog.spool import Spool
from mpcd.site.schema import Site


@runtime_checkable
class AnnouncingPlant(Protocol):
    """A plant that may say by itself that tags have changed."""

    on_change: Callable[[Mapping[str, Reading]], None]


class Lock(Protocol):
    def acquire(self) -> bool: ...

    def held(self) -> bool: ...

    def release(self) -> None: ...


@dataclass
class Dependencies:
    """What the command line wires up. Every call but `on_run` may block."""

    model: SiteModel
    """The settings in use, which a reload replaces."""
    clock: Clock
    lock: Lock
    open_log: Callable[[], Spool]
    connect: Callable[[Site], Plant]
    reread: Callable[[], SiteModel]
    snapshot: Callable[[SiteModel], Snapshot]
    certificate_warning: Callable[[Site], str | None]
    on_run: Callable[[Run], None] = lambda run: None
    read_overrides: Callable[[datetime], list[TimedOverride]] = lambda now: []
    """Those that end later, even if they are cancelled. It may raise `LogError`."""
    read_answered: Callable[[datetime], frozenset[str]] = lambda now: frozenset()
    """The codes of the open alarms that await no operator. It may raise `LogError`."""
    slots: SolveSlots = SolveSlots(0)  # noqa: RUF009
