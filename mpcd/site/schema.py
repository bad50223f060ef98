"""A whole site file."""

from collections import Counter
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from mpcd.site.control import Control
from mpcd.site.fields import Id, Section
from mpcd.site.measurements import (
    Feedback,
    FollowedPump,
    FollowedValve,
    Logger,
    Meter,
    Source,
    Tank,
)
from mpcd.site.planning import Afv, Cleaning, Horizon, Limits, NetworkSettings, Pcv, Solver, Zone
from mpcd.site.plant import OpcUa, Tags
from mpcd.site.records import Console, Display, Leakage, Log, Notify
from mpcd.site.simulation import Simulation


class Site(Section):
    """Everything that mpcd knows about one network."""

    path: Path = Field(default=Path("site.toml"), exclude=True)
    name: Id = Field(default="site", min_length=1)
    """The site's name in the run log; the file's name if absent."""
    network: NetworkSettings
    horizon: Horizon = Field(default_factory=Horizon)
    limits: Limits
    cleaning: Cleaning | None = None
    pcv: tuple[Pcv, ...] = ()
    afv: tuple[Afv, ...] = ()
    zone: tuple[Zone, ...] = ()
    source: tuple[Source, ...] = ()
    tank: tuple[Tank, ...] = ()
    pump: tuple[FollowedPump, ...] = ()
    valve: tuple[FollowedValve, ...] = ()
    logger: tuple[Logger, ...] = ()
    meter: tuple[Meter, ...] = ()
    solver: Solver = Field(default_factory=Solver)
    feedback: Feedback = Field(default_factory=Feedback)
    control: Control = Field(default_factory=Control)
    opcua: OpcUa = Field(default_factory=OpcUa)
    tags: Tags = Field(default_factory=dict)
    simulation: Simulation = Field(default_factory=Simulation)
    log: Log = Field(default_factory=Log)
    console: Console = Field(default_factory=Console)
    notify: tuple[Notify, ...] = ()
    display: Display = Field(default_factory=Display)
    leakage: Leakage = Field(default_factory=Leakage)

    @model_validator(mode="after")
    def _named_once(self) -> Self:
        for key in (
            "notify.name",
            *("pcv.link", "pcv.outlet", "afv.node", "zone.name"),
            *("source.node", "tank.node", "logger.junction", "meter.link"),
            *("pump.link", "valve.link"),
        ):
            section, field = key.split(".")
            counts = Counter(getattr(entry, field) for entry in getattr(self, section))
            for name, count in counts.items():
                if count > 1:
                    raise ValueError(f"{key}: '{name}' is listed {count} times. Keep one.")
        return self

    @property
    def zones(self) -> tuple[Zone, ...]:
        return self.zone or (Zone(name="all"),)

    @property
    def learns(self) -> bool:
        """Whether measurements correct the plans."""
        return self.feedback.enabled and bool(self.logger or self.meter)

    def resolve(self, path: str) -> Path:
        """Locate a path that the site file gives, which is relative to that file."""
        return self.path.parent / Path(path.replace("\\", "/")).expanduser()
