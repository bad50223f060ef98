"""Where a log is, and how to speak of it without giving its password away."""

import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

import sqlalchemy as sa

from mpcd.errors import InputError
from mpcd.site.schema import Site

_FORMS = "Give a SQLite file, or a URL such as postgresql://mpcd@db.example/mpcd."
_LEAST_FREE_BYTES = 2**20  # about one run of a large network
_HOST_LIST = re.compile(r"^([\w+]+://(?:[^@]*@)?)([^/?@,]+,[^/?@]+)(?=[/?]|$)")


@dataclass(frozen=True)
class Address:
    """`name` is fit to show, and `file` is None on Postgres."""

    name: str
    file: Path | None = None
    url: sa.URL | None = field(default=None, repr=False)
    servers: tuple["Address", ...] = ()
    """Each host by itself, if the URL names several."""

    def disk_is_full(self) -> bool:
        """The daemon cannot say so through a log that it cannot write, so readers look."""
        try:
            return self.file is not None and shutil.disk_usage(self.file).free < _LEAST_FREE_BYTES
        except OSError:
            return False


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
    hosts = _HOST_LIST.match(text)
    try:
        # SQLAlchemy takes several hosts only in the query, and libpq's own form has them before it.
        url = sa.make_url(_HOST_LIST.sub(r"\1", text)).set(drivername="postgresql+psycopg")
        servers = _servers(url, [hosts[2]] if hosts else url.normalized_query.get("host", ()))
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(f"log.url: the URL cannot be read. {_FORMS}") from None
    # The rest of a password with an @ in it would be taken for the host, and shown in errors.
    if url.password and text.partition(f"{url.username}:")[2].count("@") > 1:
        raise InputError("log.url: move the password out of the URL, to MPCD_LOG_PASSWORD.")
    if len(servers) < 2:
        return Address(_shown(url), url=url)
    query = {
        "target_session_attrs": "read-write",  # or libpq would settle for a replica
        **url.query,
        "host": ",".join(server.host or "" for server in servers),
        "port": ",".join(str(server.port or "") for server in servers),
    }
    places = ",".join(_place(server) for server in servers)
    user = f"{url.username}@" if url.username else ""
    return Address(
        f"postgresql://{user}{places}/{url.database or ''}",
        url=url.set(query=query),
        servers=tuple(Address(_shown(server), url=server) for server in servers),
    )


def _servers(url: sa.URL, host_lists: Sequence[str]) -> list[sa.URL]:
    """Return a URL for each host in lists such as `db1:5432,[::1]`."""
    hosts = [host for host_list in host_lists for host in host_list.split(",")]
    if len(hosts) < 2:
        return [url]
    ports = ",".join(url.normalized_query.get("port", ())).split(",")
    rest = url.difference_update_query(["host", "port"])
    servers = []
    for host, port in zip(hosts, ports * len(hosts) if len(ports) == 1 else ports, strict=True):
        if found := re.fullmatch(r"(\[.+\]|[^:]+):([^:]*)", host):
            host, port = found.groups()
        servers.append(rest.set(host=unquote(host.strip("[]")), port=int(port) if port else None))
    return servers


def _shown(url: sa.URL) -> str:
    shown = sa.URL.create("postgresql", url.username, None, url.host, url.port, url.database)
    return shown.render_as_string()


def _place(url: sa.URL) -> str:
    return str(sa.URL.create("", host=url.host, port=url.port)).removeprefix("://")
