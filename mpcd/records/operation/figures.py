"""The few modelled figures of a run that reports need, so that they unpack no whole run."""

from dataclasses import dataclass, field

from mpcd.records.plan import Verdict


@dataclass(frozen=True)
class Figures:
    """Each pair is under the plan, and under the plant's own profile."""

    azp_m: tuple[float, float] | None
    """Until the next cycle; over the whole horizon in a run that has only that."""
    range_m: tuple[float, float]
    cleaned_m: dict[str, float] = field(default_factory=dict)
    """The lengths of the pipes that the plan cleans before the next cycle."""
    cleaned_anyway: tuple[str, ...] = ()
    """Those of them that the plant's own profile cleans too."""


def figures_of(verdict: Verdict) -> Figures:
    ours, own = verdict.performance, verdict.no_control
    azp_m, own_azp_m = (one.next_azp_m or one.mean_azp_m for one in (ours, own))
    return Figures(
        None if azp_m is None or own_azp_m is None else (azp_m, own_azp_m),
        (ours.widest_range_m, own.widest_range_m),
        ours.cleaned_m,
        tuple(pipe for pipe in ours.cleaned_m if pipe in own.cleaned_m),
    )
