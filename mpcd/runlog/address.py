"""Where a log is, and how to speak of it without giving its password away."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import sqlalchemy as sa

from mpcd.errors import InputError
from mpcd.site.schema import Site

_FORMS = "Give a SQLite file, or a URL such as postgresql://mpcd@db.example/mpcd."


@dataclass(frozen=True)
class Address:
    """`name` is fit to show, and `file` is None on Postgres."""

    name: str
    file: Path | None = None
    url: sa.URL | None = field(default=None, repr=False)


def address_of(site: Site) -> Address:
    return parse_address(site.log.url, site.path.parent)


def parse_address(text: str, folder: Path = Path()) -> Address:
    """Read a path or a URL. Errors never repeat the text, which may hold a password."""
    text = text.strip()
    if re.match(r"postgres(ql)?(\+\w+)?://", text, re.IGNORECASE):
        return _postgres(text)
    path = text.removeprefix("sqlite:///")
    if path in ("", ":memory:") or re.search(r"://|:[^/\\]*@|password\s*=|\x00", path):
        raise InputError(f"log.url: this is neither SQLite nor Postgres. {_FORMS}")
    file = (folder / Path(path.replace("\\", "/")).expanduser()).resolve()
    return Address(str(file), file=file)


def _postgres(text: str) -> Address:
    try:
        url = sa.make_url(text).set(drivername="postgresql+psycopg")
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(f"log.url: the URL cannot be read. {_FORMS}") from None
    # The rest of a password with an @ in it would be taken for the host, and shown in errors.
    if url.password and text.partition(f"{url.username}:")[2].count("@") > 1:
        raise InputError("log.url: move the password out of the URL, to MPCD_LOG_PASSWORD.")
    shown = sa.URL.create("postgresql", url.username, None, url.host, url.port, url.database)
    return Address(shown.render_as_string(), url=url)
