"""Small fits that several test modules share, each made once."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl

import jmh_polars as jmh

QUIET = jmh.Control(progress=False)
MODEL = jmh.JointModel("y ~ x1 + time + (1 | id)", "~ x1 + (1 | id)", "Surv(event_time, cause) ~ x1 + x3")
TIDY = {"submodel": pl.String, "cause": pl.String, "term": pl.String} | dict.fromkeys(
    ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"], pl.Float64
)


@cache
def tables():
    """Ids are text that could not be in a file by chance."""
    visits, subjects = jmh.simulate(240, "linear", seed=3)
    visits = visits.filter(pl.col("time") % 0.5 == 0)
    rng = np.random.default_rng(0)
    subjects = subjects.with_columns(
        arm=pl.Series(rng.choice(["a", "b", "c"], len(subjects))),
        site=pl.format("clinic-{}", pl.col("id") % 40),
        weight=rng.uniform(0.5, 2, len(subjects)),
    )
    id = pl.format("patient-{}", pl.col("id")).alias("id")
    return visits.with_columns(id, pl.col("y") - 2 * pl.col("x2") - pl.col("x3")), subjects.with_columns(id)


@cache
def fit_of(se=None, weights=None, cluster=None, control=QUIET, **changes):
    """MODEL with some arguments changed. What such small fits warn of is tested with the estimation."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.JMHWarning)
        return replace(MODEL, **changes).fit(*tables(), se=se, weights=weights, cluster=cluster, control=control)


def with_solution(fit, **changes):
    return replace(fit, fitted=replace(fit.fitted, solution=replace(fit.solution, **changes)))
