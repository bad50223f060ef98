"""Grow a scheme valve by valve, and improve it by swaps.

Screens propose and real plans decide. The effort is counted in plans, not in time, and every batch
is the same for any number of workers, so one input gives one answer.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, islice

from mpcd.errors import MpcdError
from mpcd.optimize.workers.port import Workers
from mpcd.studies.placement.scheme import Lead, Scheme, Siting, is_buildable, of_kind
from mpcd.studies.placement.trials import SchemeTrial, Subject

PLANS_PER_VALVE = 10  # further rounds of swaps seldom gain 0.1%
LEAST_PLANS = 50
_SHORTLIST = 3  # leads that get a plan, for each further valve
_SWAPS = 2  # plans in a round of swaps, for each valve
# A valve must gain this share of the objective's terms; the solver's own scatter is about half.
_WORTHWHILE = 2e-4


@dataclass(frozen=True)
class SearchProgress:
    stage: str
    plans: int
    expected_plans: int
    best: SchemeTrial


class Search:
    """Keeps every trial, so `best` and `build_up` hold whenever `run` is cut short."""

    def __init__(
        self,
        subject: Subject,
        sitings: Sequence[Siting],
        workers: Workers,
        most_plans: int | None = None,
        report: Callable[[SearchProgress], None] = lambda _: None,
    ) -> None:
        self._subject, self._workers, self._report = subject, workers, report
        self._sitings = [siting for siting in sitings if siting.count]
        wanted = sum(siting.count for siting in sitings)
        self.most_plans = most_plans or max(PLANS_PER_VALVE * wanted, LEAST_PLANS)
        self.trials: dict[Scheme, SchemeTrial] = {}
        self._leads: dict[tuple[Scheme, str], list[Lead]] = {}
        self._stage = "Planning the site as it is"

    @property
    def best(self) -> SchemeTrial:
        return self._best_of(self.trials.values())

    @property
    def progress(self) -> SearchProgress:
        plans = len(self.trials)
        ranking = sum(siting.count for siting in self._sitings) * 3 // 2
        expected = max(self.most_plans + ranking, plans + 1)
        return SearchProgress(self._stage, plans, expected, self.best)

    def run(self) -> None:
        (as_it_is,) = self._plan([frozenset()])
        if as_it_is.status == "failed":
            raise MpcdError(f"{self._subject.site.path}: with its own valves: {as_it_is.message}")
        for siting in self._sitings:
            self._grow(siting)
        self._stage = "Swapping valves"
        self._improve()
        self._stage = "Ranking the valves"
        scheme = None
        while scheme != self.best.scheme:  # a valve may turn out to be idle
            scheme = self.best.scheme
            self._take_apart(scheme)

    def build_up(self) -> list[SchemeTrial]:
        """Return trials that lead from the site as it is to the best, each within the next."""
        chain = [self.best]
        while scheme := chain[-1].scheme:
            parts = [one for one in self.trials.values() if one.scheme < scheme and one.performance]
            chain.append(min(parts, key=self._fullest_first))
        return chain[::-1]

    def _fullest_first(self, trial: SchemeTrial) -> tuple[float, ...]:
        """Kinds come in turn, since a flush is worth what the pressures allow."""
        return *(self._vacant(trial.scheme, siting) for siting in self._sitings), *trial.rank

    def _grow(self, siting: Siting) -> None:
        """Find a scheme with each number of valves, from any with fewer and a lead of the rest."""
        parents = [self.best]
        for count in range(1, siting.count + 1):
            self._stage = f"Placing {siting.kind.name.upper()} {count} of {siting.count}"
            self._screen([(parent.scheme, siting) for parent in parents])
            schemes = self._extensions(parents[-1:], siting, count)
            if siting.works_in_groups:
                schemes += self._extensions(parents[:-1], siting, count)
            if planned := [trial for trial in self._plan(schemes) if trial.performance]:
                parents.append(min(planned, key=lambda trial: trial.rank))

    def _extensions(self, parents: list[SchemeTrial], siting: Siting, count: int) -> list[Scheme]:
        """Return the most promising ways to bring one of these schemes to `count` of a kind."""
        found = []
        for parent in parents:
            size = count - len(of_kind(parent.scheme, siting.kind))
            leads = (one for one in self._untried(parent.scheme, siting) if len(one.valves) == size)
            found += [
                (parent.objective - lead.gain, parent.scheme | lead.valves)
                for lead in islice(leads, _SHORTLIST)
            ]
        return [scheme for _, scheme in sorted(found, key=lambda one: one[0])[:_SHORTLIST]]

    def _improve(self) -> None:
        """Swap from the best scheme, and whenever that gains nothing, from a rival too."""
        explored: set[Scheme] = set()
        while self._sitings and self._plans_left():
            start, plans, first = self.best, len(self.trials), self._sitings[0].kind
            explored.add(of_kind(start.scheme, first))
            self._swap(start)
            # The first kind's valves decide what the others can gain, so a rival differs in those.
            rivals = [
                trial
                for trial in self.trials.values()
                if trial.performance and of_kind(trial.scheme, first) not in explored
            ]
            if self.best is start and rivals:
                rival = self._best_of(rivals)
                explored.add(of_kind(rival.scheme, first))
                self._swap(rival)
            if len(self.trials) == plans:
                return

    def _swap(self, start: SchemeTrial) -> None:
        """Take out each valve, and plan the most promising leads in its place."""
        gaps = [
            (start.scheme - {valve}, self._siting(valve.kind)) for valve in sorted(start.scheme)
        ]
        gaps += [(start.scheme, s) for s in self._sitings if self._vacant(start.scheme, s)]
        if all(self._key(*gap) in self._leads for gap in gaps):  # the last round gained nothing
            gaps += self._double_gaps(start.scheme)
        self._plan([scheme for scheme, _ in gaps][: self._plans_left()])
        gaps = [gap for gap in gaps if gap[0] in self.trials] if self._plans_left() else []
        self._screen(gaps)
        swaps = [swap for gap in gaps for swap in self._swaps(start, *gap)]
        schemes = dict.fromkeys(scheme for _, scheme in sorted(swaps, key=lambda swap: -swap[0]))
        count = min(_SWAPS * max(len(start.scheme), 2), self._plans_left())
        swapped = self._plan(list(schemes)[:count])
        self._plan(self._combine_swaps(start, swapped)[: self._plans_left()])

    def _swaps(
        self, start: SchemeTrial, rest: Scheme, siting: Siting
    ) -> list[tuple[float, Scheme]]:
        """Return ways to fill a gap, each with its expected gain over that of what was there."""
        to_beat = self.trials[rest].objective - start.objective
        for lead in self._leads[self._key(rest, siting)]:
            if rest | lead.valves == start.scheme:  # a screen's errors cancel in the ratio
                to_beat = min(to_beat, lead.gain)
        by_size: dict[int, list[Lead]] = {}
        for lead in self._untried(rest, siting):
            by_size.setdefault(len(lead.valves), []).append(lead)
        return [
            (lead.gain / max(to_beat, self._charge()), rest | lead.valves)
            for leads in by_size.values()
            for lead in leads[:_SHORTLIST]
        ]

    def _double_gaps(self, scheme: Scheme) -> list[tuple[Scheme, Siting]]:
        """Valves that work together cannot be swapped one at a time."""
        return [
            (scheme - set(pair), siting)
            for siting in self._sitings
            if siting.works_in_groups
            for pair in combinations(sorted(of_kind(scheme, siting.kind)), 2)
        ]

    def _combine_swaps(self, start: SchemeTrial, swapped: list[SchemeTrial]) -> list[Scheme]:
        """Make the best two swaps at once, then the best three, and so on."""
        scheme, schemes = start.scheme, []
        for trial in sorted(swapped, key=lambda one: one.rank):
            taken, added = start.scheme - trial.scheme, trial.scheme - start.scheme
            both = (scheme - taken) | added
            within = all(self._vacant(both, siting) >= 0 for siting in self._sitings)
            if self._beats(trial, start) and taken <= scheme and within and is_buildable(both):
                schemes.append(scheme := both)
        return schemes[1:]

    def _take_apart(self, scheme: Scheme) -> None:
        """Take out the least useful valve until none is left, so that `build_up` has each step."""
        for siting in reversed(self._sitings):
            while own := of_kind(scheme, siting.kind):
                smaller = self._plan([scheme - {valve} for valve in sorted(own)])
                scheme = min(smaller, key=lambda trial: trial.rank).scheme

    def _untried(self, scheme: Scheme, siting: Siting) -> Iterator[Lead]:
        leads = self._leads[self._key(scheme, siting)]
        return (lead for lead in leads if scheme | lead.valves not in self.trials)

    def _screen(self, gaps: Sequence[tuple[Scheme, Siting]]) -> None:
        self._report(self.progress)  # a stage begins here
        new = {self._key(*gap): gap for gap in gaps if self._key(*gap) not in self._leads}
        self._leads |= {key: [] for key in new}
        new = {key: gap for key, gap in new.items() if self.trials[gap[0]].performance}
        tasks = [(self.trials[scheme], s, self._vacant(scheme, s)) for scheme, s in new.values()]
        leads = self._workers.map(self._subject.screen, tasks, self._subject.timeout_s(len(tasks)))
        self._leads |= dict(zip(new, leads, strict=True))

    def _plan(self, schemes: Sequence[Scheme]) -> list[SchemeTrial]:
        new = [scheme for scheme in dict.fromkeys(schemes) if scheme not in self.trials]
        for trial in self._workers.map(self._subject.plan, new, self._subject.timeout_s(len(new))):
            self.trials[trial.scheme] = trial
        self._report(self.progress)
        return [self.trials[scheme] for scheme in schemes]

    def _best_of(self, trials: Iterable[SchemeTrial]) -> SchemeTrial:
        """Charge each valve a little, so that one which gains nothing is left out."""
        charge = self._charge()
        return min(trials, key=lambda t: (t.breaches, t.objective + charge * len(t.scheme)))

    def _beats(self, trial: SchemeTrial, other: SchemeTrial) -> bool:
        return self._best_of([other, trial]) is trial

    def _charge(self) -> float:
        performance = self.trials[frozenset()].performance
        pressure_m = abs(performance.mean_azp_m or 0) if performance else 0
        return _WORTHWHILE * max(pressure_m, 1) * self._subject.site.horizon.steps

    def _plans_left(self) -> int:
        return max(self.most_plans - len(self.trials), 0)

    def _siting(self, kind: str) -> Siting:
        return next(siting for siting in self._sitings if siting.kind.name == kind)

    @staticmethod
    def _vacant(scheme: Scheme, siting: Siting) -> int:
        return siting.count - len(of_kind(scheme, siting.kind))

    @staticmethod
    def _key(scheme: Scheme, siting: Siting) -> tuple[Scheme, str]:
        return scheme, siting.kind.name
