"""One small cohort, and its fits, for the tests of the tables for a paper."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl

import jmh_polars as jmh

QUIET = jmh.Control(progress=False, threads=1, checks=False)  # the errors are t on purpose
MODEL = jmh.JointModel("y ~ x + time + (1 | id)", "~ x + (1 | id)", "Surv(exit, cause) ~ x")
LATE = "Surv(entry, exit, cause) ~ x + strata(site)"


@cache
def tables(n=300):
    """Exits lie on a coarse grid, so that direct sums over the baselines' jumps are short."""
    rng = np.random.default_rng(5)
    x, b = rng.integers(0, 2, n) * 1.0, rng.normal(0, 8, n)
    omega = 0.03 * b + rng.normal(0, 0.8, n)
    rates = np.exp([-2 + 0.4 * x + 0.03 * b + 0.6 * omega, -2.3 - 0.3 * x + 0.2 * omega])
    times = np.array([rng.uniform(3, 5, n), *rng.exponential(1 / rates)])
    exit = np.ceil(times.min(axis=0) * 8) / 8
    subjects = pl.DataFrame({"id": [f"p{i}" for i in range(n)], "x": x, "exit": exit, "cause": times.argmin(axis=0)})
    subjects = subjects.with_columns(
        entry=np.floor(exit * rng.uniform(0, 0.5, n) * 8) / 8,
        site=rng.integers(0, 2, n),
        arm=rng.choice(["a", "b"], n),
        weight=rng.uniform(0.5, 2, n),
        family=np.arange(n) // 2,
    )
    who, visit = np.nonzero(np.arange(13) / 3 < exit[:, None])
    noise = 8 * np.exp(0.1 * x[who] + omega[who] / 2) * rng.standard_t(8, len(who))
    y = 130 + 3 * x[who] + visit / 3 + b[who] + noise
    return pl.DataFrame({"id": subjects["id"].gather(who), "time": visit / 3, "y": y}), subjects


@cache
def fit_of(weights=None, cluster=None, se=None, **changes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.ModelWarning)  # of slopes that are dropped
        return replace(MODEL, **changes).fit(*tables(), weights=weights, cluster=cluster, se=se, control=QUIET)


def estimates(fit):
    return {(row[0], row[1], row[2]): row[3] for row in fit.tidy().iter_rows()}


def numeric_error(fit, function):
    """The delta method on the public tables, for a function of `estimates`."""
    at, covariance = estimates(fit), fit.covariance()[:, 3:].to_numpy()
    gradient = np.array(
        [(function(at | {key: value + 1e-6}) - function(at | {key: value - 1e-6})) / 2e-6 for key, value in at.items()]
    )
    return np.sqrt(gradient @ np.nan_to_num(covariance) @ gradient)
