"""A hindcast as JSON, as CSV and as a page."""

import csv
import io
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np

from mpcd.arrays import Floats
from mpcd.files import spreadsheet_text
from mpcd.model.limits import standing_minimums_m
from mpcd.records import tags
from mpcd.reports.accuracy import Comparison
from mpcd.reports.documents import render
from mpcd.reports.units import Units
from mpcd.runlog.codec import plain
from mpcd.studies.hindcast.outcome import Criterion, Hindcast
from mpcd.studies.hindcast.replay import ReplayedHistory
from mpcd.studies.hindcast.savings import Savings

PREDICTION_COLUMNS = ("time", "junction", "predicted_m", "lowest_m", "measured_m")
_NEAR_MINIMUM_M = 10  # a minimum further under the readings would flatten the drawing


def hindcast_json(result: Hindcast, warnings: list[str]) -> dict[str, Any]:
    document: dict[str, Any] = plain(result)
    for entry, criterion in zip(document["criteria"], result.criteria, strict=True):
        entry["met"] = criterion.is_met
    kept = ("code", "raised", "cleared", "place", "value", "message")
    document["alarms"] = [{key: alarm[key] for key in kept} for alarm in document["alarms"]]
    return document | {"warnings": warnings}


def prediction_rows(found: ReplayedHistory) -> Iterator[tuple[datetime, str, float, float, float]]:
    """Give each junction's prediction at each step, with NaN where nothing was measured."""
    history, zone = found.history, found.model.site.horizon.tz
    for slot in range(0, history.slots, history.slots_per_step):
        time = history.step_start(slot).astimezone(zone)
        for junction in found.junctions:
            tag = tags.logger_pressure(junction)
            if np.isfinite(predicted := found.predicted[tag][slot]):
                lowest = predicted - found.margin[tag][slot]
                yield time, junction, predicted, lowest, history.readings(tag)[slot]


def predictions_csv(found: ReplayedHistory) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(PREDICTION_COLUMNS)
    for time, junction, *values in prediction_rows(found):
        cells = (f"{value:z.3f}" if np.isfinite(value) else "" for value in values)
        writer.writerow([time.isoformat(), spreadsheet_text(junction), *cells])
    return text.getvalue()


def hindcast_html(result: Hindcast, found: ReplayedHistory, warnings: list[str]) -> str:
    site = found.model.site
    units, own = Units.of(site.display), len(site.logger)
    return render(
        __package__,
        "hindcast.html",
        result=result,
        loggers=_pressures(found, found.junctions[:own]),
        watched=_pressures(found, found.junctions[own:]),
        meters=[_comparison(found, tags.meter_flow(meter.link)) for meter in site.meter],
        own=found.junctions[:own],
        warnings=warnings,
        exponent=site.leakage.exponent,
        criterion_texts=criterion_texts,
        savings_text=savings_text,
        zone=site.horizon.tz,
        units=units,
    )


def criterion_texts(criterion: Criterion, units: Units) -> tuple[str, str]:
    """Return the value that was found, and the one that is good."""
    bound = "at least" if criterion.at_least else "at most"
    if criterion.unit == "m":
        return units.pressure(criterion.value), f"{bound} {units.pressure(criterion.limit, 1)}"
    return f"{criterion.value:.1f} %", f"{bound} {criterion.limit:g} %"


def savings_text(savings: Savings, units: Units) -> str:
    recorded, planned = (
        units.pressure(m, 1) for m in (savings.recorded_azp_m, savings.planned_azp_m)
    )
    change = "less" if savings.leakage_saved_percent >= 0 else "more"
    text = (
        f"Average zone pressure would be about {planned} in place of {recorded}, for an "
        f"estimated {abs(savings.leakage_saved_percent):.0f} % {change} leakage"
    )
    if savings.leakage_saved_m3_per_day is not None:
        text += f", or {units.volume(abs(savings.leakage_saved_m3_per_day), 0)} a day"
    if savings.flushed_m3_per_day:
        text += f". Flushing would take {units.volume(savings.flushed_m3_per_day, 0)} a day"
    if savings.status != "feasible":
        text += ". That plan cannot keep all of the site's limits and margins"
    return f"{text}."


def _pressures(found: ReplayedHistory, junctions: tuple[str, ...]) -> list[Comparison]:
    minimums, comparisons = standing_minimums_m(found.model), []
    for junction in junctions:
        tag = tags.logger_pressure(junction)
        minimum = float(minimums[found.model.junction_index[junction]])
        is_near = np.nanmin(found.predicted[tag]) - minimum < _NEAR_MINIMUM_M
        comparisons.append(_comparison(found, tag, minimum if is_near else None))
    return comparisons


def _comparison(found: ReplayedHistory, tag: str, minimum: float | None = None) -> Comparison:
    history = found.history
    series: list[Floats] = [history.readings(tag), found.predicted[tag], found.margin[tag]]
    slots = np.flatnonzero(np.isfinite(series).any(axis=0))
    measured, predicted, margin = (values[slots].tolist() for values in series)
    times = [history.instant(slot) for slot in slots.tolist()]
    return Comparison(tag, times, measured, predicted, margin, minimum)
