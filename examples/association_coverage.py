"""Bias and coverage of the `value` association, and of delayed entry, over simulated cohorts.

python examples/association_coverage.py
"""

import argparse
import math
import multiprocessing
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl
from simulations.pages import markdown, put_between_markers, without_rows
from simulations.replicates import CONTROL, TERM
from simulations.tables import summarise
from trajectory_cohort import VALUE, Truth

import jmh_polars as jmh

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
    "value": Study("The `value` association", "value", VALUE, 800),
    "delayed_entry": Study("Delayed entry", "shared", DELAYED, 1_000),
    "unconditioned": Study(
        "The same cohorts, without conditioning on entry", "shared", DELAYED, 1_000, without_conditioning
    ),
}


def replicate(name: str, people: int, seed: int) -> pl.DataFrame:
    """One cohort's estimates, which are null if the fit fails or does not converge, and the CPU seconds taken."""
    study, began = STUDIES[name], time.process_time()
    visits, subjects = study.truth.draw(people, seed)
    model = jmh.JointModel(**study.truth.model(), association=study.association)
    try:
        with warnings.catch_warnings(action="ignore", category=jmh.JMHWarning):
            fit = model.fit(visits, study.recode(subjects), control=CONTROL)
        failure = None if fit.converged else fit.message
    except jmh.JMHError as error:
        failure = str(error)
    if failure is None:
        table = fit.tidy().select(*TERM, *RESULTS)
    else:
        print(f"{name}, seed {seed}: {failure}", file=sys.stderr)
        table = study.truth.values().select(*TERM, *(pl.lit(None, pl.Float64).alias(column) for column in RESULTS))
    return table.with_columns(replicate=seed, subjects=len(subjects), seconds=time.process_time() - began)


def report(study: Study, runs: list[pl.DataFrame]) -> str:
    """Markdown. A failed replicate counts as an interval that misses."""
    results, failed = pl.concat(runs), sum(run["std_error"].has_nulls() for run in runs)
    summary = summarise(results, study.truth.values()).select(*TERM, "truth", "bias", "sd", "se", "coverage")
    header, rows = ["Submodel", "Term", "Truth", "Bias", "SD", "Mean SE", "Coverage (%)"], []
    for submodel, cause, term, *numbers, coverage in summary.rows():
        figures = ["" if number is None else f"{number:z.3f}" for number in numbers]
        rows.append([f"{submodel} {cause or ''}".strip(), f"`{term}`", *figures, f"{100 * coverage:.1f}"])
    opening = (
        f"{len(runs)} replicates of {results['subjects'].mean():,.0f} subjects on average; {failed} failed. "
        f"Mean coverage is {summary['coverage'].mean():.1%}. "
        f"At 95%, one term's Monte Carlo error is {100 * math.sqrt(0.95 * 0.05 / len(runs)):.1f} points."
    )
    return f"### {study.title}\n\n{opening}\n\n{markdown(header, rows, 2)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=600)
    parser.add_argument("--people", type=int, help="drawn for each cohort, before any are lost to delayed entry")
    parser.add_argument("--study", choices=STUDIES, action="append", help="the default is all")
    parser.add_argument("--processes", type=int, help="the default is one a core")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="put the tables between this page's markers")
    arguments = parser.parse_args()
    if arguments.replicates < 1:
        parser.error("--replicates must be at least 1")
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for the processes to come
    with ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        for name in arguments.study or STUDIES:
            task = partial(replicate, name, arguments.people or STUDIES[name].people)
            runs = list(pool.map(task, range(arguments.replicates)))
            print(text := report(STUDIES[name], runs), end="\n\n", flush=True)
            if arguments.write:
                put_between_markers(arguments.write, name, without_rows(text, "variance", "hazard", "covariance"))
            seconds = statistics.median(run["seconds"][0] for run in runs)
            print(f"{name}: {seconds:.2f} CPU seconds a replicate (median)", file=sys.stderr)


if __name__ == "__main__":
    main()
