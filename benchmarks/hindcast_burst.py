"""Add a burst to two of Bristol's real meters, and see when the hindcast raises its alarm."""

import sys
from datetime import UTC, datetime

from benchmarks.common import SHARED
from mpcd.feedback.steady_state import sensor_tags
from mpcd.model.site_model import load_model
from mpcd.site.load import load_site
from mpcd.studies.hindcast.history import lay_out
from mpcd.studies.hindcast.replay import replay
from mpcd_adapters.files.traces import read_traces

FOLDER = SHARED / "measured"
METERS = ("meter.link_2848.flow", "meter.link_2317.flow")
BURST_L_S = 5
BEGINS = datetime(2024, 4, 14, 8, tzinfo=UTC)
_WATCHED_S = 7200


def main() -> None:
    if not (path := FOLDER / "bristol-week.csv").exists():
        sys.exit(f"{path} is missing. Set MPCD_SHARED to the folder of reference data.")
    model, recorded = load_model(load_site(FOLDER / "bristol.toml")), {}
    for trace in read_traces(path, "history file", None, UTC).traces:
        since = trace.seconds - BEGINS.timestamp()
        values = trace.values + BURST_L_S * (since >= 0) * (trace.heading in METERS)
        recorded[trace.heading] = (trace.seconds[since < _WATCHED_S], values[since < _WATCHED_S])
    found = replay(model, lay_out(model.site, recorded, sensor_tags(model)))
    print(f"The burst begins at {BEGINS:%Y-%m-%d %H:%M}. The alarms:")
    for alarm in found.episodes.values():
        print(f"{alarm.raised:%Y-%m-%d %H:%M} {alarm.message}")


if __name__ == "__main__":
    main()
