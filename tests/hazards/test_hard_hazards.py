"""Hazards that are identified, but awkward for the arithmetic, reach their maximum from a cold start."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hazard_cohort import DATA, HAZARD, QUIET, entered, fit_of, model, tables
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.likelihood.likelihood import Likelihood

EXACT = replace(QUIET, exact=True)


def assert_agree(found, expected, tolerance=0.02):
    found, expected = (fit.tidy().filter(pl.col("submodel") != "baseline") for fit in (found, expected))
    assert ((found["estimate"] - expected["estimate"]) / expected["std_error"]).abs().max() < tolerance
    assert found["std_error"].to_numpy() == pytest.approx(expected["std_error"].to_numpy(), rel=0.01)


@pytest.mark.parametrize("baseline", ["weibull", "spline"])
def test_a_calendar_year_in_the_hazard_is_the_centred_year(baseline):
    joint = model(HAZARD, baseline=baseline)
    raw = joint.fit(DATA[0], DATA[1].with_columns(pl.col("x") + 2008), control=QUIET)
    assert_agree(raw, joint.fit(*DATA, control=QUIET))


def from_origin(origin, rho):
    visits, subjects = tables(400, seed=2, rho=rho)
    return visits.with_columns(pl.col("t") + origin), subjects.with_columns(pl.col("exit") + origin, entry=origin)


@pytest.mark.slow
@pytest.mark.parametrize("origin", [60, 2005])
def test_a_hazard_that_falls_too_fast_for_a_weibull_is_named(origin):
    joint = model("Surv(entry, exit, cause == 1) ~ x", "none", baseline="weibull")
    with pytest.warns(jmh.ConvergenceWarning, match="rho is going to zero"):
        joint.fit(*from_origin(origin, rho=0.6), control=QUIET)


def test_a_spline_on_the_scale_of_the_calendar_is_that_on_any_other():
    joint = model("Surv(entry, exit, cause == 1) ~ x + smoker", baseline="spline", mean="y ~ 1 + (1 | id)")
    assert_agree(*(joint.fit(*from_origin(origin, rho=1.4), control=QUIET) for origin in (2005, 0)))


@pytest.mark.parametrize("rho", [1.1, 1.4])
def test_a_weibull_far_from_time_zero_is_a_gompertz(rho):
    """So it no longer matters how far."""
    joint = model("Surv(entry, exit, cause == 1) ~ x + smoker", baseline="weibull", mean="y ~ 1 + (1 | id)")
    assert_agree(*(joint.fit(*from_origin(origin, rho), control=QUIET) for origin in (2005, 1000)), tolerance=0.1)


def test_the_passes_of_a_smooth_baseline_do_not_grow_with_the_strata(monkeypatch):
    evaluate, passes = Likelihood.evaluate, []
    monkeypatch.setattr(Likelihood, "evaluate", lambda *a, **k: passes.append(1) or evaluate(*a, **k))
    joint = model("Surv(exit, cause > 0) ~ x + strata(site)", baseline="weibull")
    joint.fit(DATA[0], DATA[1].with_columns(site=pl.col("id") % 30), control=QUIET)
    assert len(passes) < 60  # the baselines have that many coefficients


TERMS = ["log(t)", "sqrt(t)", "log(t + 0.001)", "I(t^-0.2)"]


@pytest.mark.parametrize("term", with_slow(TERMS, *TERMS[1:]))
def test_an_effect_that_is_steep_at_time_zero_has_the_estimates_of_exact_sums(term):
    joint, early = model(f"{HAZARD} + smoker:{term}"), tables(700, seed=3, rho=0.4)
    fit = joint.fit(*early, control=QUIET)
    assert_agree(fit, joint.fit(*early, start=fit, control=EXACT))
    assert 0 < fit.solution.time_pieces <= 4


def test_exact_sums_under_a_smooth_baseline_whose_steps_all_but_coincide():
    rounded = entered(DATA[0], DATA[1].with_columns((pl.col("exit") * 2).ceil() / 2))
    joint = model("Surv(entry, exit, cause) ~ x + smoker", "value", baseline="weibull")
    fit = joint.fit(*rounded, control=QUIET)
    assert_agree(joint.fit(*rounded, start=fit, control=EXACT), fit)


@pytest.mark.parametrize(("landmark", "horizon"), [(2.99, 3), (2, 3.99), (2.5, 5)])
def test_a_risk_that_begins_or_ends_inside_a_grouped_interval_is_warned_of(landmark, horizon):
    fit, someone = fit_of("grouped"), DATA[1].head(1)
    with pytest.warns(jmh.ModelWarning, match="between two of the fit's event times.* such as 1, 2, 3"):
        fit.predict(None, someone, landmark=landmark, horizons=horizon)
    assert np.all(fit.predict(None, someone, landmark=0, horizons=[3, 5])["risk"].to_numpy() > 0)
