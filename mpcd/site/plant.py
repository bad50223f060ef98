"""The sections that describe the SCADA server and its tags."""

import re
from base64 import b64decode
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_address
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit
from uuid import UUID

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mpcd.errors import suggestion
from mpcd.site.fields import Positive, Section
from mpcd.units import LITRES_A_SECOND_IN, METRES_IN, SIZES, find_unit

Identifier = str | int | UUID | bytes

_NUMBERED = re.compile(r"\{(\d{1,10})\.\.(\d{1,10})\}")
_MOST_NODES = 2016  # A week of five-minute steps.


class OpcUa(Section):
    """The connection to the SCADA server. With a `certificate` it is signed and encrypted."""

    url: str = "opc.tcp://127.0.0.1:4840"
    """The server's endpoint. In a list, those after the first count as `standby_urls`."""
    standby_urls: tuple[str, ...] = ()
    """Redundant servers with the same tags. mpcd uses a healthy one."""
    min_service_level: Annotated[int, Field(ge=0, le=255)] = 2
    """The lowest ServiceLevel at which a server is used; 0 for one that never sets its own."""
    namespace: str = Field(default="urn:mpcd:plant", min_length=1)
    """The URI of the namespace that holds the tags."""
    timeout_s: Positive = 10
    """How long the server may take to answer one request."""
    certificate: str | None = None
    """mpcd's own certificate, which `mpcd certificate` makes."""
    private_key: str | None = None
    """The key of that certificate."""
    server_certificate: str | None = None
    """The one certificate that the server may present. It may have any name. A server that lists
    its endpoints only securely needs it."""
    trusted: str | None = None
    """In its place, a folder of trusted certificates and their revocation lists. The lists are
    `.crl` files. Redundant servers with different certificates need this."""
    server_uris: tuple[str, ...] = ()
    """The application URIs that an authority may vouch for. If absent, the URL's host is."""
    user: str | None = None
    """The user to log in as. The password comes from `MPCD_OPCUA_PASSWORD` or a credential. With
    neither this nor `user_certificate`, the login is anonymous."""
    user_certificate: str | None = None
    """In its place, a certificate to log in with."""
    user_private_key: str | None = None
    """The key of that certificate."""
    allow_insecure: bool = False
    """Whether a connection to another host may go unsigned and unencrypted."""

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, table: object) -> object:
        if isinstance(table, dict) and isinstance(urls := table.get("url"), list) and urls:
            if table.get("standby_urls"):
                raise ValueError("give either a list in url, or standby_urls")
            return table | {"url": urls[0], "standby_urls": urls[1:]}
        return table

    @field_validator("standby_urls")
    @classmethod
    def _endpoints(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(cls._endpoint, urls))

    @field_validator("url")
    @classmethod
    def _endpoint(cls, url: str) -> str:
        if "@" in url:
            raise ValueError("take the login out. Set opcua.user, and MPCD_OPCUA_PASSWORD")
        try:
            parts = urlsplit(url)
            complete = parts.scheme == "opc.tcp" and parts.hostname and parts.port is not None
        except ValueError:
            complete = False
        if not complete:
            raise ValueError("write it as opc.tcp://HOST:PORT, such as opc.tcp://127.0.0.1:4840")
        return url

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for one, other in (
            ("certificate", "private_key"),
            ("user_certificate", "user_private_key"),
        ):
            if (getattr(self, one) is None) != (getattr(self, other) is None):
                raise ValueError(f"give {one} and {other} together")
        for one, other in (("server_certificate", "trusted"), ("user", "user_certificate")):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise ValueError(f"give either {one} or {other}")
        return self

    @property
    def urls(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self.url, *self.standby_urls)))

    @property
    def on_loopback(self) -> bool:
        return all(map(is_loopback, self.urls))


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class TagMapping(Section):
    """Where a tag lives on the server, and in what unit. A plain string stands for `node`."""

    node: str | None = None
    """`s=NAME`, `i=NUMBER`, `g=GUID`, `b=BASE64` or a bare name, after any `nsu=URI;`."""
    nodes: tuple[str, ...] = ()
    """In its place, one node for each value of an array. `H{00..23}` stands for H00 to H23. The
    first node holds the current period, not the first of the day."""
    period_minutes: Annotated[int, Field(ge=1, le=1440)] | None = None
    """The time that each value of an array that is read covers, if longer than a step."""
    unit: str | None = None
    """Such as `bar`, `psi`, `m3/h`, `Ml/d` or `MGD`. By default `m` and `L/s`."""
    scale: float | None = None
    """What one count of an integer register is worth in that unit, such as 0.1 for tenths. mpcd
    rounds a pressure that it writes there up, and a flow down. For a pump's speed in percent, give
    0.01."""
    datum_m: float = 0
    """What is added to a value after conversion, such as the height of a level gauge's zero."""
    min: float | None = None
    """The lowest plausible value, in m or L/s."""
    max: float | None = None
    """The highest plausible value, in m or L/s."""
    max_age_minutes: Positive | None = None
    """The age past which a value is stale."""
    age_by: Literal["server", "source"] = "server"
    """The timestamp that gives a scalar's age; `source` where the server's follows each read."""
    tolerance: Positive | None = None
    """How far an `in_force` may be from a setpoint, in m or L/s. By default 0.25. Raise it for a
    noisy transmitter. A disabled valve's `in_force` may vary by as much."""

    @model_validator(mode="before")
    @classmethod
    def _from_node(cls, value: object) -> object:
        if isinstance(value, list):
            return {"nodes": value}
        return {"node": value} if isinstance(value, str) else value

    @field_validator("nodes", mode="before")
    @classmethod
    def _as_list(cls, nodes: object) -> object:
        return [nodes] if isinstance(nodes, str) else nodes

    @field_validator("nodes")
    @classmethod
    def _usable_nodes(cls, nodes: tuple[str, ...]) -> tuple[str, ...]:
        each = tuple(node for pattern in nodes for node in _numbered(pattern))
        if len(set(map(split_node, each))) < len(each):
            raise ValueError("a node is listed twice. Give each value its own")
        return each

    @field_validator("node")
    @classmethod
    def _usable_node(cls, node: str | None) -> str | None:
        if node is not None:
            split_node(node)
        return node

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is None:
            return None
        units = [*METRES_IN, *LITRES_A_SECOND_IN]
        if (name := find_unit(unit, units)) is None:
            remedy = suggestion(unit, units, f"Use one of {', '.join(units)}.")
            raise ValueError(f"no unit is called '{unit}'. {remedy}")
        return name

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("make min smaller than max")
        if self.node is not None and self.nodes:
            raise ValueError("give either node or nodes")
        if self.scale == 0:
            raise ValueError("a scale of 0 would make every value 0. For tenths, write 0.1")
        return self

    @property
    def factor(self) -> float:
        """What 1 on the wire is in m or L/s."""
        return SIZES.get(self.unit or "", 1.0) * (self.scale or 1.0)

    @property
    def resolution(self) -> float | None:
        """One count of a register, in m or L/s; None for a node that holds any number."""
        return abs(self.factor) if self.scale else None


def split_node(node: str) -> tuple[str | None, Identifier]:
    """Return the namespace URI of a node, if it names one, and its identifier."""
    if node.startswith("ns="):
        raise ValueError(
            "namespace indexes change when a server restarts. Put the URI in opcua.namespace and"
            " leave out ns=, or write nsu=URI;s=NAME"
        )
    if found := re.fullmatch(r"(?:nsu=([^;]+);)?(?:([isgb])=|(?!nsu=|[isgb]=))(.+)", node):
        namespace, kind, text = found.groups()
        with suppress(ValueError):
            if kind == "g":
                return namespace, UUID(text)
            if kind == "b":
                return namespace, b64decode(text, validate=True)
            if kind != "i":
                return namespace, text
            if text.isdecimal() and int(text) < 2**32:
                return namespace, int(text)
    raise ValueError(
        "write the node as s=NAME, i=NUMBER, g=GUID or b=BASE64, with nsu=URI; before it if need be"
    )


def _numbered(pattern: str) -> list[str]:
    """Spell out a range such as `H{00..23}`, keeping the width of its first number."""
    if not (found := _NUMBERED.search(pattern)):
        return [pattern]
    numbers = range(int(found[1]), int(found[2]) + 1)
    if not 0 < len(numbers) <= _MOST_NODES:
        raise ValueError(f"make {found[0]} count upwards, through at most {_MOST_NODES} numbers")
    before, after = pattern[: found.start()], pattern[found.end() :]
    return [f"{before}{number:0{len(found[1])}}{after}" for number in numbers]


def _by_dotted_name(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Undo the nesting that TOML gives an unquoted key such as `pcv.V1.setpoint`."""
    for key, value in table.items():
        if isinstance(value, dict) and value and not value.keys() & TagMapping.model_fields.keys():
            yield from _by_dotted_name(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _flattened(value: object) -> object:
    return dict(_by_dotted_name(value)) if isinstance(value, dict) else value


Tags = Annotated[dict[str, TagMapping], BeforeValidator(_flattened)]
