"""Each option's standard errors, against the inverse of the Hessian in every parameter and every jump at once."""

from dataclasses import replace

import hazard_cohort
import numpy as np
import polars as pl
import pytest
import two_pressures
from hazard_cohort import BY_CAUSE, HAZARD, model
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.likelihood.quadrature import Accuracy

CONTROL = replace(hazard_cohort.SHARP, exact=True)
LATE, YEARS = "Surv(entry, exit, cause) ~ x + smoker", "Surv(year, cause) ~ x + smoker"
MODELS = {
    "weibull": model(HAZARD, baseline="weibull"),
    "weibull, value, entry": model(LATE, "value", baseline="weibull"),
    "spline": model(HAZARD, baseline="spline"),
    "spline by cause": model(BY_CAUSE, {1: "value", 2: "latent"}, baseline="spline"),
    "grouped": model(YEARS, ties="grouped"),
    "grouped, value": model(YEARS, "value", ties="grouped"),
    "by cause": model(BY_CAUSE, {1: "shared", 2: "none"}),
    "by cause, value": model(BY_CAUSE, {1: "shared", 2: "value"}),
    "by cause, grouped": model({1: YEARS, 2: "Surv(year, cause) ~ x"}, {1: "shared", 2: "none"}, ties="grouped"),
    "in time": hazard_cohort.MODELS["in time"],
    "correlated biomarkers": replace(two_pressures.MODEL, variance=["~ 1 + (1 | id)", "~ 1"]),
    "biomarkers by cause": replace(
        two_pressures.MODEL, variance=["~ 1 + (1 | id)", "~ 1"], association={1: "shared", 2: "none"}
    ),
    "two variabilities": two_pressures.MODEL,
    "skewed": model(HAZARD, level="skewed"),
    "curved": model(HAZARD, "curved(shared)"),
    "within visits": model(HAZARD, within_visit="~ 1 + (1 | id)"),
    "within visits, value": model(HAZARD, "value", within_visit="~ t + (1 | id)"),
}
SLOW = (
    "within visits, value",
    "curved",
    "two variabilities",
    "spline by cause",
    "weibull, value, entry",
    "by cause, value",
    "in time",
)


def tables_of(joint):
    """Exits are rounded, since few jumps keep the whole Hessian small."""
    if not isinstance(joint.mean, str):
        visits, subjects = two_pressures.tables()
        return visits, subjects.with_columns(pl.col("event_time").ceil())
    visits, subjects = hazard_cohort.DATA
    if joint.level == "skewed":
        visits = visits.with_columns(pl.col("y") + np.random.default_rng(0).gamma(1, size=len(subjects))[visits["id"]])
    if joint.within_visit:
        rng, visits = np.random.default_rng(0), pl.concat([visits, visits])
        sd = 0.6 * np.exp(0.4 * rng.normal(size=len(subjects)))
        visits = visits.with_columns(pl.col("y") + rng.normal(0, sd[visits["id"]]))
    tables = visits, subjects.with_columns((pl.col("exit") * 2).ceil() / 2)
    return hazard_cohort.entered(*tables) if joint.hazard == LATE else tables


def inverse_hessian(likelihood, position):
    """By central differences of the gradient under a dense rule, and then on the scale of `tidy`."""
    likelihood.retune(accuracy=Accuracy(8 if likelihood.layout.skewed else 4.5))
    point, size = likelihood.evaluate(position), likelihood.size
    estimated = likelihood.layout.estimated
    free = np.append(estimated, np.ones(len(position) - size, bool))

    def gradient(step):
        return likelihood.evaluate(position + step, point, hold=True).gradient[free]

    hessian = np.array([(gradient(-step) - gradient(step)) / 2e-4 for step in 1e-4 * np.eye(len(position))[free]])
    jacobian = likelihood.coordinates.jacobian(position[:size])[np.ix_(estimated, estimated)]
    return jacobian @ np.linalg.inv(hessian)[: len(jacobian), : len(jacobian)] @ jacobian.T


@pytest.mark.parametrize("name", with_slow(MODELS, *SLOW))
def test_standard_errors_invert_the_whole_hessian(name, monkeypatch):
    with_errors, wholes = jmh.model.with_errors, []

    def and_the_whole(maximum, *arguments):
        found = with_errors(maximum, *arguments)
        wholes.append(inverse_hessian(maximum.ascent.likelihood, maximum.ascent.point.position))
        return found

    monkeypatch.setattr(jmh.model, "with_errors", and_the_whole)
    fit = MODELS[name].fit(*tables_of(MODELS[name]), control=CONTROL)
    (whole,), errors = wholes, fit.tidy()["std_error"].to_numpy()
    covariance = fit.covariance().select(pl.col(pl.Float64)).to_numpy()
    assert "association" in fit.tidy()["submodel"]
    assert errors == pytest.approx(np.sqrt(np.diag(whole)), rel=0.005)
    assert np.abs((covariance - whole) / np.outer(errors, errors)).max() < 0.01
