"""Run the simulated plant in a terminal, with a line for each step and each change."""

import asyncio
import signal
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlsplit

import typer

from mpcd.control.clock import FastClock, SystemClock
from mpcd.errors import InputError
from mpcd.model.site_model import load_model
from mpcd.records.actuators import KINDS
from mpcd.simulation.disturbances import realistic
from mpcd.simulation.local import LocalPlant
from mpcd.site.schema import Site
from mpcd_adapters.opcua import certificates
from mpcd_adapters.opcua.security import load_credentials
from mpcd_adapters.simulator.server import PlantServer

_LOOK_EVERY_S = 0.25


async def serve(site: Site, key: Path | None) -> None:
    if not site.opcua.on_loopback:
        raise InputError(
            f"{site.path}: opcua.url: the simulated plant listens on loopback only."
            " Add --set opcua.url=opc.tcp://127.0.0.1:4840."
        )
    model, speed = load_model(realistic(site)), site.simulation.speed
    server = PlantServer(
        model,
        SystemClock() if speed == 1 else FastClock(datetime.now(UTC), speed),
        port=urlsplit(site.opcua.url).port or 0,
        identity=_identity(site, key),
        client=load_credentials(site),
    )
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with server:
        pace = "" if speed == 1 else f", at {speed:g} times real time"
        typer.echo(f"Simulating {site.name} at {server.url}{pace}. Ctrl-C stops it.")
        shown = None
        while not stop.is_set():
            now = server.plant.catch_up().astimezone(site.horizon.tz)
            # Pressure moves with every solve, and alone would fill the terminal.
            if (state := _changes(server.plant)) != shown:
                typer.echo(f"{now:%a %H:%M %Z}  {_describe(server.plant)}")
                shown = state
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), _LOOK_EVERY_S)


def _identity(site: Site, key: Path | None) -> certificates.Identity | None:
    if not site.opcua.certificate:
        return None
    if key is None or not site.opcua.server_certificate:
        raise InputError(
            f"{site.path}: opcua: with security, the plant needs a certificate of its own."
            " Set server_certificate, and name a file for its key with --key."
        )
    certificate = site.resolve(site.opcua.server_certificate)
    if not certificate.exists() and not key.exists():
        identity = certificates.new_identity(f"{site.name} plant", days=365)
        certificates.save_key(identity, key)
        certificates.save_certificate(identity.certificate, certificate)
    return certificates.read_identity(certificate, key)


def _changes(plant: LocalPlant) -> object:
    network = plant.simulation
    valves = [plant.plc.outputs(kind) for kind in KINDS]
    return network.time, plant.plc.remote, valves, network.troubles.active


def _describe(plant: LocalPlant) -> str:
    network = plant.simulation
    valves = [f"{v.link} {network.setpoint_in_force_m(v.link):.1f} m" for v in plant.site.pcv]
    valves += [f"{node} {flow:.1f} L/s" for node, flow in network.flow_l_s.items() if flow]
    control = "remote" if plant.plc.remote else "local "
    margin_m = (network.pressure_m - network.model.min_pressure_m).min()
    troubles = "".join(f"; {t.kind} at {t.element}" for t in network.troubles.active)
    return f"{control}  {', '.join(valves)}; least margin {margin_m:.1f} m{troubles}"
