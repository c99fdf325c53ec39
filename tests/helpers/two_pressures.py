"""A cohort with two biomarkers, in which some subjects lack one, and its posteriors by sums over a grid."""

import functools
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from scipy import stats

import jmh_polars as jmh

CONTROL = jmh.Control(threads=1, checks=False)
MEANS = ("sbp ~ x + time + (1 | id)", "dbp ~ time + (1 | id)")
MODEL = jmh.JointModel(MEANS, "~ 1 + (1 | id)", "Surv(event_time, cause) ~ x")
NO_SBP, NO_DBP = 3, 7  # and every 20th subject after them


@functools.cache
def tables():
    records = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "health_records.py"))
    visits, subjects = records["two_markers"](500, 2)
    lot = pl.col("id") % 20
    visits = visits.with_columns(pl.when(lot != NO_SBP).then("sbp"), pl.when(lot != NO_DBP).then("dbp"))
    visits = visits.filter(pl.any_horizontal(pl.col("sbp", "dbp").is_not_null()))
    return visits, subjects.with_columns(group=pl.col("id") % 2)


@functools.cache
def fit_of(**changes):
    return replace(MODEL, **changes).fit(*tables(), control=CONTROL)


def estimates(fit, submodel, cause=None):
    rows = fit.tidy().filter(pl.col("cause").eq_missing(cause), submodel=submodel)
    return dict(rows.select("term", "estimate").rows())


def grid(sigma, points):
    """Nodes and weights of a normal law."""
    x, w = np.polynomial.hermite_e.hermegauss(points)
    index = np.indices((points,) * len(sigma)).reshape(len(sigma), -1).T
    return x[index] @ np.linalg.cholesky(sigma).T, (w / w.sum())[index].prod(axis=1)


def incidence(fit, x, theta, start, end):
    """Under MODEL, at each row of theta: the chance of no event by `start`, and then (causes, rows) risks to `end`."""
    jumps = fit.baseline_hazard().pivot("cause", index="time", values="hazard").fill_null(0).sort("time")
    time, mass = jumps["time"].to_numpy(), jumps.select("1", "2").to_numpy()
    coefficients = fit.solution.parameters.hazard
    rate = np.exp(coefficients[:, :1] * x + coefficients[:, 1:] @ theta.T)
    risk, alive = np.zeros(rate.shape), 1.0
    for step in mass[(time > start) & (time <= end)]:
        total = step @ rate
        risk += alive * -np.expm1(-total) * step[:, None] * rate / total
        alive = alive * np.exp(-total)
    return np.exp(-mass[time <= start].sum(axis=0) @ rate), risk


def moments(fit, x, theta, time):
    """Under MODEL, (rows, biomarkers) means and SDs of the readings."""
    beta, tau = fit.solution.parameters.beta, fit.solution.parameters.tau
    mean = theta[:, :2] + [beta[0] + beta[1] * x + beta[2] * time, beta[3] + beta[4] * time]
    return mean, np.exp((tau + theta[:, 2:]) / 2)


def density(fit, x, theta, visits):
    """Under MODEL, of a subject's readings at each row of theta."""
    r, total = estimates(fit, "residual")["cor(sbp, dbp)"], 1.0
    for time, *values in visits.select("time", "sbp", "dbp").rows():
        (mean, sd), y = moments(fit, x, theta, time), np.array(values, dtype=float)
        read = ~np.isnan(y)
        law = stats.multivariate_normal(cov=np.array([[1, r], [r, 1]])[np.ix_(read, read)])
        total = total * law.pdf(((y - mean) / sd)[:, read]) / sd[:, read].prod(axis=1)
    return total
