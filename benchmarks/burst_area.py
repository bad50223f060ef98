"""Lay random bursts over a judge's network, and see how often the search area holds their pipe."""

import argparse
import copy
import tomllib
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np

from benchmarks.judges import trial
from mpcd.feedback.estimator import Estimator
from mpcd.feedback.events.burst_area import burst_area
from mpcd.model.site_model import SiteModel, load_model
from mpcd.model.timeline import step_start
from mpcd.records.conditions import Conditions, Observation
from mpcd.site.load import load_site

TOWN = Path(__file__).parents[1] / "config" / "town.toml"
_SCANS_A_READING = 3
_READINGS_OF_A_BURST = (8, 48)  # two hours, and then until its alarm or for twelve
_FLOWS_L_S = (5, 25)


def read(
    model: SiteModel, network: trial.Network, scan: int, burst: dict[str, float]
) -> tuple[Conditions, Observation]:
    network.solve(scan, network.own, burst)
    values, time = network.readings(scan), trial.MONDAY + timedelta(seconds=scan * trial.SCAN_S)
    site, start = model.site, step_start(model.site, time)

    def of(kind: str) -> dict[str, float]:
        return {tag.split(".")[1]: value for tag, value in values.items() if tag.startswith(kind)}

    basis = Conditions(start, {zone: tuple(network.forecast(zone, scan)) for zone in network.zones})
    setpoints = {valve.link: network.own[valve.link] for valve in site.pcv}
    seen = Observation(
        start,
        True,
        setpoints,
        {},
        {},
        of("source"),
        of("tank"),
        {},
        of("logger"),
        of("meter"),
        time,
    )
    return basis, seen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path, nargs="?", default=TOWN)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--bursts", type=int, default=30)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "WARNING")  # EPANET's notice of negative pressures
    days = 1 + args.bursts * _READINGS_OF_A_BURST[1] * _SCANS_A_READING // trial.PER_DAY
    options = trial.options().parse_args([str(args.site), f"--seed={args.seed}", f"--days={days}"])
    network = trial.Network(tomllib.loads(args.site.read_text()), args.site.parent, options)
    model, random = load_model(load_site(args.site)), np.random.default_rng(args.seed)
    length = dict(zip(model.links, model.network.length * model.network.is_pipe, strict=True))
    zone_of = {model.junctions[k]: zone for zone, own in model.zones.items() for k in own}
    pipes = [k for k, ends in enumerate(model.link_ends) if set(ends) <= zone_of.keys()]
    weights = np.array([length[model.links[k]] for k in pipes])

    scans, calm = iter(range(0, 10**9, _SCANS_A_READING)), Estimator(model)
    for _ in range(trial.PER_DAY // _SCANS_A_READING):
        calm.take(*read(model, network, next(scans), {}))
    found, early, held, shares, false_alarms = 0, 0, 0, [], 0
    for _ in range(args.bursts):
        pipe, flow = random.choice(pipes, p=weights / weights.sum()), random.uniform(*_FLOWS_L_S)
        ends, told = model.link_ends[pipe], copy.copy(calm)
        for count in range(1, _READINGS_OF_A_BURST[1] + 1):
            calm.take(*read(model, network, scan := next(scans), {}))
            basis, seen = read(model, network, scan, dict.fromkeys(ends, flow / 2))
            told.take(basis, seen)
            if count >= _READINGS_OF_A_BURST[0] and told.known.alarms:
                break
        early += count == _READINGS_OF_A_BURST[0]
        false_alarms += bool(calm.known.alarms)
        named = [s for s in told.known.learned.suspects if s.confirmed]
        area = {}
        if burst := next((s for s in named if s.zone in map(zone_of.get, ends)), None):
            area = burst_area(model, basis, burst)
            own = (k for k in pipes if zone_of[model.link_ends[k][0]] == burst.zone)
            shares.append(sum(map(length.get, area)) / sum(length[model.links[k]] for k in own))
        found, held = found + bool(burst), held + (model.links[pipe] in area)
        print(f"{model.links[pipe]}, {flow:.1f} L/s at {seen.instant:%H:%M}: ", end="")
        print([s.kind for s in named], f"{len(area)} pipes, held: {model.links[pipe] in area}")
    print(
        f"Of {args.bursts} bursts, {found} raised their alarm, {early} within two hours. The 90% "
        f"area held the pipe of {held}. It covered {np.mean(shares):.0%} of its zone's length "
        f"on average, and {max(shares):.0%} at most. With no burst, an alarm stood {false_alarms} "
        "times."
    )


if __name__ == "__main__":
    main()
