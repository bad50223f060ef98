"""A server's variables as a table, one to a line so that it can be searched and copied from."""

import json
from dataclasses import asdict, dataclass

import typer
from rich.console import Console

from mpcd.site.schema import Site
from mpcd_adapters.opcua.browse import Description, describe, variables
from mpcd_adapters.opcua.connection import Connection
from mpcd_adapters.opcua.security import load_credentials
from mpcd_adapters.opcua.session import Session

_SHOWN_ITEMS = 3
_WIDEST_VALUE = 40


@dataclass(frozen=True)
class TagListing:
    url: str
    total: int
    matching: int
    variables: list[Description]


async def search(site: Site, pattern: str, under: str | None, limit: int) -> TagListing:
    load_credentials(site)  # Bad settings are the user's to mend, and no fault of the server.
    connection, own = Connection(site), site.opcua.namespace

    async def request(session: Session) -> TagListing:
        with Console(stderr=True).status("Browsing") as status:
            found = await variables(
                session, under, own, progress=lambda n: status.update(f"{n:,} variables so far")
            )
            matching = [variable for variable in found if variable.matches(pattern)]
            shown = await describe(session, matching[:limit], own)
        return TagListing(session.url, len(found), len(matching), shown)

    try:
        return await connection.call(request)
    finally:
        await connection.close()


def show(listing: TagListing, *, as_json: bool) -> None:
    if as_json:
        return typer.echo(json.dumps(asdict(listing)))
    if listing.variables:
        heading = ("Node", "Type", "Access", "Unit", "Value", "Path")
        rows = [heading, *map(_row, listing.variables)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            typer.echo("  ".join(map(str.ljust, row, widths)).rstrip())
        typer.echo()
    summary = f"{listing.matching:,} of {listing.total:,} variables at {listing.url} match."
    if len(listing.variables) < listing.matching:
        summary += f" These are the first {len(listing.variables):,}: filter, or raise --limit."
    typer.echo(summary)


def _row(found: Description) -> tuple[str, ...]:
    value = _text(found.value)[:_WIDEST_VALUE]
    cells = (
        found.node,
        f"{found.type}[{found.length}]" if found.length else found.type,
        "write" if found.writable else "read",
        found.unit,
        value if found.quality == "Good" else f"{value} ({found.quality})".lstrip(),
        found.path,
    )
    # A server's text must not steer the terminal.
    return tuple("".join(c if c.isprintable() else " " for c in cell) for cell in cells)


def _text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(
            [*map(_text, value[:_SHOWN_ITEMS]), *["..."] * (len(value) > _SHOWN_ITEMS)]
        )
    if isinstance(value, float):
        return f"{value:.6g}"
    return "" if value is None else str(value)
