"""The Python API, which `mpcd` exports. Every other module may change between releases."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpcd.errors import InputError, MpcdError
from mpcd.files import read_text
from mpcd.model.site_model import load_model
from mpcd.planning.planner import Planner
from mpcd.records.conditions import Conditions
from mpcd.records.plan import Plan, Violation
from mpcd.records.schedule import Schedule
from mpcd.site.load import load_site, site_from_table

__all__ = ["Conditions", "InputError", "MpcdError", "Plan", "Schedule", "Violation", "plan"]


def plan(
    site: str | Path | Mapping[str, Any],
    *,
    network: Any = None,
    conditions: Conditions | None = None,
    previous: Plan | None = None,
) -> Plan:
    """Plan one horizon, and check the plan in EPANET.

    `site` is a site file's path, or its keys as a mapping. `network` is a wntr
    `WaterNetworkModel` to use in place of `network.inp`. Without `conditions`, the plan follows
    the model's patterns from its time zero. The solve starts warm from a `previous` plan.

    Workers are spawned, so a script calls this under `if __name__ == "__main__":`.
    """
    if not isinstance(site, Mapping):
        settings = load_site(site)
    elif network is None:
        settings = site_from_table(site)
    else:
        settings = site_from_table(
            {**site, "network": {"inp": "network", **site.get("network", {})}}
        )
    with Planner(load_model(settings, None if network is None else _inp_text(network))) as planner:
        return planner.plan(conditions, previous.warm_start if previous else None)


def _inp_text(network: Any) -> str:
    import wntr  # slow, and only callers that pass its models need it

    if not isinstance(network, wntr.network.WaterNetworkModel):
        raise InputError("network must be a wntr WaterNetworkModel. Give a path as network.inp.")
    with tempfile.TemporaryDirectory(prefix="mpcd-") as folder:
        path = Path(folder) / "network.inp"
        wntr.network.write_inpfile(network, str(path), units="LPS")
        return read_text(path, "network file")
