"""Move an open model through time, from any model time and across jumps of the calendar."""

from mpcd.network.codes import Count, Option, Time
from mpcd.network.demands import DAY_S
from mpcd.network.epanet.toolkit import Project

_NOW = 11
_TIMER, _TIME_OF_DAY = 2, 3
_WHOLE_WEEKS_S = 52 * 7 * DAY_S
_TANK_STEP_S = 300  # A tank's flow changes with its level, and EPANET holds it through a step.
_FOR_EVER_S = 2**31 - 1


class Stepper:
    def __init__(self, project: Project, step_s: int, has_tanks: bool, fast: bool) -> None:
        self._project = project
        self.has_memory = has_tanks or any(map(project.indexes, (Count.CONTROLS, Count.RULES)))
        """Whether one state leads to the next, so that none can be skipped."""
        self._longest_s = project.seconds("gettimeparam", Time.HYDRAULIC_STEP)
        if has_tanks and not fast:
            self._longest_s = min(self._longest_s, _TANK_STEP_S)
        self._period_s = DAY_S * max(project.seconds("gettimeparam", Time.DURATION) // DAY_S, 1)
        self._pattern_start_s = project.seconds("gettimeparam", Time.PATTERN_START)
        self._now_s: int | None = None
        project.call("setoption", Option.ACCURACY, 1e-5)
        project.call("setoption", Option.TRIALS, 200.0)
        project.call("setoption", Option.EXTRA_TRIALS, 10.0)  # A plant never halts.
        project.call("settimeparam", Time.DURATION, _FOR_EVER_S)
        project.call("settimeparam", Time.REPORT_START, 0)
        project.call("settimeparam", Time.REPORT_STEP, step_s)
        project.call("setstatusreport", 0)
        project.call("openH")
        self.reset()

    def reset(self) -> None:
        """Put tanks and links back as the model has them."""
        self._project.call("initH", 0)
        self._now_s = None

    def go_to(self, seconds: int) -> None:
        """Set the model's time. After a jump, each link's latest timed control acts."""
        if seconds < 0:  # EPANET would read before the start of its patterns.
            seconds %= _WHOLE_WEEKS_S
        # Timed controls repeat with the model's duration, while its patterns run on.
        periods, seconds = divmod(seconds, self._period_s)
        pattern_start_s = self._pattern_start_s + periods * self._period_s
        self._project.call("settimeparam", Time.PATTERN_START, pattern_start_s)
        if seconds != self._now_s:
            for moment in self._latest_timed_controls(seconds):
                self._project.call("settimeparam", _NOW, moment)
                self.solve()
        self._project.call("settimeparam", _NOW, seconds)
        self._now_s = seconds

    def solve(self) -> None:
        self._project.seconds("runH")

    def advance(self, seconds: int) -> int:
        """From a solved state, run until a tank or a control acts, and return the time taken."""
        assert self._now_s is not None
        if self.has_memory:
            self._project.call("settimeparam", Time.HYDRAULIC_STEP, min(seconds, self._longest_s))
            seconds = self._project.seconds("nextH") or seconds
        self._now_s += seconds
        return seconds

    def _latest_timed_controls(self, now_s: int) -> list[int]:
        project = self._project
        clock_s = now_s + project.seconds("gettimeparam", Time.START_CLOCK)
        latest: dict[int, int] = {}
        for control in project.indexes(Count.CONTROLS):
            kind, link, _, _, at = project.get("getcontrol", "iidid", control)
            moment = int(at) if kind == _TIMER else now_s - (clock_s - int(at)) % DAY_S
            if kind in (_TIMER, _TIME_OF_DAY) and 0 <= moment <= now_s:
                latest[link] = max(moment, latest.get(link, 0))
        return sorted(set(latest.values()))
