"""One replicate of a study: draw a cohort and fit each model to it. Whatever happens is recorded."""

import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

import jmh_polars as jmh
from simulations.designs import FOLDS, HORIZONS, LANDMARK, Arm, Study

CONTROL = jmh.Control(threads=1, progress=False)
TERM = ["submodel", "cause", "term"]
_ESTIMATE = dict.fromkeys(TERM, pl.String) | dict.fromkeys(
    ("estimate", "std_error", "conf_low", "conf_high"), pl.Float64
)


class Replicate(NamedTuple):
    cohorts: pl.DataFrame  # for each size: visits a subject, and the share of each cause (0 is censored)
    results: pl.DataFrame
    seconds: float  # of CPU


def run(study: Study, seed: Sequence[int], repeats: int, number: int) -> Replicate:
    """The cohort depends on the seed, the number and its size alone, so any process draws the same."""
    started = time.process_time()
    sizes = dict.fromkeys(arm.subjects for arm in study.arms)
    cohorts = {n: jmh.simulate(n, study.scenario, seed=[*seed, number, n], **study.options) for n in sizes}
    if study.cross_validated:
        results = _cross_validate(study, *cohorts[study.arms[0].subjects], repeats, seed=[*seed, number])
    else:
        results = pl.concat(table for arm in study.arms for table in _fit_each_error(arm, *cohorts[arm.subjects]))
    described = pl.concat(_describe(*cohort) for cohort in cohorts.values())
    return Replicate(described, results.with_columns(replicate=number), time.process_time() - started)


def _describe(visits: pl.DataFrame, subjects: pl.DataFrame) -> pl.DataFrame:
    shares = {f"cause_{k}": (pl.col("cause") == k).mean() for k in range(3)}
    return subjects.select(visits=visits.height / subjects.height, **shares)


def _fit_each_error(arm: Arm, visits: pl.DataFrame, subjects: pl.DataFrame) -> list[pl.DataFrame]:
    """The second kind of error starts from the first fit. A fit that raises gives one row without a term."""
    tables, fit = [], None
    for se in arm.errors:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jmh.JMHWarning)
            try:
                fit = arm.model.fit(visits, subjects, se=se, control=CONTROL, start=fit)
            except jmh.JMHError:
                fit = None
        table = pl.DataFrame(schema=_ESTIMATE).clear(1) if fit is None else fit.tidy().select(*_ESTIMATE)
        facts = {"arm": arm.name, "se": se, "warned": bool(caught), **_ending(fit)}
        tables.append(table.with_columns(pl.lit(value).alias(name) for name, value in facts.items()))
    return tables


def _ending(fit: jmh.Fit | None) -> dict[str, Any]:
    if fit is None:
        return {"status": "failed", "iterations": 0}
    status = "ok" if fit.converged else "boundary" if fit.boundary else "not_converged"
    return {"status": status, "iterations": fit.history().height}


def _cross_validate(
    study: Study, visits: pl.DataFrame, subjects: pl.DataFrame, repeats: int, seed: Sequence[int]
) -> pl.DataFrame:
    models = {arm.name: arm.model for arm in study.arms}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.JMHWarning)  # the frame says the same, and the tables count it
        return jmh.cross_validate(
            models,
            visits,
            subjects,
            landmark=LANDMARK,
            horizons=HORIZONS,
            folds=FOLDS,
            repeats=repeats,
            seed=seed,
            control=CONTROL,
        )
