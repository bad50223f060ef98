"""The forecaster on real inflows, against the mean of the same hour in the last four weeks.

A forecast of 24 hours is made at each local midnight from 2022 on. The constants were fitted to
2021 alone.
"""

import sys
from datetime import UTC, datetime, timedelta

import numpy as np

from benchmarks.common import SHARED
from mpcd.arrays import Floats
from mpcd.forecast.forecaster import predict, untrained, updated
from mpcd.forecast.terms import Calendar
from mpcd_adapters.files.traces import Trace, read_traces

ZONES = SHARED / "measured" / "zones.csv"
FIRST_DAY = datetime(2022, 1, 1, tzinfo=UTC)
_WEEK = 168


def day_ahead(trace: Trace, first_day: datetime, days: int | None = None) -> dict[str, Floats]:
    """Return each judged hour's error, standard error, and error of the four weeks' mean."""
    zero = datetime.fromtimestamp(trace.seconds[0], UTC)
    hours = ((trace.seconds - trace.seconds[0]) // 3600).astype(int)
    values = np.full(hours[-1] + 1, np.nan)
    values[hours] = trace.values
    times = [zero + timedelta(hours=hour) for hour in range(len(values))]
    first = times.index(first_day)
    end = len(values) - 23 if days is None else first + 24 * days
    calendar, state = Calendar(UTC), untrained(zero, values[np.isfinite(values)][0])
    rows = []
    for hour in range(end):
        if hour >= first and times[hour].hour == 0:
            mean, error = predict(state, calendar, times[hour : hour + 24], 1)
            weeks = np.ma.masked_invalid([values[hour - k * _WEEK :][:24] for k in (1, 2, 3, 4)])
            true = values[hour : hour + 24]
            rows.append([true - mean, error, true - weeks.mean(axis=0).filled(np.nan)])
        if np.isfinite(values[hour]):
            state = updated(state, calendar, times[hour], 1, values[hour])
    table = np.concatenate(rows, axis=1)
    return dict(zip(("own", "sigma", "weeks"), table[:, np.isfinite(table[2])], strict=True))


def main() -> None:
    if not ZONES.exists():
        sys.exit(f"{ZONES} is missing. Set MPCD_SHARED to the folder of reference data.")
    print("| Zone | mpcd, L/s | Four weeks, L/s | Ratio | Under 2 standard errors | Under 3 |")
    print("|---|---|---|---|---|---|")
    totals = np.zeros(2)
    for trace in read_traces(ZONES, "history file", None, None).traces:
        found = day_ahead(trace, FIRST_DAY)
        own, weeks = (np.abs(found[key]).mean() for key in ("own", "weeks"))
        two, three = (np.mean(found["own"] < k * found["sigma"]) for k in (2, 3))
        totals += own, weeks
        print(
            f"| {trace.heading} | {own:.2f} | {weeks:.2f} | {own / weeks:.3f} "
            f"| {two:.1%} | {three:.1%} |"
        )
    print(f"| Sum | {totals[0]:.2f} | {totals[1]:.2f} | {totals[0] / totals[1]:.3f} | | |")


if __name__ == "__main__":
    main()
