"""Turn what a caller gives, whether a path, a mapping, a wntr model or a table, into mpcd's own."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from mpcd.errors import InputError
from mpcd.files import read_text
from mpcd.site.load import load_site, site_from_table
from mpcd.site.schema import Site

SiteLike = str | os.PathLike[str] | Mapping[str, Any] | Site
Warn = Callable[[str], None]

log_warning: Warn = logging.getLogger("mpcd").warning

_EXAMPLE_SITE = '{"limits": {"min_pressure_m": 15}, "pcv": [{"link": "V1"}]}'


def read_site(site: SiteLike, network: Any = None) -> Site:
    """With a `network`, the site's keys need not name an INP file."""
    if isinstance(site, Site):
        return site
    if isinstance(site, Mapping):
        if network is None:
            return site_from_table(site)
        return site_from_table({**site, "network": {"inp": "network", **site.get("network", {})}})
    is_path = isinstance(site, str | os.PathLike)
    if _is_wntr_model(site) or (is_path and Path(site).suffix.lower() == ".inp"):
        raise InputError(
            "the first argument is the site, which names the valves and limits, and the model "
            f"goes in `network`. For example: mpcd.plan({_EXAMPLE_SITE}, network=model)"
        )
    if not is_path:
        raise InputError(
            f"site: give a site file's path, or its keys as a dict, not {type(site).__name__}."
        )
    return load_site(Path(site))


def inp_text(network: Any) -> str | None:
    """Return the text of a wntr model, or None for the site's own."""
    if network is None:
        return None
    if not _is_wntr_model(network):
        raise InputError("network must be a wntr WaterNetworkModel. Give a path as network.inp.")
    with tempfile.TemporaryDirectory(prefix="mpcd-") as folder:
        path = Path(folder) / "network.inp"
        sys.modules["wntr"].network.write_inpfile(network, str(path), units="LPS")
        return read_text(path, "network file")


def _is_wntr_model(thing: object) -> bool:
    """wntr is slow to import, and whoever holds one of its models has imported it."""
    wntr = sys.modules.get("wntr")
    return wntr is not None and isinstance(thing, wntr.network.WaterNetworkModel)


def listed(items: str | Iterable[Any] | None) -> list[str]:
    """Take one text as a list with commas, as a command does."""
    parts = items.split(",") if isinstance(items, str) else map(str, () if items is None else items)
    return list(dict.fromkeys(filter(None, (part.strip(" ") for part in parts))))


def check_count(name: str, value: Any, least: int, most: int) -> None:
    if not hasattr(value, "__index__") or not least <= value <= most:
        raise InputError(f"{name}={value!r}: give a whole number from {least:,} to {most:,}.")


def read_start(start: datetime | str) -> datetime:
    """Read `now` or an ISO 8601 time. One with no offset is local to the site."""
    if start == "now":
        return datetime.now().astimezone()
    from mpcd_adapters.files.formats.times import parse_time

    if str(start)[:4].isdecimal() and (time := parse_time(str(start))):
        return time
    raise InputError(f"--start {start}: write `now`, or a time such as 2026-03-01T07:00.")
