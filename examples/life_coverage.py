"""Bias and coverage where follow-up goes on after an event, and the calibration of predictions on new subjects.

python examples/life_coverage.py --write docs/evidence/later-events.md
"""

import argparse
import warnings
from pathlib import Path

import life_histories as cohorts
import polars as pl
from simulations.pages import markdown, put_between_markers

import jmh_polars as jmh

CONTROL = jmh.Control(threads=1, progress=False, checks=False)
TERMS = ("age", "b[Intercept]", "omega[Intercept]")
ILLNESS = {"well->ill": (0.6, 0.015, 0.5), "well->death": (0.8, 0, 0.2), "ill->death": (0.4, 0, 0.7)}
ADMISSIONS = {"admission": (0.4, 0.01, 0.5), "death": (0.8, 0, 0.3)}
FRAILTY = [(None, "var(frailty[admission])", 0.6), ("death", "frailty[admission]", 0.7)]
STUDIES = {
    "States": (cohorts.illness, cohorts.STATES, ILLNESS, []),
    "Frailty": (cohorts.admissions, {"recurrent": "admission"}, ADMISSIONS, FRAILTY),
    "Between exams": (cohorts.illness_between_exams, cohorts.BETWEEN_EXAMS, ILLNESS, []),
}


def coverage(name: str, people: int, replicates: int) -> list[list[str]]:
    """Rows of the table. A fit that fails counts as an interval that misses."""
    generate, arguments, hazards, others = STUDIES[name]
    truth = [(cause, *pair) for cause, values in hazards.items() for pair in zip(TERMS, values, strict=True)] + others
    known = pl.DataFrame(truth, {"cause": pl.String, "term": pl.String, "truth": pl.Float64}, orient="row")
    model, tables = jmh.JointModel(**cohorts.MODEL, **arguments), []
    for seed in range(replicates):
        with warnings.catch_warnings(action="ignore", category=jmh.JMHWarning):
            if (fit := model.fit(*generate(people, seed), control=CONTROL)).converged:
                tables.append(known.join(fit.tidy(), on=["cause", "term"], nulls_equal=True, maintain_order="left"))
    summary = (
        pl.concat(tables)
        .group_by("cause", "term", "truth", maintain_order=True)
        .agg(
            mean=pl.col("estimate").mean(),
            sd=pl.col("estimate").std(),
            se=pl.col("std_error").mean(),
            covered=pl.col("truth").is_between("conf_low", "conf_high").sum() / replicates,
        )
    )
    print(f"{name}: {replicates - len(tables)} failed, mean coverage {summary['covered'].mean():.3f}", flush=True)
    return [
        [name, cause or "", f"`{term}`", *(f"{x:.3f}" for x in numbers), f"{100 * covered:.1f}"]
        for cause, term, *numbers, covered in summary.filter(pl.col("term").str.contains("omega|frailty")).rows()
    ]


def calibration(name: str, people: int) -> list[list[str]]:
    """Predicted and observed, from year 2 to year 5, in quarters of another cohort by their prediction."""
    generate, arguments, *_ = STUDIES[name]
    fit = jmh.JointModel(**cohorts.MODEL, **arguments).fit(*generate(people, 1), control=CONTROL)
    visits, subjects = generate(people, 2)
    subjects = subjects.filter(pl.col("stop").max().over("id") > 2)
    risk = fit.predict(visits.join(subjects, on="id", how="semi"), subjects, landmark=2, horizons=[5])
    table = jmh.calibration(risk, subjects, fit).group_by("cause", maintain_order=True).agg("predicted", "observed")
    return [
        [name, cause, *(f"{a:.3f} / {b:.3f}" for a, b in zip(predicted, observed, strict=True))]
        for cause, predicted, observed in table.rows()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=2_000)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--write", type=Path)
    given = parser.parse_args()
    rows = [row for name in STUDIES for row in coverage(name, given.people, given.replicates)]
    texts = {
        "coverage": markdown(["Model", "Cause", "Term", "Truth", "Mean", "SD", "Mean SE", "Coverage (%)"], rows, 3)
    }
    rows = [row for name in ("States", "Frailty") for row in calibration(name, 10 * given.people)]
    texts["calibration"] = markdown(["Model", "State or cause", "Lowest", "Second", "Third", "Highest"], rows, 2)
    for marker, text in texts.items():
        print(text)
        if given.write:
            put_between_markers(given.write, marker, text)


if __name__ == "__main__":
    main()
