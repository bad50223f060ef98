"""What an acceptance test found, as a page to sign."""

import textwrap
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from mpcd.version import __version__

_PAGE_WIDTH = 92  # fits a printed page
_SIGNATORIES = ("PLC programmer", "SCADA engineer", "For the utility")


@dataclass(frozen=True)
class ValveHeld:
    valve: str
    setpoint: float
    unit: str
    enabled: bool

    def __str__(self) -> str:
        state = "" if self.enabled else ", disabled"
        return f"{self.valve} at {self.setpoint:.2f} {self.unit}{state}"


@dataclass(frozen=True)
class TrialResult:
    trial: str
    outcome: Literal["passed", "failed", "not tried"]
    seen: str


@dataclass(frozen=True)
class AcceptanceRecord:
    site: str
    server: str
    handover: str
    began: datetime
    valves: list[ValveHeld]
    trials: list[TrialResult]
    version: str = __version__

    @property
    def ok(self) -> bool:
        return all(trial.outcome != "failed" for trial in self.trials)


def record_text(record: AcceptanceRecord) -> str:
    counts = Counter(trial.outcome for trial in record.trials)
    tally = ", ".join(f"{count} {outcome}" for outcome, count in counts.items())
    verdict = "FAILED" if not record.ok else "PASSED in part" if counts["not tried"] else "PASSED"
    facts = {
        "Site": record.site,
        "Server": record.server,
        "Handover": record.handover,
        "Began": f"{record.began:%Y-%m-%d %H:%M:%S} UTC",
        "mpcd": record.version,
        "Held": "; ".join(map(str, record.valves)),
    }
    rows = [(f"{_shown(t.outcome):<11}{t.trial:<23}", t.seen) for t in record.trials]
    blocks = [
        ["Site acceptance test of the PLC's handover"],
        [_wrapped(f"{name:<11}", value) for name, value in facts.items()],
        [_wrapped(*row) for row in rows],
        [f"{verdict}: {tally}."],
        *(
            [f"{who:<17}Name {'_' * 20}  Signed {'_' * 20}  Date {'_' * 12}"]
            for who in _SIGNATORIES
        ),
    ]
    return "\n\n".join("\n".join(lines) for lines in blocks)


def _shown(outcome: str) -> str:
    return outcome.upper() if outcome == "failed" else outcome


def _wrapped(head: str, text: str) -> str:
    return textwrap.fill(text, _PAGE_WIDTH, initial_indent=head, subsequent_indent=" " * len(head))
