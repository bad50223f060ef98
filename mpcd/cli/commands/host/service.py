"""`mpcd service`: the systemd units and alert rules, for an install that has no checkout."""

import json
import re
import sys
import sysconfig
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.options import AsJson
from mpcd.errors import InputError

_INSTALLED_PROGRAM = "/opt/mpcd/current/bin/mpcd"
_USUAL_SITES = "/etc/mpcd"
_HIDDEN_FROM_THE_SERVICE = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
_NEXT = """
Next, as root:
  useradd --system --user-group --home-dir /var/lib/mpcd --shell /usr/sbin/nologin mpcd
  cp {folder}/*.service /etc/systemd/system/ && systemctl daemon-reload
  mpcd check {sites}/SITE.toml --service
  systemctl enable --now mpcd@SITE mpcd-console@SITE"""


def register(app: typer.Typer) -> None:
    app.command()(service)


def service(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write them.")],
    sites: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Where the site files will be.")
    ] = Path(_USUAL_SITES),
    force: Annotated[bool, typer.Option("--force", help="Replace files that differ.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write systemd units that run this mpcd, and Prometheus alert rules."""
    from mpcd.files import write_text

    program, sites = Path(sysconfig.get_path("scripts")) / "mpcd", sites.absolute()
    for path in (program, sites):
        if not re.fullmatch(r"[\w./+-]+", str(path), re.ASCII):
            raise InputError(f"{path}: a unit cannot name it. Use only letters, digits and _./+-")
    places = {_INSTALLED_PROGRAM: str(program), _USUAL_SITES: str(sites)}
    texts = {
        folder / source.name: re.sub(
            "|".join(places), lambda found: places[found[0]], source.read_text(encoding="utf-8")
        )
        for source in sorted((files("mpcd_config") / "service").iterdir(), key=str)
    }
    try:
        changed = [p for p in texts if p.exists() and p.read_bytes() != texts[p].encode()]
        if changed and not force:
            raise InputError(f"{changed[0]}: it is there already, and differs. Add --force.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write: {error.strerror}. Choose another.") from None
    for path, text in texts.items():
        write_text(path, text)
    warnings = [
        f"{path}: the service's sandbox hides it. Put it elsewhere, such as under /opt or /etc."
        for path in dict.fromkeys((program, Path(sys.executable).resolve(), sites))
        if any(map(path.is_relative_to, _HIDDEN_FROM_THE_SERVICE))
    ]
    if as_json:
        return typer.echo(json.dumps({"files": list(map(str, texts)), "warnings": warnings}))
    typer.echo("\n".join([*map(str, texts), _NEXT.format(folder=folder, sites=sites)]))
    for warning in warnings:
        typer.echo(f"warning: {warning}", err=True)
