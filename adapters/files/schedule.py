"""Write a schedule as CSV: one row for each step, one column for each valve."""

import csv
import io
from zoneinfo import ZoneInfo

from mpcd.records.plan import Schedule


def schedule_csv(schedule: Schedule, zone: ZoneInfo) -> str:
    # The prefixes also keep an ID such as `=1+1` from being taken for a formula.
    columns = {f"pcv.{link}.pressure_m": values for link, values in schedule.pressure_m.items()}
    columns |= {f"afv.{node}.flow_l_s": values for node, values in schedule.flow_l_s.items()}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *columns])
    for step in range(schedule.steps):
        time = schedule.time_of(step).astimezone(zone).isoformat()
        writer.writerow([time, *(values[step] for values in columns.values())])
    return text.getvalue()
