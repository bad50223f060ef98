"""Write a schedule as CSV: one row for each step, one column for each valve."""

import csv
import io
from zoneinfo import ZoneInfo

from mpcd.records.actuators import (
    scheduled,
)
from mpcd.records.schedule import Schedule


def schedule_csv(schedule: Schedule, zone: ZoneInfo) -> str:
    # The prefixes also keep an ID such as `=1+1` from being taken for a formula.
    columns = {
        kind.tag(name, kind.schedule_field): values for kind, name, values in scheduled(schedule)
    }
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *columns])
    for step in range(schedule.steps):
        time = schedule.time_of(step).astimezone(zone).isoformat()
        writer.writerow([time, *(values[step] for values in columns.values())])
    return text.getvalue()
