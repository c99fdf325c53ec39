"""Bias and coverage with two biomarkers, of which only the first's variability matters, over simulated cohorts.

python examples/biomarker_coverage.py --write docs/evidence/coverage.md
"""

import argparse
import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import polars as pl
from health_records import two_markers
from simulations.pages import markdown, put_between_markers, without_rows
from simulations.replicates import TERM
from simulations.tables import summarise

import jmh_polars as jmh

MODEL = jmh.JointModel(
    mean=["sbp ~ x + time + (1 | id)", "dbp ~ time + (1 | id)"],
    variance="~ 1 + (1 | id)",
    hazard="Surv(event_time, cause) ~ x",
)
CONTROL = jmh.Control(threads=1, progress=False, checks=False)
EFFECTS = ["sbp.b[Intercept]", "dbp.b[Intercept]", "sbp.omega[Intercept]", "dbp.omega[Intercept]"]
SIGMA = [[160], [45, 50], [2, 0.5, 0.4], [0.5, 0.8, 0.1, 0.3]]
HAZARDS = {"1": (0.4, [0.02, -0.01, 0.6, 0]), "2": (0.6, [0, 0, 0.3, 0])}
RESULTS = ["estimate", "std_error", "conf_low", "conf_high"]


def true_values() -> pl.DataFrame:
    """Those of `two_markers`, in the order of `tidy`."""
    mean = {"sbp.Intercept": 135, "sbp.x": 4, "sbp.time": 0.5, "dbp.Intercept": 80, "dbp.time": -0.2}
    rows = [("mean", None, term, value) for term, value in mean.items()]
    rows += [("variance", None, "sbp.Intercept", 4.9), ("variance", None, "dbp.Intercept", 3.9)]
    for cause, (gamma, alpha) in HAZARDS.items():
        rows.append(("hazard", cause, "x", gamma))
        rows += [("association", cause, term, value) for term, value in zip(EFFECTS, alpha, strict=True)]
    for later, values in zip(EFFECTS, SIGMA, strict=True):
        for earlier, value in zip(EFFECTS, values, strict=False):
            rows.append(
                ("covariance", None, f"var({later})" if earlier == later else f"cov({earlier}, {later})", value)
            )
    rows.append(("residual", None, "cor(sbp, dbp)", 0.6))
    return pl.DataFrame(rows, schema=dict.fromkeys(TERM, pl.String) | {"truth": pl.Float64}, orient="row")


def replicate(model: jmh.JointModel, people: int, seed: int) -> pl.DataFrame:
    """One cohort's estimates, which are null unless the fit converges, and the joint test of dbp's variability."""
    with warnings.catch_warnings(action="ignore", category=jmh.JMHWarning):
        fit = model.fit(*two_markers(people, seed), control=CONTROL)
    table = fit.tidy().select(*TERM, *RESULTS, replicate=seed)
    if not fit.converged:
        print(f"seed {seed}: {fit.message}", file=sys.stderr)
        return table.with_columns(pl.lit(None, pl.Float64).alias(column) for column in [*RESULTS, "joint"])
    return table.with_columns(joint=fit.wald(EFFECTS[3], submodel="association", joint=True)["p_value"][0])


def report(runs: list[pl.DataFrame], people: int, truth: pl.DataFrame) -> str:
    """Markdown. A failed replicate counts as an interval that misses."""
    summary = summarise(pl.concat(runs), truth).select(*TERM, "truth", "bias", "sd", "se", "coverage")
    header, rows = ["Submodel", "Term", "Truth", "Bias", "SD", "Mean SE", "Coverage (%)"], []
    for submodel, cause, term, *numbers, coverage in summary.rows():
        figures = ["" if number is None else f"{number:z.3f}" for number in numbers]
        rows.append([f"{submodel} {cause or ''}".strip(), f"`{term}`", *figures, f"{100 * coverage:.1f}"])
    tests = pl.concat([run["joint"].head(1) for run in runs])
    return (
        f"{len(runs)} cohorts of {people:,}; {tests.null_count()} failed. Mean coverage is "
        f"{summary['coverage'].mean():.1%}. At 95%, one term's Monte Carlo error is "
        f"{100 * math.sqrt(0.95 * 0.05 / len(runs)):.1f} points. The joint test of `{EFFECTS[3]}` in both causes "
        f"rejected at 5% in {(tests < 0.05).sum()} cohorts.\n\n{markdown(header, rows, 2)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--replicates", type=int, default=200, help="a tenth are also fitted with independent residuals"
    )
    parser.add_argument("--people", type=int, default=2_000)
    parser.add_argument("--write", type=Path, metavar="PAGE", help="put the tables between this page's markers")
    arguments = parser.parse_args()
    if arguments.replicates < 1:
        parser.error("--replicates must be at least 1")
    truth = true_values()
    omegas = truth.filter(pl.col("submodel") == "association", pl.col("term").is_in(EFFECTS[2:]))
    for name, model, count, shown in (
        ("biomarkers", MODEL, arguments.replicates, truth),
        ("independent", replace(MODEL, correlated_markers=False), math.ceil(arguments.replicates / 10), omegas),
    ):
        runs = [replicate(model, arguments.people, seed) for seed in range(count)]
        print(text := report(runs, arguments.people, shown), end="\n\n", flush=True)
        if arguments.write:
            put_between_markers(arguments.write, name, without_rows(text, "mean", "variance", "hazard", "covariance"))


if __name__ == "__main__":
    main()
