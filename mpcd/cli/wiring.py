"""Wire the daemon to OPC UA, the run log and the site's lock."""

import asyncio
import hashlib
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from mpcd.control.clock import FastClock, SystemClock
from mpcd.control.ports import Clock
from mpcd.daemon.daemon import Daemon
from mpcd.daemon.dependencies import Dependencies
from mpcd.daemon.site_lock import site_lock, state_folder
from mpcd.daemon.solve_slots import host_slots
from mpcd.errors import InputError
from mpcd.model.site_model import SiteModel, load_model
from mpcd.records.actuators import (
    actuators,
)
from mpcd.records.run import Run
from mpcd.runlog.address import address_of
from mpcd.runlog.operations import answered_codes
from mpcd.runlog.override_watch import OverrideWatch
from mpcd.runlog.reader import LogReader
from mpcd.runlog.snapshot import snapshot_of
from mpcd.runlog.spool import Spool
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site
from mpcd.site.schema import Site
from mpcd_adapters.opcua.client import OpcUaPlant
from mpcd_adapters.opcua.security import certificate_warning


def spool_folder(site: Site) -> Path:
    return state_folder(site) / f"spool-{hashlib.sha256(site.name.encode()).hexdigest()[:8]}"


@contextmanager
def wired(
    model: SiteModel,
    clock: Clock,
    overrides: Sequence[str] = (),
    on_run: Callable[[Run], None] = lambda run: None,
) -> Iterator[Daemon]:
    """`overrides` are applied again when the site file is reloaded."""
    site = model.site
    OpcUaPlant(site)  # A standby must not find out about bad settings when it takes over.
    lock = site_lock(site)
    database = SqlRunLog(site, borrow=lock.lend)
    reader = LogReader(address_of(site), lock.lend)
    dependencies = Dependencies(
        model=model,
        clock=clock,
        lock=lock,
        open_log=lambda: Spool(database, spool_folder(site)),
        connect=OpcUaPlant,
        reread=lambda: _reread(site, overrides),
        snapshot=snapshot_of,
        certificate_warning=lambda site: certificate_warning(site, datetime.now(UTC)),
        on_run=on_run,
        slots=host_slots(),
        read_overrides=OverrideWatch(reader, site.name).read,
        read_answered=lambda now: answered_codes(reader, site.name, now),
    )
    try:
        yield Daemon(dependencies)
    finally:
        database.close()
        reader.close()


async def run_site(path: Path, overrides: Sequence[str], *, once: bool) -> bool:
    """Run until stopped. Return whether all went well."""
    model = _controllable(load_site(path, overrides))
    with wired(model, await _clock_of(model.site), overrides) as daemon:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, daemon.stop)
        loop.add_signal_handler(signal.SIGINT, daemon.stop)
        loop.add_signal_handler(signal.SIGHUP, daemon.reload)
        if not once:
            await daemon.serve()
            return True
        run = await daemon.once()
        return run is not None and run.outcome != "failed"


async def _clock_of(site: Site) -> Clock:
    """Keep step with a simulated plant that runs fast. Those only ever listen on loopback."""
    if site.simulation.speed == 1 or not site.opcua.on_loopback:
        return SystemClock()
    plant = OpcUaPlant(site)
    try:
        await plant.server_time()  # Connect first, so that the next answer is prompt.
        return FastClock(await plant.server_time(), site.simulation.speed)
    finally:
        await plant.close()


def _reread(first: Site, overrides: Sequence[str]) -> SiteModel:
    site = load_site(first.path, overrides)
    for key, before, after in (
        ("name", first.name, site.name),
        ("log.url", first.log.url, site.log.url),
        ("log.require_lock", first.log.require_lock, site.log.require_lock),
        ("simulation.speed", first.simulation.speed, site.simulation.speed),
    ):
        if before != after:
            raise InputError(f"{site.path}: {key} cannot change in a reload. Restart mpcd.")
    return _controllable(site)


def _controllable(site: Site) -> SiteModel:
    if not actuators(site):
        raise InputError(f"{site.path}: there is nothing to control. Add a [[pcv]].")
    return load_model(site)
