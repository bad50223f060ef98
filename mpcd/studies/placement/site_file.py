"""Write the site file with its new equipment, and keep the user's comments and order."""

import os
from collections.abc import Iterator
from datetime import time
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT

from mpcd.errors import InputError
from mpcd.files import read_text
from mpcd.site.fields import Section
from mpcd.site.load import load_site
from mpcd.site.schema import Site
from mpcd.studies.placement.outcome import Placement

_PATHS = {
    "network": ("inp",),
    "log": ("url",),
    "console": ("certificate", "private_key"),
    "opcua": (
        *("certificate", "private_key", "server_certificate", "trusted"),
        *("user_certificate", "user_private_key"),
    ),
}


def site_text(site: Site, placement: Placement, output: Path) -> str:
    """`site` is the one that was searched, with any keys that the command line replaced."""
    document = _document(site)
    _move_paths(document, site, output)
    order = {valve: k for k, valve in enumerate(placement.valves, 1)}
    entries = [
        *((v.kind, v.entry, f"valve {order[v]} of {len(order)}") for v in sorted(order)),
        *(
            ("logger", logger, f"logger {k} of {len(placement.loggers)}")
            for k, logger in enumerate(placement.loggers, 1)
        ),
    ]
    # More entries may follow a list's earlier ones at any distance, unless it is written inline.
    text = ""
    for section in dict.fromkeys(section for section, _, _ in entries):
        if section in document and not isinstance(document[section], AoT):
            text += "".join(_entry(section, entry, "") for entry in getattr(site, section))
            del document[section]
    for section, entry, place in entries:
        text += _entry(section, entry, f"  # from `mpcd place`: {place}")
    return tomlkit.dumps(document).rstrip() + "\n" + text


def _entry(section: str, entry: Section, comment: str) -> str:
    return f"\n[[{section}]]{comment}\n{tomlkit.dumps(_keys(entry))}"


def _document(site: Site) -> tomlkit.TOMLDocument:
    wanted = _keys(site)
    try:
        document = tomlkit.parse(read_text(site.path, "site file"))
    except (TOMLKitError, InputError):  # slips that only mpcd's reader mends, or no file at all
        return tomlkit.parse(tomlkit.dumps(wanted))
    try:
        written = _keys(load_site(site.path))
    except InputError:  # the command line completes it
        written = {}
    for table, key, value in list(_differences(document, written, wanted)):
        if value is None:
            table.pop(key, None)
        else:
            table[key] = value
    return document


def _differences(
    table: Any, written: dict[str, Any], wanted: dict[str, Any]
) -> Iterator[tuple[Any, str, Any]]:
    for key in {**written, **wanted}:
        old, new = written.get(key), wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict) and key in table and key != "tags":
            yield from _differences(table[key], old, new)
        elif old != new:
            yield table, key, new


def _keys(section: Section) -> dict[str, Any]:
    """Return the keys that were given, as TOML takes them."""
    keys: dict[str, Any] = _plain(section.model_dump(exclude_unset=True, exclude_none=True))
    return keys


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return f"{value:%H:%M}" if isinstance(value, time) else value


def _move_paths(document: Any, site: Site, output: Path) -> None:
    """Keep relative paths pointing at the same files from the output's folder."""
    folder = output.resolve().parent
    if folder == site.path.resolve().parent:
        return
    for section, keys in _PATHS.items():
        for key in keys:
            path = document.get(section, {}).get(key)
            if path and "://" not in path and not path.startswith(("/", "~")):
                document[section][key] = _from_folder(folder, site.resolve(path).resolve())


def _from_folder(folder: Path, path: Path) -> str:
    """A path that leads through the root would break when the folder moves, so it is absolute."""
    through_root = os.path.commonpath([folder, path]) == path.anchor
    return str(path) if through_root else os.path.relpath(path, folder)
