"""A scheme is the valves that are added to a site. A siting knows where one kind may go."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from mpcd.model.site_model import SiteModel
from mpcd.records.actuators import ActuatorKind
from mpcd.site.fields import Section
from mpcd.site.schema import Site
from mpcd.studies.placement.operation import Operation


@dataclass(frozen=True, order=True)
class Addition:
    """One further valve."""

    kind: str
    """Its section in the site file."""
    id: str
    junction: str
    """Where it acts."""
    entry: Section = field(compare=False)

    @property
    def label(self) -> str:
        return f"{self.kind.upper()} {self.id}"


Scheme = frozenset[Addition]


@dataclass(frozen=True)
class Lead:
    """Valves that a screen finds worth a plan, with the fall in the objective that it expects."""

    valves: Scheme
    gain: float


class Siting(Protocol):
    """How many valves of one kind are wanted, and where. It is pickled, to go to the workers."""

    @property
    def kind(self) -> ActuatorKind: ...

    @property
    def count(self) -> int: ...

    @property
    def works_in_groups(self) -> bool:
        """Whether several valves may gain what none of them does alone."""

    def candidates(self, model: SiteModel) -> list[Addition]:
        """List every valve that could be added to the model."""

    def screen(self, operation: Operation, most: int) -> list[Lead]:
        """Return leads of up to `most` valves each, in the order in which to try them."""


def of_kind(scheme: Iterable[Addition], kind: ActuatorKind) -> Scheme:
    return frozenset(valve for valve in scheme if valve.kind == kind.name)


def is_buildable(scheme: Scheme) -> bool:
    """Tell whether no two valves of a kind share a link or a junction."""
    places = ({(v.kind, v.id) for v in scheme}, {(v.kind, v.junction) for v in scheme})
    return all(len(distinct) == len(scheme) for distinct in places)


def with_scheme(site: Site, scheme: Scheme) -> Site:
    """Add the valves in a fixed order, since a plan's starting points depend on it."""
    for valve in sorted(scheme):
        site = site.model_copy(update={valve.kind: (*getattr(site, valve.kind), valve.entry)})
    return site
