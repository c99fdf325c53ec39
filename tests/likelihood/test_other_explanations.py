"""A skewed level and a variance within visits, against the dense model."""

import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from likelihood_trials import ASSOCIATIONS, SHAPES, spread_out
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.likelihood.quadrature import Accuracy

SHARED, VALUE, SD = (replace(ASSOCIATIONS[name], n_b=1) for name in ("shared", "value", "current_sd"))
SHARED = replace(SHARED, terms=("b[Intercept]", "omega[Intercept]"))
SERIAL, T = (("serial", 0.4), ("same_time", 0.2), ("range", 1.0)), (("df", 6.0),)
SKEWED = {
    "shared": SHARED,
    "a random slope": ASSOCIATIONS["value"],
    "no omega": SHAPES["no omega"],
    "no association": replace(ASSOCIATIONS["none"], n_b=1),
    "nonlinear": SD,
    "variance slopes": replace(VALUE, n_omega=2),
    "entry and strata": replace(SHARED, entry=True, strata=True),
    "serial": replace(SHARED, residuals=SERIAL),
    "t": replace(SHARED, residuals=T),
}
KAPPA, CURRENT = (*SHARED.terms, "kappa[Intercept]"), (*VALUE.terms, "within_visit_log_variance")
WITHIN = {
    "shared": replace(SHARED, n_kappa=1, terms=KAPPA),
    "value": replace(VALUE, n_kappa=1, terms=CURRENT),
    "no kappa": replace(SHARED, n_kappa=0),
    "slopes in kappa": replace(VALUE, n_omega=0, n_kappa=2, terms=CURRENT),
    "entry and strata": replace(SHARED, n_kappa=1, terms=KAPPA, entry=True, strata=True),
    "skewed": replace(SHARED, n_kappa=1, terms=KAPPA, level="skewed"),
    "t": replace(SHARED, n_kappa=1, terms=KAPPA, residuals=T),
}


@pytest.mark.parametrize("name", with_slow(SKEWED, "variance slopes", "no omega", "no association"))
def test_a_skewed_level(name):
    trial = spread_out(replace(SKEWED[name], level="skewed"), 12, 2)
    trial.check_sums(27)
    trial.check_gradient()


@pytest.mark.parametrize("name", with_slow(WITHIN, "slopes in kappa", "entry and strata", "t"))
def test_a_variance_within_visits(name):
    trial = spread_out(WITHIN[name], 12, 2)
    trial.check_sums(19)
    trial.check_gradient()


@pytest.mark.parametrize("level", ["normal", "skewed"])
def test_held_nodes_serve_on_both_sides_of_a_correlation_of_zero(level):
    """A QR decomposition changes its signs there."""
    trial = spread_out(replace(SHARED, level=level), 12, 2)
    likelihood, position, step = trial.likelihood, trial.point.position.copy(), np.zeros(len(trial.point.position))
    position[likelihood.layout.sigma[1]], step[likelihood.layout.sigma[1]] = 0, 1e-9
    above = likelihood.evaluate(position + step, accuracy=Accuracy(2))
    below = likelihood.evaluate(position - step, above, hold=True, accuracy=Accuracy(2))
    assert below.gradient == pytest.approx(above.gradient, abs=1e-6)


@pytest.mark.slow
def test_the_current_value_gains_the_variance_within_visits():
    visits, subjects = jmh.simulate(300, "linear", seed=1)
    twice = pl.concat([visits, visits])
    twice = twice.with_columns(pl.col("y") + np.random.default_rng(0).normal(size=len(twice)))
    model = jmh.JointModel(
        "y ~ time + (1 | id)", "~ 1", "Surv(event_time, cause) ~ 1", association="value", within_visit="~ (1 | id)"
    )
    with warnings.catch_warnings(action="ignore", category=jmh.JMHWarning):
        fit = model.fit(twice, subjects, se="none", control=jmh.Control(threads=1, checks=False, max_iterations=2))
    assert "within_visit_log_variance" in fit.tidy()["term"]
