"""The places that the user allows, by ID, wildcard or diameter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.errors import InputError
from mpcd.model.element_names import select
from mpcd.model.site_model import SiteModel


@dataclass(frozen=True)
class Choice:
    """Where one kind of equipment may go. By default that is everywhere."""

    name: str
    """The start of the options that gave it, for errors."""
    only: tuple[str, ...] = ()
    never: tuple[str, ...] = ()
    diameter_mm: tuple[float, float] = (0.0, np.inf)

    def links(self, model: SiteModel) -> Bools:
        return self._named(model, "link", model.links) & self._sized(model.network.diameter)

    def junctions(self, model: SiteModel) -> Bools:
        """A junction has the diameter of its widest link."""
        network = model.network
        widest = np.zeros(len(network.node_ids))
        np.maximum.at(widest, network.link_ends, network.diameter[:, None])
        named = self._named(model, "junction", network.node_ids[: network.junction_count])
        return named[model.supplied] & self._sized(widest[model.supplied])

    def _named(self, model: SiteModel, what: str, known: Sequence[str]) -> Bools:
        wanted = select(model.site, f"--{self.name}-at", self.only or ("*",), what, known)
        return wanted & ~select(model.site, f"--{self.name}-not-at", self.never, what, known)

    def _sized(self, diameter_m: Floats) -> Bools:
        # Whole millimetres, so that 6 inches are 152 mm.
        millimetres = np.round(1000 * diameter_m)
        least, most = np.round(self.diameter_mm)
        fits: Bools = (least <= millimetres) & (millimetres <= most)
        return fits


def read_choice(
    name: str, only: Sequence[str] | None, never: Sequence[str] | None, diameters: str | None = None
) -> Choice:
    """Read lists with commas, and diameters such as `100-300`, `100-` or `150`."""
    return Choice(name, _split(only), _split(never), _diameters(name, diameters or "-"))


def _split(lists: Sequence[str] | None) -> tuple[str, ...]:
    return tuple(name.strip() for text in lists or () for name in text.split(",") if name.strip())


def _diameters(name: str, text: str) -> tuple[float, float]:
    first, dash, last = (part.strip() for part in text.lower().replace("mm", "").partition("-"))
    try:
        least, most = float(first or 0), float((last if dash else first) or np.inf)
    except ValueError:
        least = most = np.nan
    if not least <= most:
        raise InputError(
            f"--{name}-diameter {text}: write millimetres from least to most, "
            "such as 100-300, or 100- for no upper end."
        )
    return least, most
