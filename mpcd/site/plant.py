"""The sections that describe the SCADA server, its tags, and the simulated plant."""

import re
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mpcd.errors import suggestion
from mpcd.site.fields import Positive, Section

METRES_IN = {"m": 1.0, "bar": 10.197162, "kPa": 0.10197162, "psi": 0.70306958, "ft": 0.3048}
LITRES_A_SECOND_IN = {"L/s": 1.0, "m3/h": 1 / 3.6, "gpm": 0.0630901964}


class OpcUa(Section):
    """The connection to the SCADA server. With a `certificate` it is signed and encrypted."""

    url: str = "opc.tcp://127.0.0.1:4840"
    """The server's endpoint."""
    namespace: str = Field(default="urn:mpcd:plant", min_length=1)
    """The URI of the namespace that holds the tags."""
    timeout_s: Positive = 10
    """How long a connection, a read or a write may take."""
    certificate: str | None = None
    """mpcd's own certificate, which `mpcd certificate` makes."""
    private_key: str | None = None
    """The key of that certificate."""
    server_certificate: str | None = None
    """The one certificate that the server may present."""
    trusted: str | None = None
    """In its place, a folder of trusted certificates and their revocation lists."""
    user: str | None = None
    """The user to log in as. The password comes from `MPCD_OPCUA_PASSWORD` or a credential."""
    user_certificate: str | None = None
    """In its place, a certificate to log in with."""
    user_private_key: str | None = None
    """The key of that certificate."""
    allow_insecure: bool = False
    """Whether a connection to another host may go unsigned and unencrypted."""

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
    def on_loopback(self) -> bool:
        host = urlsplit(self.url).hostname or ""
        try:
            return ip_address(host).is_loopback
        except ValueError:
            return host == "localhost"


class TagMapping(Section):
    """Where a tag lives on the server, and in what unit. A plain string stands for `node`."""

    node: str | None = None
    """`s=NAME`, `i=NUMBER` or a bare name, after `nsu=URI;` if in another namespace."""
    unit: str | None = None
    """`m`, `bar`, `kPa`, `psi` or `ft`; `L/s`, `m3/h` or `gpm`. By default `m` and `L/s`."""
    datum_m: float = 0
    """What is added to a value after conversion, such as the height of a level gauge's zero."""
    min: float | None = None
    """The lowest plausible value, in m or L/s."""
    max: float | None = None
    """The highest plausible value, in m or L/s."""
    max_age_minutes: Positive | None = None
    """The age past which a value is stale."""

    @model_validator(mode="before")
    @classmethod
    def _from_node(cls, value: object) -> object:
        return {"node": value} if isinstance(value, str) else value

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
        units = {name.lower(): name for name in (*METRES_IN, *LITRES_A_SECOND_IN)}
        spelling = unit.lower().replace("³", "3").replace("^", "").replace(" ", "")
        if spelling not in units:
            remedy = suggestion(unit, units.values(), f"Use one of {', '.join(units.values())}.")
            raise ValueError(f"no unit is called '{unit}'. {remedy}")
        return units[spelling]

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("make min smaller than max")
        return self


def split_node(node: str) -> tuple[str | None, str | int]:
    """Return the namespace URI of a node, if it names one, and its identifier."""
    if node.startswith("ns="):
        raise ValueError(
            "namespace indexes change when a server restarts. Put the URI in opcua.namespace and"
            " leave out ns=, or write nsu=URI;s=NAME"
        )
    found = re.fullmatch(r"(?:nsu=([^;]+);)?(?:i=(\d{1,10})|s=(.+)|(?!nsu=|[isgb]=)(.+))", node)
    if not found or int(found[2] or 0) >= 2**32:
        raise ValueError("write the node as s=NAME or i=NUMBER, with nsu=URI; before it if need be")
    return found[1], int(found[2]) if found[2] else found[3] or found[4]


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
