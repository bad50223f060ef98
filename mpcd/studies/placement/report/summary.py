"""What a placement found: a table of gains, JSON, and a page with a map."""

from dataclasses import asdict
from typing import Any

from mpcd.records.actuators import KINDS
from mpcd.reports.documents import render
from mpcd.reports.formatting import violation_text
from mpcd.reports.units import Units
from mpcd.studies.placement.outcome import Placement
from mpcd.studies.placement.report.scheme_map import draw_scheme
from mpcd.studies.placement.scheme import Addition
from mpcd.studies.placement.trials import SchemeTrial


def gain_table(placement: Placement) -> list[list[str]]:
    """Return the headings, the site as it is, and a row for each further valve."""
    units = Units.of(placement.model.site.display)
    headings = ["Valve", "AZP", "SCC", "Flushed", "Objective", "Gain", "Limits"]
    rows = [headings, _row("As it is", placement.before, "", units)]
    number = 0
    for increment in placement.increments:
        names = (f"{number + k}. {_valve_text(v)}" for k, v in enumerate(increment.valves, 1))
        rows.append(_row(", ".join(names), increment.trial, f"{increment.gain:z.2f}", units))
        number += len(increment.valves)
    cleans = placement.model.site.cleaning is not None
    shown = [k for k, name in enumerate(headings) if cleans or name not in ("SCC", "Flushed")]
    return [[row[k] for k in shown] for row in rows]


def _row(name: str, trial: SchemeTrial, gain: str, units: Units) -> list[str]:
    result = trial.performance
    assert result
    return [
        name,
        "" if result.mean_azp_m is None else units.pressure(result.mean_azp_m, 1),
        "" if result.mean_scc_percent is None else f"{result.mean_scc_percent:.1f} %",
        units.volume(result.flushed_m3, 0),
        f"{result.objective:.2f}",
        gain,
        "broken" if trial.violations else "kept",
    ]


def _valve_text(valve: Addition) -> str:
    on_link = next(kind.id_key for kind in KINDS if kind.name == valve.kind) == "link"
    return valve.label + f" towards {valve.junction}" * on_link


def remarks(placement: Placement) -> list[str]:
    """Say what the table does not."""
    units, after, lines = Units.of(placement.model.site.display), placement.after, []
    if placement.stopped:
        lines.append(
            f"The search ended after {placement.plans} plans, because {placement.stopped}. "
            "This is the best scheme so far."
        )
    if placement.loggers:
        names = ", ".join(logger.junction for logger in placement.loggers)
        lines.append(f"Loggers, the most useful first: {names}.")
    if f"{after.objective:.2f}" != f"{placement.best.objective:.2f}":
        lines.append(
            "A site with sensors keeps margins for the model's errors, which shrink as it learns. "
            "The table leaves them out. "
            f"Before any reading, its objective is {after.objective:.2f}."
        )
    for violation in after.violations:
        lines.append(f"A limit is still broken: {units.sentence(violation_text(violation))}.")
    return lines


def placement_json(placement: Placement) -> dict[str, Any]:
    added = {
        kind.name: [
            valve.entry.model_dump(exclude_unset=True)
            for valve in placement.valves
            if valve.kind == kind.name
        ]
        for kind in KINDS
    }
    return {
        **_trial_json(placement.after),
        **added,
        "logger": [logger.model_dump() for logger in placement.loggers],
        "before": _trial_json(placement.before),
        "gains": [
            {
                "valves": [{"kind": valve.kind, "id": valve.id} for valve in increment.valves],
                "gain": increment.gain,
                **_trial_json(increment.trial),
            }
            for increment in placement.increments
        ],
        "plans": placement.plans,
        "stopped": placement.stopped or None,
    }


def _trial_json(trial: SchemeTrial) -> dict[str, Any]:
    assert trial.performance
    return {
        "status": trial.status,
        "objective": trial.objective,
        "performance": asdict(trial.performance),
        "violations": [asdict(one) | {"time": one.time.isoformat()} for one in trial.violations],
    }


def placement_html(placement: Placement) -> str:
    headings, *rows = gain_table(placement)
    gains = [0.0, *(max(increment.gain, 0) for increment in placement.increments)]
    return render(
        __package__,
        "placement.html",
        placement=placement,
        site=placement.model.site,
        units=Units.of(placement.model.site.display),
        before=placement.before.performance,
        after=placement.best.performance,
        headings=headings,
        rows=zip(rows, (100 * gain / (sum(gains) or 1) for gain in gains), strict=True),
        remarks=remarks(placement),
        map=draw_scheme(placement),
    )
