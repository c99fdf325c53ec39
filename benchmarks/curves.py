"""Time against the number of covariates, and of subjects."""

from pathlib import Path

from bench import Bench
from matplotlib.figure import Figure

COVARIATES, WIDE_SUBJECTS = (5, 24, 50, 100, 200), 50_000
SUBJECTS = (100, 1_000, 10_000, 100_000, 500_000)


def draw_curves(bench: Bench, image: Path) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    fits = [bench.fit(f"wide {count}", WIDE_SUBJECTS) for count in COVARIATES]
    left.plot(COVARIATES, [fit["seconds"] for fit in fits], "o-", color="#0072B2")
    for count, fit in zip(COVARIATES, fits, strict=True):
        left.annotate(f"{fit['parameters']}", (count, fit["seconds"]), (0, 7), textcoords="offset points", ha="center")
    left.margins(y=0.12)
    left.set(
        xlabel="Covariates in each formula, beside age and site", ylabel="Seconds for a default fit", ylim=(0, None)
    )
    left.set_title(f"wide, {WIDE_SUBJECTS:,} subjects (labels count the parameters)", fontsize="medium")

    seconds = [bench.fit("linear", n)["seconds"] for n in SUBJECTS]
    right.loglog(SUBJECTS, seconds, "o-", color="#0072B2")
    ends = [SUBJECTS[-1] / 200, SUBJECTS[-1]], [seconds[-1] / 200, seconds[-1]]
    right.loglog(*ends, ":", color="grey", label="in proportion to subjects")
    right.set(xlabel="Subjects (13 visits each)")
    right.set_title("linear", fontsize="medium")
    right.legend()
    for axis in (right.xaxis, right.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.savefig(image, dpi=130)
