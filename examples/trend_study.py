"""How often the tests of proportional hazards reject a true model, and how often a fading association is flagged.

python examples/trend_study.py [share of the cohorts]

It prints the figures of docs/evidence/departures.md, in about three minutes on one core.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from health_records import MODEL, Tables, cohort

import jmh_polars as jmh

CONTROL = jmh.Control(threads=1, progress=False, tolerance=0.03, quadrature_tolerance=0.1)


class Design(NamedTuple):
    cohorts: int
    draw: Callable[[int], Tables]
    model: dict[str, str] | None = None
    weights: str | None = None


def entering_late(seed: int) -> Tables:
    visits, subjects = cohort(1_000, seed, rate=0.06)
    subjects = subjects.with_columns(entry=pl.col("id") % 4 * 0.6).filter(pl.col("exit") > pl.col("entry"))
    return visits.join(subjects, on="id").filter(pl.col("years") >= pl.col("entry")).select(visits.columns), subjects


def weighted(seed: int) -> Tables:
    (visits, subjects), rng = cohort(1_000, seed), np.random.default_rng(seed)
    return visits, subjects.with_columns(rare=1.0 * (rng.random(1_000) < 0.04), w=rng.gamma(2, 50, 1_000))


DESIGNS = {
    "500": Design(300, lambda seed: cohort(500, seed)),
    "2,000": Design(200, lambda seed: cohort(2_000, 5_000 + seed)),
    "10,000": Design(50, lambda seed: cohort(10_000, 2_000 + seed)),
    "strong": Design(200, lambda seed: cohort(1_000, seed, rate=0.15, alpha=1.2)),
    "delayed entry": Design(150, entering_late, {"hazard": "Surv(entry, exit, cause) ~ age"}),
    "weights": Design(150, weighted, {"hazard": "Surv(exit, cause) ~ age + rare"}, "w"),
    "value": Design(100, lambda seed: cohort(500, seed, rate=0.05), {"association": "value"}),
    "0.8 fades, 10,000": Design(30, lambda seed: cohort(10_000, seed, fades_at=3, alpha=0.8)),
    "0.4 fades, 10,000": Design(40, lambda seed: cohort(10_000, seed, fades_at=3)),
    "0.4 fades, 50,000": Design(15, lambda seed: cohort(50_000, seed, fades_at=3)),
    "0.4 fades, 100,000": Design(8, lambda seed: cohort(100_000, seed, fades_at=3)),
}


def study(design: Design, cohorts: int) -> dict[str, Any]:
    """The number flagged, and by term the share of tests with p < 0.05 over both causes."""
    model, flagged, tables = jmh.JointModel(**MODEL | (design.model or {})), 0, []
    for seed in range(cohorts):
        fit = model.fit(*design.draw(seed), se="none", control=CONTROL, weights=design.weights)
        flagged += fit.checks().filter(check="proportional_hazards")["flagged"].item()
        if fit.converged or fit.boundary:
            tables.append(fit.proportional_hazards())
    rejected = pl.concat(tables).group_by("term", maintain_order=True).agg((pl.col("p_value") < 0.05).mean().round(3))
    return {"cohorts": cohorts, "flagged": flagged} | dict(rejected.rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", jmh.JMHWarning)  # the flags are counted instead
    share = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
    for name, design in DESIGNS.items():
        if count := round(share * design.cohorts):
            print(name, study(design, count))
