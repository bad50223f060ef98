"""Judge every site in a folder. One that cannot be read or reached hides no other."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

from mpcd.control.ports import LogError
from mpcd.errors import InputError, MpcdError
from mpcd.records.operation.responses import urgency
from mpcd.reports.status import Status, status_of
from mpcd.runlog.address import Address, address_of
from mpcd.runlog.reader import LogReader
from mpcd.site.load import load_site
from mpcd.site.schema import Site

if TYPE_CHECKING:
    from mpcd.cli.site_checks import Finding

Grade = Literal["short", "failing", "alarm", "warning", "ok"]
"""The worst first. `short` means that customers are short of pressure."""
Remark = tuple[Grade, str]
Checker = Callable[[Path, Sequence[str]], Iterable["Finding"]]
_GRADE_OF_LEVEL: dict[str, Grade] = {"problem": "failing", "warning": "warning"}


@dataclass(frozen=True)
class FleetSite:
    site: str
    file: str
    grade: Grade
    headline: str
    reasons: tuple[str, ...]
    """The worst first."""
    status: Status | None


def survey_folder(
    folder: Path,
    overrides: Sequence[str],
    checker: Checker | None,
    progress: Callable[[str, int, int], None],
) -> list[FleetSite]:
    """List the sites, the worst first."""
    paths, sites = _site_files(folder), {}
    remarks: dict[Path, list[Remark]] = {path: [] for path in paths}
    for path in paths:
        try:
            site = load_site(path, overrides)
            sites[path] = site, address_of(site)
        except MpcdError as error:
            remarks[path].append(("failing", str(error)))
    for path, remark in _clashes(sites):
        remarks[path].append(remark)
    found = []
    with ExitStack() as opened:
        logs = _Logs(opened)
        for done, path in enumerate(paths):
            progress("Sites", done, len(paths))
            status = None
            if path in sites:
                try:
                    status = logs.status(*sites[path])
                    remarks[path] += _of_status(status)
                except LogError as error:
                    remarks[path].append(("failing", str(error)))
                remarks[path] += _checked(checker, path, overrides) if checker else []
            name = sites[path][0].name if path in sites else path.stem
            found.append(_judged(name, path, remarks[path], status))
    return sorted(found, key=_worst_first)


class _Logs:
    """One reader for each log, so that a server that is down is waited for only once."""

    def __init__(self, opened: ExitStack) -> None:
        self._opened = opened
        self._readers: dict[str, LogReader | LogError] = {}

    def status(self, site: Site, address: Address) -> Status:
        if address.name not in self._readers:
            made = self._opened.enter_context(closing(LogReader(address)))
            try:
                made.sites()
                self._readers[address.name] = made
            except LogError as error:
                self._readers[address.name] = error
        if isinstance(reader := self._readers[address.name], LogError):
            raise reader
        return status_of(reader, site.name)


def _site_files(folder: Path) -> list[Path]:
    try:
        names = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Name a folder of site files.") from None
    if not (paths := sorted(path for path in names if path.suffix.lower() == ".toml")):
        raise InputError(f"{folder}: it has no .toml file. Name a folder of site files.")
    return paths


def _clashes(sites: dict[Path, tuple[Site, Address]]) -> Iterator[tuple[Path, Remark]]:
    """Find what copying a site file leaves behind, and no check of one site can see."""
    sharers: dict[tuple[str, object], list[Path]] = defaultdict(list)
    for path, (site, address) in sites.items():
        same_lock = "It has the same name and log as {}, so only one can run. Change its name."
        sharers[same_lock, (site.name, address.name)].append(path)
        if site.control.mode == "control":
            same_plc = "It writes the same heartbeat tag as {}. Change opcua.url, or its tags."
            mapped = site.tags.get("heartbeat")
            node = (site.opcua.url, site.opcua.namespace, mapped and mapped.node)
            sharers[same_plc, node].append(path)
    for (message, _), paths in sharers.items():
        for path in paths if len(paths) > 1 else ():
            other = next(other for other in paths if other != path)
            yield path, ("failing", message.format(other.name))


def _of_status(status: Status) -> Iterator[Remark]:
    if status.supply.state == "low":
        yield "short", status.supply.sentence(status.units)
    yield from (("failing", problem) for problem in status.problems)
    yield from (("alarm", alarm.message) for alarm in status.alarms if status.alive)


def _checked(checker: Checker, path: Path, overrides: Sequence[str]) -> list[Remark]:
    try:
        findings = [one for one in checker(path, overrides) if one.level in _GRADE_OF_LEVEL]
    except MpcdError as error:
        return [("failing", str(error))]
    return [(_GRADE_OF_LEVEL[one.level], f"{one.area}: {one.message}") for one in findings]


def _judged(name: str, path: Path, remarks: list[Remark], status: Status | None) -> FleetSite:
    remarks = sorted(remarks, key=lambda remark: get_args(Grade).index(remark[0]))
    grade = remarks[0][0] if remarks else "ok"
    reasons = tuple(dict.fromkeys(reason for _, reason in remarks))
    headline = status.headline if status else "Unknown"
    return FleetSite(name, str(path), grade, headline, reasons, status)


def _worst_first(site: FleetSite) -> tuple[object, ...]:
    alarms = site.status.alarms if site.status else ()
    most_urgent = min((urgency(alarm.code) for alarm in alarms), default=float("inf"))
    return get_args(Grade).index(site.grade), most_urgent, site.site
