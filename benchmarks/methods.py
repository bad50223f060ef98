"""The three methods as the paper runs them, and the first penalty: `python -m benchmarks.methods`.

It also draws docs/images/convergence.png.
"""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.common import PAPER_PENALTY, from_no_control, seconds_in, table
from mpcd.records.plan import Plan

METHODS = ("centralized", "standard", "two-level")
PENALTIES = (0.01, 0.1, 1.0, 10.0, 100.0)
PLOT = Path(__file__).parents[1] / "docs" / "images" / "convergence.png"

# Jenks et al., arXiv:2311.05180, table 2: objective, iterations, excess range (m), seconds.
PAPER = {
    ("modena", "inf"): ("298.3 / - / - / 28", "300.1 / 1 / 0.00 / 14", "300.1 / 1 / 0.00 / 26"),
    ("modena", "20"): ("307.7 / - / - / 72", "308.0 / 17 / 0.00 / 29", "307.2 / 45 / 0.06 / 39"),
    ("modena", "15"): ("312.9 / - / - / 99", "318.2 / 40 / 0.32 / 30", "316.3 / 62 / 0.32 / 46"),
    ("modena", "10"): ("390.8 / - / - / 73", "407.7 / 28 / 0.21 / 24", "394.7 / 87 / 0.43 / 57"),
    ("bwfl", "inf"): ("3228 / - / - / 1320", "3229 / 1 / 0.00 / 78", "3229 / 1 / 0.00 / 80"),
    ("bwfl", "20"): ("none in an hour", "3233 / 7 / 0.32 / 165", "3234 / 15 / 0.92 / 425"),
    ("bwfl", "15"): ("none in an hour", "3241 / 13 / 0.85 / 291", "3241 / 27 / 1.41 / 763"),
    ("bwfl", "10"): ("none in an hour", "3282 / 31 / 0.71 / 689", "3283 / 46 / 0.58 / 1210"),
}


def figures(plan: Plan, max_range: str) -> str:
    if plan.timed_out or plan.verdict is None:
        return f"none in {seconds_in(plan):.0f} s"
    excess = max(plan.verdict.performance.widest_range_m - float(max_range), 0)
    return f"{plan.objective:.1f} / {plan.iterations} / {excess:.2f} / {seconds_in(plan):.0f}"


def method_rows() -> Iterator[list[object]]:
    for (case, max_range), published in PAPER.items():
        for method, theirs in zip(METHODS, published, strict=True):
            ours = figures(from_no_control(case, max_range, method), max_range)
            yield [f"`{case}`", max_range.replace("inf", "none"), method, theirs, ours]


def main() -> None:
    title = "From no control: objective / iterations / excess range (m) / seconds"
    table(title, ["Case", "Range (m)", "Method", "Paper", "mpcd"], method_rows())
    sweep = {(m, p): from_no_control("modena", "15", m, p) for m in METHODS[1:] for p in PENALTIES}
    rows = ([p, *(figures(sweep[m, p], "15") for m in METHODS[1:])] for p in PENALTIES)
    table("The first penalty, on `modena` at 15 m", ["Penalty", *METHODS[1:]], rows)

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, method in zip(figure.subplots(1, 2, sharey=True), METHODS[1:], strict=True):
        for penalty in PENALTIES:
            residuals = sweep[method, penalty].residuals_m
            width = 2.2 if penalty == PAPER_PENALTY["modena"] else 1.1
            axes.semilogy(
                range(1, len(residuals) + 1), residuals, label=f"{penalty:g}", linewidth=width
            )
        axes.axhline(0.01, color="black", linestyle=":", linewidth=1)
        axes.set(title=method, xlabel="Iteration", ylabel="RMS residual (m)", ylim=(2e-3, 5))
        axes.label_outer()
    axes.legend(title="First penalty", frameon=False)
    figure.savefig(PLOT, dpi=100)


if __name__ == "__main__":
    main()
