"""What a hindcast found, and whether the model is good enough to control with."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, get_args

from mpcd.records.corrections import ModelFinding
from mpcd.records.operation.episodes import Episode
from mpcd.studies.hindcast.balances import Balance, balances
from mpcd.studies.hindcast.instruments import Defect, DefectKind, instrument_defects
from mpcd.studies.hindcast.replay import ReplayedHistory
from mpcd.studies.hindcast.savings import Savings
from mpcd.studies.hindcast.scores import (
    LEARNING,
    LEAST_JUDGED,
    PressureScore,
    burst_alarm_percent,
    first_judged,
    is_long_enough,
    score,
)
from mpcd.studies.hindcast.uncorrected import uncorrected

Grade = Literal["good", "mend_first", "not_good", "unknown"]

_GOOD_ERROR_M = 1.0  # at the site's loggers
_GOOD_COVER_PERCENT = 99.0
_GOOD_MARGIN_M = 5.0  # a wider margin gives away most of what control can gain
_GOOD_ALARM_PERCENT = 5.0  # operators silence an alarm that stands more often
_BLOCKING: tuple[DefectKind, ...] = ("sign", "scale", "frozen", "missing")
_VERDICTS: dict[Grade, str] = {
    "good": "The model is good enough to control with.",
    "mend_first": "The model is good enough to control with, once its instruments are mended.",
    "not_good": "The model is not yet good enough to control with.",
    "unknown": "This history cannot tell whether the model is good enough to control with.",
}


@dataclass(frozen=True)
class Criterion:
    name: str
    value: float
    limit: float
    unit: Literal["m", "%"]
    at_least: bool = False

    @property
    def is_met(self) -> bool:
        return self.value >= self.limit if self.at_least else self.value <= self.limit


@dataclass(frozen=True)
class Hindcast:
    site: str
    start: datetime
    end: datetime
    judged_from: datetime
    cycles: int
    forecast: str
    """`own`, or `scada` if the history has each zone's forecast."""
    grade: Grade
    verdict: str
    caveats: list[str]
    criteria: list[Criterion]
    loggers: PressureScore | None
    watched: PressureScore | None
    junctions: dict[str, PressureScore | None]
    burst_alarm_percent: float
    """Like the scores, from `judged_from` on."""
    burst_alarm_percent_from_start: float
    defects: list[Defect]
    """The first is the one to mend first."""
    balances: list[Balance]
    alarms: list[Episode]
    savings: Savings | None
    why_no_savings: str | None
    findings: list[ModelFinding]
    """The estimator's own list for the modeller, as the daemon would show it at the end."""


def judge(found: ReplayedHistory, savings: Savings | str) -> Hindcast:
    site, history, first = found.model.site, found.history, first_judged(found)
    own = len(site.logger)
    loggers, watched = score(found, found.junctions[:own]), score(found, found.junctions[own:])
    bursts = burst_alarm_percent(found, first)
    criteria = list(_criteria(loggers, watched, bursts))
    plain = uncorrected(found)
    areas, defects = balances(found, plain)
    defects += instrument_defects(found, plain)
    defects.sort(key=lambda defect: (get_args(DefectKind).index(defect.kind), -abs(defect.size)))
    grade = _grade(found, loggers or watched, criteria, defects)
    return Hindcast(
        site.name,
        history.start,
        history.step_start(history.slots),
        history.step_start(first),
        len(found.cycles),
        site.control.forecast,
        grade,
        _VERDICTS[grade],
        list(_caveats(found, loggers, watched)),
        criteria,
        loggers,
        watched,
        {junction: score(found, [junction]) for junction in found.junctions},
        bursts,
        burst_alarm_percent(found, 0),
        defects,
        areas,
        sorted(found.episodes.values(), key=lambda episode: episode.raised),
        savings if isinstance(savings, Savings) else None,
        savings if isinstance(savings, str) else None,
        list(found.known.learned.findings),
    )


def _criteria(
    loggers: PressureScore | None, watched: PressureScore | None, bursts: float
) -> Iterator[Criterion]:
    if loggers:
        yield Criterion("Mean error at the loggers", loggers.mean_error_m, _GOOD_ERROR_M, "m")
    for found, where in ((loggers, "the loggers"), (watched, "the watched junctions")):
        if found:
            covered = found.above_lowest_percent
            yield Criterion(
                f"Readings within the margin at {where}", covered, _GOOD_COVER_PERCENT, "%", True
            )
            yield Criterion(f"Mean margin at {where}", found.mean_margin_m, _GOOD_MARGIN_M, "m")
    yield Criterion("Cycles with a burst alarm", bursts, _GOOD_ALARM_PERCENT, "%")


def _grade(
    found: ReplayedHistory,
    pressures: PressureScore | None,
    criteria: list[Criterion],
    defects: list[Defect],
) -> Grade:
    if pressures is None or not is_long_enough(found):
        return "unknown"
    if not all(criterion.is_met for criterion in criteria):
        return "not_good"
    watched = found.predicted.keys() - found.level_m.keys()
    in_use = (d for d in defects if d.element.startswith("meter.") or d.element not in watched)
    return "mend_first" if any(defect.kind in _BLOCKING for defect in in_use) else "good"


def _caveats(
    found: ReplayedHistory, loggers: PressureScore | None, watched: PressureScore | None
) -> Iterator[str]:
    if not is_long_enough(found):
        yield (
            f"It takes {(LEARNING + LEAST_JUDGED).days} days: {LEARNING.days} to learn the "
            "network, and the rest to judge. These figures include the learning."
        )
    yield from (one.message for one in found.known.learned.findings if one.kind == "unproven")
    if not (loggers or watched):
        yield "No pressure was recorded, so no prediction could be checked."
    elif not watched:
        yield (
            "Only mpcd's own loggers were checked. To test the model between them, give other "
            "loggers' junctions to --watch."
        )
    yield "The predictions were checked at the plant's own setpoints. Control would go lower."
