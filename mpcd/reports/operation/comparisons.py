"""The logged readings, as the model against the measurements."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta

from mpcd.records.operation.readings import Interval, SensorSummary, is_logger
from mpcd.reports.accuracy import Accuracy, Comparison


def by_sensor(intervals: Sequence[Interval]) -> dict[str, list[tuple[datetime, SensorSummary]]]:
    """Give each interval's summary with its middle. Loggers come first."""
    found = defaultdict(list)
    for interval in intervals:
        middle = interval.start + timedelta(seconds=interval.seconds / 2)
        for tag, summary in interval.sensors.items():
            found[tag].append((middle, summary))
    return dict(sorted(found.items(), key=lambda item: not is_logger(item[0])))


def comparisons_of(intervals: Sequence[Interval]) -> list[Comparison]:
    comparisons = []
    for tag, timed in by_sensor(intervals).items():
        summaries = [summary for _, summary in timed if summary.measured is not None]
        comparisons.append(
            Comparison(
                tag,
                [time for time, summary in timed if summary.measured is not None],
                [summary.measured for summary in summaries],
                [summary.predicted for summary in summaries],
                [summary.margin for summary in summaries],
                timed[-1][1].minimum,
                _accuracy(tag, summaries),
            )
        )
    return comparisons


def _accuracy(tag: str, summaries: Sequence[SensorSummary]) -> Accuracy:
    count = sum(summary.compared for summary in summaries)
    if not count:
        return Accuracy(tag, 0)
    with_margin = sum(summary.with_margin for summary in summaries)
    return Accuracy(
        tag,
        count,
        sum(summary.bias * summary.compared for summary in summaries) / count,
        sum(summary.mean_error * summary.compared for summary in summaries) / count,
        100 * sum(summary.covered for summary in summaries) / with_margin if with_margin else None,
    )
