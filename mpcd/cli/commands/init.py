"""`mpcd init`: from a model to a site file."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.options import listed_ids
from mpcd.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(init)


def init(
    model_path: Annotated[Path, typer.Argument(metavar="MODEL.inp", help="An EPANET model.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The site file to write. [default: ./MODEL.toml]"),
    ] = None,
    meters: Annotated[
        str, typer.Option(metavar="ID,ID", help="The links with flow meters, to find the zones.")
    ] = "",
    no_valves: Annotated[
        bool, typer.Option("--no-valves", help="List no PCV, and leave them to `mpcd place`.")
    ] = False,
) -> None:
    """Write a commented site file for a model, with valves and limits that plan as they are.

    It lists the model's pumps, and the valves that its controls move. Add any other valve that is
    moved in the field. Without --meters it proposes, as comments, meters at the sources and valves.
    """
    from mpcd.files import write_text
    from mpcd.model.metered_zones import meter_warnings
    from mpcd.model.site_model import load_model
    from mpcd.model.writers.starter_site import USUAL_MINIMUM_M, propose_site
    from mpcd.site.load import site_from_table

    output = output or Path(f"{model_path.stem}.toml")
    if output.exists():
        raise InputError(f"{output}: this file exists. Move it, or name another with --output.")
    table = {"network": {"inp": str(model_path)}, "limits": {"min_pressure_m": USUAL_MINIMUM_M}}
    metered = [{"link": link} for link in listed_ids(meters)]
    model = load_model(site_from_table({**table, "meter": metered}, Path(output.name)))
    for warning in (*model.warnings, *meter_warnings(model)):
        typer.echo(f"warning: {warning}", err=True)
    inp = (
        model_path
        if model_path.is_absolute()
        else os.path.relpath(model_path.resolve(), output.resolve().parent)
    )
    text, valves = propose_site(model, str(inp), bare=no_valves)
    write_text(output, text)
    site = shlex.quote(str(output))
    typer.echo(
        f"Wrote {output}: {len(model.junctions):,} junctions, {valves} PCV{'s' * (valves != 1)}.\n"
        + (f"Next: mpcd plan {site}, or for more valves: " if valves else "Next: ")
        + f"mpcd place {site} --pcvs 2 --loggers 8"
    )
