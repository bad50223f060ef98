"""`mpcd acceptance`."""

import json
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from mpcd.cli.options import AsJson, Overrides, SitePath
from mpcd.errors import InputError, MpcdError

if TYPE_CHECKING:
    from mpcd.site.schema import Site
    from mpcd_adapters.plc.record import AcceptanceRecord, ValveHeld


def register(app: typer.Typer) -> None:
    app.command()(acceptance)


def acceptance(
    path: SitePath,
    yes: Annotated[bool, typer.Option("--yes", help="Write to the PLC without asking.")] = False,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Try a PLC's side of the handover, and print a record to sign.

    It holds the valves at the setpoints in force, and asks before it writes.

    It will not start while a daemon has the site's lock, even in shadow mode, nor if the PLC
    follows a plan, its heartbeat changes, or an enabled valve is out of bounds. Give it the site's
    secrets in the environment. It exits with 1 if a trial fails. A trial that cannot be made is
    recorded as `not tried`, and the record then says `PASSED in part`.
    """
    import asyncio
    import logging

    from mpcd.cli import logging_setup
    from mpcd.daemon.site_lock import site_lock
    from mpcd.records.actuators import actuators
    from mpcd.site.load import load_site
    from mpcd_adapters.plc.record import record_text

    site = load_site(path, overrides)
    if not actuators(site):
        raise InputError(f"{path}: there is nothing for a PLC to control. Add a [[pcv]].")
    if site.simulation.speed != 1:
        raise InputError(f"{path}: the test times the PLC, so set simulation.speed to 1.")
    lock = site_lock(site)
    if not lock.acquire():
        raise MpcdError(f"Cannot take the lock of {site.name}. Stop its daemon, and any standby.")
    logging_setup.configure(logging.WARNING)
    try:
        record = asyncio.run(_run(site, yes))
    except asyncio.CancelledError:
        raise MpcdError("The test was stopped before its end.") from None
    finally:
        lock.release()
    fields = {"ok": record.ok, **asdict(record), "began": record.began.isoformat()}
    typer.echo(json.dumps(fields) if as_json else record_text(record))
    if not record.ok:
        raise typer.Exit(1)


async def _run(site: "Site", yes: bool) -> "AcceptanceRecord":
    import asyncio
    import math
    import signal

    from mpcd.control.clock import SystemClock
    from mpcd_adapters.opcua.client import OpcUaPlant
    from mpcd_adapters.plc.acceptance import Witness, accept, duration_s
    from mpcd_adapters.plc.probe import PlcProbe

    def agrees(valves: "list[ValveHeld]") -> bool:
        minutes = math.ceil(duration_s(site) / 60)
        lines = [f"This takes the PLC at {site.opcua.url} in and out of remote control."]
        lines += [f"For about {minutes} min it will hold:", *(f"  {valve}" for valve in valves)]
        typer.echo("\n".join(lines), err=True)
        if not yes:  # typer's own prompt would put a space in the record
            typer.echo("Does the control room agree? [y/N] ", nl=False, err=True)
            if sys.stdin.readline().strip().lower() not in ("y", "yes"):
                return False
        # From here on, a signal must let the test hand control back.
        if task := asyncio.current_task():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        return True

    signal.signal(signal.SIGINT, signal.default_int_handler)  # asyncio's would not end a prompt
    plant = OpcUaPlant(site)
    try:
        witness = Witness(agrees, lambda stage: typer.echo(f"{stage}...", err=True))
        return await accept(PlcProbe(plant, site, SystemClock(), asyncio.sleep), witness)
    finally:
        await plant.close()
