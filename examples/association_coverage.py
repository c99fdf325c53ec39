"""Bias and coverage of the `value` association, and of delayed entry, over simulated cohorts.

python examples/association_coverage.py --replicates 200
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import polars as pl
from trajectory_cohort import Truth

import jmh_polars as jmh

VALUE = Truth({"mean": (lambda p: p.mean, (0.3, -0.2)), "log_variance": (lambda p: p.log_variance, (0.5, 0.3))})
# Strong associations and late entry: those who live to enter are a selected group.
DELAYED = Truth(
    {
        "b[Intercept]": (lambda p: p.b0, (0.8, 0.3)),
        "b[time]": (lambda p: p.b1, (1.0, 0.0)),
        "omega[Intercept]": (lambda p: p.omega, (0.6, 0.4)),
    },
    baseline=(0.1, 0.08),
    latest_entry=3.0,
)
KEYS = ["submodel", "cause", "term"]
RESULTS = ["estimate", "std_error", "conf_low", "conf_high"]


def without_conditioning(subjects: pl.DataFrame) -> pl.DataFrame:
    """Make the time before entry a mere gap: all enter at zero for an instant, so only the risk sets start late."""
    instant = pl.lit(subjects["entry"].min()) / 2
    return pl.concat([subjects.with_columns(entry=0.0, exit=instant, cause=0), subjects], how="vertical_relaxed")


class Study(NamedTuple):
    title: str
    association: str
    truth: Truth
    people: int  # drawn, before any are lost to delayed entry
    recode: Callable[[pl.DataFrame], pl.DataFrame] = pl.DataFrame.clone


STUDIES = {
    "value": Study("The `value` association", "value", VALUE, 1_000),
    "delayed_entry": Study("Delayed entry", "shared", DELAYED, 1_500),
    "unconditioned": Study(
        "The same cohorts, without conditioning on entry", "shared", DELAYED, 1_500, without_conditioning
    ),
}


def replicate(name: str, people: int, seed: int) -> pl.DataFrame:
    """One cohort's estimates beside the truth, and the CPU seconds taken. They are null if the fit fails."""
    study, began = STUDIES[name], time.process_time()
    visits, subjects = study.truth.draw(people, seed)
    model = jmh.JointModel(**study.truth.model(), association=study.association)
    try:
        with warnings.catch_warnings(action="ignore", category=jmh.JMHWarning):
            fit = model.fit(visits, study.recode(subjects), control=jmh.Control(threads=1, progress=False))
        failure = None if fit.converged else fit.message
    except jmh.JMHError as error:
        failure = str(error)
    table = study.truth.values()
    if failure is None:
        table = table.join(
            fit.tidy().select(KEYS + RESULTS), on=KEYS, how="left", nulls_equal=True, maintain_order="left"
        )
    else:
        print(f"{name}, seed {seed}: {failure}", file=sys.stderr)
        table = table.with_columns(pl.lit(None, pl.Float64).alias(column) for column in RESULTS)
    return table.with_columns(subjects=len(subjects), seconds=time.process_time() - began)


def summarise(runs: list[pl.DataFrame]) -> pl.DataFrame:
    """A failed replicate counts as an interval that misses."""
    covers = pl.col("truth").is_between("conf_low", "conf_high").fill_null(False)
    return (
        pl.concat(runs)
        .group_by(*KEYS, "truth", maintain_order=True)
        .agg(
            (pl.col("estimate") - pl.col("truth")).mean().alias("bias"),
            pl.col("estimate").std().alias("SD"),
            pl.col("std_error").mean().alias("mean SE"),
            (100 * covers.mean()).alias("coverage (%)"),
        )
    )


def markdown(summary: pl.DataFrame) -> str:
    lines = [summary.columns, ["---"] * 3 + ["---:"] * 5]
    for submodel, cause, term, *numbers, coverage in summary.rows():
        figures = ["" if number is None else f"{number:.3f}" for number in numbers]
        lines.append([submodel, cause or "", f"`{term}`", *figures, f"{coverage:.1f}"])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def report(name: str, runs: list[pl.DataFrame]) -> None:
    failed = sum(run["std_error"].has_nulls() for run in runs)
    subjects, seconds = pl.concat(runs).select(pl.col("subjects").mean(), pl.col("seconds").median()).row(0)
    print(
        f"### {STUDIES[name].title}\n\n{len(runs)} replicates of {subjects:,.0f} subjects on average; {failed} failed.\n"
    )
    print(markdown(summarise(runs)), end="\n\n", flush=True)
    print(f"{name}: {seconds:.2f} CPU seconds a replicate (median)", file=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--people", type=int, help="drawn for each cohort, before any are lost to delayed entry")
    parser.add_argument("--study", choices=STUDIES, action="append", help="the default is all")
    parser.add_argument("--processes", type=int, help="the default is one a core")
    arguments = parser.parse_args()
    if arguments.replicates < 1:
        parser.error("--replicates must be at least 1")
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for the processes to come
    with ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        for name in arguments.study or STUDIES:
            task = partial(replicate, name, arguments.people or STUDIES[name].people)
            report(name, list(pool.map(task, range(arguments.replicates))))


if __name__ == "__main__":
    main()
