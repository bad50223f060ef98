"""The tags and their units, from the lists that the daemon uses."""

from mpcd import units
from mpcd.records import tags
from mpcd.site.schema import Site
from tests.docs.reference.source import header, row

INTRODUCTION = """\
A tag is one value or array that mpcd exchanges with the plant. `mpcd check SITE --csv` lists your
site's, each with its node and type. [Commissioning](../commissioning.md#map-the-tags) says how to
map them, and [the handover](../handover.md) what the PLC does with them.

Values are in m or L/s, unless `[tags]` gives another unit. A time is seconds since 1970 in UTC.
An array has a value for each step of the horizon, and may be longer. mpcd takes each node's type
from the server: a Double serves for any number, a DateTime for a time, an Int16 for the heartbeat
and sequence numbers, and an integer for a Boolean or a measurement."""
TYPES = {"time": "UInt32", "count": "Int32", "flag": "Boolean"}
ONE_OF_EACH = {
    "network": {"inp": "model.inp"},
    "limits": {"min_pressure_m": 15},
    "cleaning": {"window": ["7:00", "9:00"]},
    "pcv": [{"link": "LINK", "outlet": "JUNCTION"}],
    "afv": [{"node": "NODE", "max_flow_l_s": 1}],
    "zone": [{"name": "NAME"}],
    "source": [{"node": "NODE"}],
    "tank": [{"node": "NODE"}],
    "pump": [{"link": "ID"}],
    "valve": [{"link": "ID2"}],
    "logger": [{"junction": "JUNCTION"}],
    "meter": [{"link": "LINK"}],
}


def table(heading, listed):
    yield f"\n## {heading}"
    yield header("Tag", "Type", "mpcd", "Meaning")
    for tag in listed:
        kind = TYPES.get(tag.quantity, "Float") + " array" * bool(tag.length)
        yield row(f"`{tag.name.replace('ID2', 'ID')}`", kind, f"{tag.access}s", tag.meaning)


def lines():
    site = Site.model_validate(ONE_OF_EACH)
    scalar = Site.model_validate({**ONE_OF_EACH, "control": {"handover": "scalar"}})
    groups = {
        "In every mode": [tag for tag in tags.input_tags(site) if not tag.optional],
        "In advisory mode": tags.output_tags(site, "advisory"),
        "In control mode": tags.output_tags(site, "control"),
        "In control mode, with the scalar handover": tags.output_tags(scalar, "control"),
    }
    needed = {tag.name for listed in groups.values() for tag in listed}
    others = [tag for tag in tags.mappable_tags(site).values() if tag.name not in needed]
    groups["Read if the server has them"] = [tag for tag in others if tag.optional]
    groups["Used if the site file maps them"] = [tag for tag in others if not tag.optional]
    yield INTRODUCTION
    for heading, listed in groups.items():
        yield from table(heading, listed)
    yield "\n## Units\n\nTags and files may use these. Gallons are US ones, except in `IMGD`."
    for base, sizes in (("m", units.METRES_IN), ("L/s", units.LITRES_A_SECOND_IN)):
        yield header("Unit", f"In {base}")
        yield from (row(f"`{name}`", f"{size:.9g}") for name, size in sizes.items())
