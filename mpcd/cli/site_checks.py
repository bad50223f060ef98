"""What `mpcd check` verifies. A check that fails stops only those that depend on it."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Literal

from mpcd.control.clock import FastClock, SystemClock
from mpcd.control.guard.fallback import shortfall_on_fallback, shown_fallback_m
from mpcd.control.ports import PlantError
from mpcd.control.read.validate import InputReader
from mpcd.control.summaries import sentence
from mpcd.control.write.confirm import read_with_clock
from mpcd.daemon.site_lock import state_problems
from mpcd.errors import MpcdError
from mpcd.feedback.start_file import first_knowledge
from mpcd.model.metered_zones import meter_warnings, zone_warnings
from mpcd.model.site_model import SiteModel, load_model
from mpcd.records.tags import ACTIVE, HEARTBEAT, all_tags, input_tags
from mpcd.runlog.writer import probe
from mpcd.site.load import load_site
from mpcd.site.schema import Site
from mpcd_adapters.opcua.client import OpcUaPlant
from mpcd_adapters.opcua.connection import Connection
from mpcd_adapters.opcua.points import mapping_problems
from mpcd_adapters.opcua.security import certificate_warning, load_credentials
from mpcd_adapters.opcua.session import HEALTHY_LEVEL, Session, Unfit
from mpcd_adapters.opcua.survey import UNLINKED, doubts, needed_for, survey, unlinked

Level = Literal["ok", "skipped", "warning", "problem"]
INPUT_AREAS = ("settings", "model", "security")
"""Problems here are in the user's files."""
_CLOCK_TOLERANCE_S = 5


@dataclass(frozen=True)
class Finding:
    area: str
    level: Level
    message: str


def check_site(path: Path, overrides: Iterable[str] | None) -> Iterator[Finding]:
    try:
        site = load_site(path, overrides)
    except MpcdError as error:
        for message in (str(error), *getattr(error, "__notes__", ())):
            yield Finding("settings", "problem", message)
        yield _ipopt()
        yield Finding("the rest", "skipped", "It depends on the settings.")
        return
    mappings = mapping_problems(site)
    yield from _verdict("settings", mappings, f"Site {site.name}, in {site.control.mode} mode.")
    model = None
    try:
        model = load_model(site)
        first_knowledge(model)
    except MpcdError as error:
        yield Finding("model", "problem", str(error))
    else:
        size = f"{len(model.junctions):,} junctions and {len(model.links):,} links."
        yield Finding("model", "ok", size)
        yield from (Finding("model", "warning", warning) for warning in model.warnings)
        yield from _zones(model)
    yield _ipopt()
    yield from _verdict("database", probe(site), "The run log can be written.")
    yield from (Finding("host", "problem", problem) for problem in state_problems(site))
    security = list(_security(site))
    yield from security
    if any(finding.level == "problem" for finding in security):
        yield Finding("tags", "skipped", "They need a connection.")
    else:
        yield from asyncio.run(_plant(_without_bad_mappings(site), model))


def _verdict(area: str, problems: list[str], otherwise: str) -> list[Finding]:
    found = [Finding(area, "problem", problem) for problem in problems]
    return found or [Finding(area, "ok", otherwise)]


def _zones(model: SiteModel) -> Iterator[Finding]:
    if not model.site.meter:
        return
    warnings = [*meter_warnings(model), *zone_warnings(model)]
    yield from (Finding("zones", "warning", warning) for warning in warnings)
    if not warnings:
        yield Finding("zones", "ok", "Every inlet of every zone has a meter.")


def _ipopt() -> Finding:
    """Solve a problem, since a missing linear solver shows no sooner."""
    try:
        import cyipopt

        bowl = SimpleNamespace(objective=lambda x: (x[0] - 1) ** 2, gradient=lambda x: 2 * (x - 1))
        problem = cyipopt.Problem(n=1, m=0, problem_obj=bowl, lb=[-5], ub=[5])
        problem.add_option("print_level", 0)
        problem.add_option("sb", "yes")
        _, outcome = problem.solve([0.0])
    except (ImportError, OSError) as error:
        return Finding("Ipopt", "problem", f"{error}. Run deploy/system-packages.sh build.")
    if outcome["status"] != 0:
        cause = outcome["status_msg"].decode()
        return Finding("Ipopt", "problem", f"A test problem failed: {cause} Install it with MUMPS.")
    version = ".".join(map(str, cyipopt.IPOPT_VERSION))
    return Finding("Ipopt", "ok", f"Version {version} solved a test problem.")


def _security(site: Site) -> Iterator[Finding]:
    try:
        load_credentials(site)
    except MpcdError as error:
        yield Finding("security", "problem", str(error))
        return
    if site.opcua.certificate:
        yield Finding("security", "ok", "The certificates and keys can be read.")
    elif site.opcua.on_loopback:
        yield Finding("security", "ok", "None, which is enough on loopback.")
    else:
        yield Finding("security", "warning", "None: anyone on the network can move the valves.")
    if warning := certificate_warning(site, datetime.now(UTC)):
        yield Finding("security", "warning", warning)


def _without_bad_mappings(site: Site) -> Site:
    """Drop the mappings that are refused, so that they hide no problem of another tag."""
    for name in list(site.tags):
        if not (problems := mapping_problems(site)):
            return site
        others = {other: mapping for other, mapping in site.tags.items() if other != name}
        trial = site.model_copy(update={"tags": others})
        site = trial if len(mapping_problems(trial)) < len(problems) else site
    return site.model_copy(update={"tags": {}}) if mapping_problems(site) else site


async def _plant(site: Site, model: SiteModel | None) -> list[Finding]:
    plant = OpcUaPlant(site)
    try:
        faults = await plant.call(partial(survey, site))
        readings = await plant.read_patiently([tag.name for tag in input_tags(site)])
        warnings = await plant.call(partial(doubts, site, readings))
        for name, status in plant.unsubscribed.items():
            warnings[name if name in warnings else name.rpartition("[")[0]].append(
                f"the server takes no subscription ({status}), so mpcd only reads. Check that the"
                " server polls the device by itself."
            )
        servers = [*await plant.call(_connection), *await _partners(site, plant.url)]
        clock, skew = await _server_clock(site, plant)
        inputs = await InputReader(model, plant, clock).some("") if model else {}
        is_local = await _plc_has_control(site, plant)
    except PlantError as error:
        skipped = Finding("tags", "skipped", "They need a connection.")
        return [Finding("server", "problem", str(error)), skipped]
    finally:
        await plant.close()
    for name in unlinked(site, readings):
        faults[name] = faults[name] or [UNLINKED]
    for name, found in inputs.items():
        if found.problem and not faults[name]:
            faults[name] = [f"the value {found.problem}."]
    found_in_tags = [*_tag_findings(site, faults), *_doubt_findings(faults, warnings)]
    fallback = _fallback(model, shown_fallback_m(site, inputs, is_local), clock) if model else []
    return [*servers, *skew, *found_in_tags, *fallback]


async def _plc_has_control(site: Site, plant: OpcUaPlant) -> bool:
    if site.control.mode != "control":
        return True
    sign = ACTIVE if site.control.handover == "schedule" else HEARTBEAT
    return (await plant.read([sign]))[sign].value == 0


def _fallback(model: SiteModel, shown_m: dict[str, float], clock: FastClock) -> list[Finding]:
    if not model.site.pcv:
        return []
    steps, short = shortfall_on_fallback(model, shown_m, clock.now())
    remedy = "To check a whole day, give each [[pcv]] its fallback_m."
    if short:
        message = f"The PLC's own profile would leave {short}. Raise it: it runs when mpcd cannot."
        return [Finding("fallback", "warning", message)]
    if not steps:
        return [Finding("fallback", "skipped", f"The PLC's own profile is not known. {remedy}")]
    when = "all day." if steps > 1 else f"now. {remedy}"
    return [Finding("fallback", "ok", f"The PLC's own profile supplies every customer {when}")]


async def _connection(session: Session) -> list[Finding]:
    found = [Finding("server", "ok", f"Connected to {session.url}.")]
    if session.policy:
        found.insert(0, Finding("security", "ok", f"{session.policy}, signed and encrypted."))
    if session.service_level < HEALTHY_LEVEL:
        level = f"Its ServiceLevel is {session.service_level}; a healthy one has {HEALTHY_LEVEL}."
        found.append(Finding("server", "warning", f"{level} Check its links to the devices."))
    return found


async def _partners(site: Site, in_use: str) -> list[Finding]:
    """Try each other server now, since a failover is a bad time to find that one is not trusted."""
    found = []
    for url in (url for url in site.opcua.urls if url != in_use):
        alone = site.opcua.model_copy(update={"url": url, "standby_urls": ()})
        connection = Connection(site.model_copy(update={"opcua": alone}))
        try:
            await connection.open()
            found.append(Finding("server", "ok", f"{url} can take over."))
        except Unfit:
            found.append(Finding("server", "ok", f"{url} answers, as a standby."))
        except PlantError as error:
            found.append(Finding("server", "warning", str(error)))
        finally:
            await connection.close()
    return found


async def _server_clock(site: Site, plant: OpcUaPlant) -> tuple[FastClock, list[Finding]]:
    """Values are judged by the server's clock, so that a wrong one is reported once."""
    before, found = datetime.now(UTC), []
    try:
        now = await plant.server_time()
    except PlantError as error:
        now, found = before, [Finding("server", "warning", str(error))]
    clock = FastClock(now, site.simulation.speed)
    if site.simulation.speed != 1:
        return clock, found
    apart_s = max(now - datetime.now(UTC), before - now).total_seconds()
    remedy = "Give both one time source."
    if skew := (await read_with_clock(plant, site, SystemClock(), [ACTIVE]))[1]:
        found.append(Finding("server", "problem", f"{sentence(skew)} {remedy}"))
    elif apart_s > _CLOCK_TOLERANCE_S:
        message = f"Its clock is {apart_s:,.0f} s from this host's. {remedy}"
        found.append(Finding("server", "warning", message))
    return clock, found


def _doubt_findings(faults: dict[str, list[str]], found: dict[str, list[str]]) -> Iterator[Finding]:
    names: dict[str, list[str]] = defaultdict(list)
    for name in (name for name in found if not faults[name]):
        for doubt in dict.fromkeys(found[name]):
            names[doubt].append(name)
    for doubt, alike in names.items():
        yield Finding("tags", "warning", f"{', '.join(alike)}: {doubt}")


def _tag_findings(site: Site, faults: dict[str, list[str]]) -> Iterator[Finding]:
    """Report tags with the same fault together. One that only another mode needs is a warning."""
    groups: dict[tuple[str, str], list[str]] = defaultdict(list)
    for tag in all_tags(site):
        mode = needed_for(site, tag)
        for fault in faults[tag.name]:
            groups["" if mode in ("all", site.control.mode) else mode, fault].append(tag.name)
    if sound := sum(not found for found in faults.values()):
        yield Finding("tags", "ok", f"{sound} of {len(faults)} are as they should be.")
    for (other_mode, fault), names in groups.items():
        if other_mode == "optional":
            yield Finding("tags", "warning", f"mpcd can do without {', '.join(names)}: {fault}")
        elif other_mode:
            yield Finding("tags", "warning", f"For {other_mode} mode, {', '.join(names)}: {fault}")
        else:
            yield Finding("tags", "problem", f"{', '.join(names)}: {fault}")
