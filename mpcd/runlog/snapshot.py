"""A model as the log keeps it, and back."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpcd.records.actuators import (
    KINDS,
)
from mpcd.records.run import Snapshot
from mpcd.site.load import site_from_table
from mpcd.site.schema import Site

if TYPE_CHECKING:
    from mpcd.model.site_model import SiteModel

# Named one by one, so that a section added later stays out of the log until it is listed here.
_KEPT = {
    *("name", "network", "horizon", "limits", "cleaning", "zone"),
    *(kind.name for kind in KINDS),
    *("source", "tank", "logger", "meter", "solver", "feedback", "control"),
    *("display", "leakage"),
}


def snapshot_of(model: SiteModel) -> Snapshot:
    """Keep what planning and display need: no address, user name or secret."""
    settings = model.site.model_dump(mode="json", include=_KEPT, exclude={"solver": {"scheduler"}})
    return Snapshot(model.fingerprint, settings, model.inp)


def site_of(settings: dict[str, Any]) -> Site:
    """Rebuild the site. It never names a Dask scheduler, so it solves on local workers."""
    solver = {**settings.get("solver", {}), "scheduler": None}
    return site_from_table({**settings, "solver": solver}, Path("the logged settings"))


def model_of(snapshot: Snapshot) -> SiteModel:
    from mpcd.model.site_model import load_model

    return load_model(site_of(snapshot.settings), snapshot.inp)
