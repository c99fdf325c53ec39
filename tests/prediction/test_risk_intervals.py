"""Standard errors of risks against Breslow's algebra, differences in every jump, and repeated sampling."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from made_up_fit import MODELS, Case

import jmh_polars as jmh
from jmh_polars.errors import ModelError
from jmh_polars.estimation.solution import BaselineError


def with_solution(fit, **changes):
    return replace(fit, fitted=replace(fit.fitted, solution=replace(fit.solution, **changes)))


def test_without_covariates_the_error_is_that_of_nelson_and_aalen():
    visits, subjects = jmh.simulate(600, seed=4)
    subjects = subjects.with_columns(cause=pl.col("cause") > 0)
    fit = jmh.JointModel("y ~ time + (1 | id)", hazard="Surv(event_time, cause) ~ 1", association="none")
    row = (
        fit.fit(visits, subjects)
        .predict(visits, subjects[0], landmark=1, horizons=4, intervals=True)
        .row(0, named=True)
    )
    exits = subjects["event_time"].to_numpy()
    at_risk = np.array([(exits >= time).sum() for time in exits[subjects["cause"]] if 1 < time <= 4])
    survival = np.exp(-(1 / at_risk).sum())
    assert row["risk"] == pytest.approx(1 - survival, rel=1e-4)
    assert row["std_error"] == pytest.approx(survival * np.sqrt((1 / at_risk**2).sum()), rel=5e-3)


@pytest.mark.parametrize("name", ["shared, strata, start-stop", "value"])
def test_the_jumps_own_errors_equal_differences_in_each(name):
    case = Case(MODELS[name], count=25, total=4)
    size, log_jump = case.fit.solution.layout.size, case.fit.solution.log_jump
    own, count = np.random.default_rng(0).uniform(0.5, 1, len(log_jump)), len(log_jump)
    error = BaselineError(np.arange(count), np.zeros((count, size)), np.zeros((count, 0)), own)
    subjects = case.subjects.filter(pl.col("id").is_in(case.visited_by(1.0)[:6]))

    def predict(fit, **options):
        return fit.predict(case.visits, subjects, landmark=1.0, horizons=[1.5, 4.0], **options)

    table = predict(with_solution(case.fit, covariance=np.zeros((size, size)), baseline_error=error), intervals=True)
    moved = [predict(with_solution(case.fit, log_jump=log_jump + step))["risk"] for step in 1e-2 * np.diag(own)]
    slopes = (np.array(moved) - table["risk"].to_numpy()) / 1e-2
    assert table["std_error"].to_numpy() == pytest.approx(np.linalg.norm(slopes, axis=0), rel=0.015)


@pytest.mark.slow
def test_errors_match_the_spread_over_repeated_cohorts():
    model, (visits, subjects) = jmh.JointModel(**jmh.true_model()), jmh.simulate(8, seed=0)
    cohorts = [jmh.simulate(500, seed=seed) for seed in range(1, 61)]
    first = model.fit(*cohorts[0])
    request = {"landmark": 1.5, "horizons": [2.5, 5]}
    quick = {"se": "none", "start": first, "control": jmh.Control(checks=False)}
    risks = [model.fit(*cohort, **quick).predict(visits, subjects, **request) for cohort in cohorts]
    errors = [model.fit(*cohort).predict(visits, subjects, intervals=True, **request) for cohort in cohorts[:6]]
    spread = np.std([table["risk"] for table in risks], axis=0, ddof=1)
    ratio = np.sqrt(np.mean([table["std_error"] ** 2 for table in errors], axis=0)) / spread
    assert np.mean(ratio) == pytest.approx(1, abs=0.15)  # an SD from 60 cohorts has an error of 9%
    assert 0.65 < ratio.min() < ratio.max() < 1.4


def test_limits_are_repeatable_nested_and_in_range():
    visits, subjects = jmh.simulate(300, seed=5)
    fit = jmh.JointModel(**jmh.true_model(), association="value").fit(visits, subjects)
    request = {"landmark": 2, "window": [0, 0.5, 4], "intervals": True}
    wide, narrow = (fit.predict(visits, subjects.head(20), level=level, **request) for level in (0.99, 0.8))
    ordered = np.array([wide["conf_low"], narrow["conf_low"], wide["risk"], narrow["conf_high"], wide["conf_high"]])
    assert (np.diff(ordered, axis=0, prepend=0, append=1) >= 0).all()
    assert wide.filter(horizon=2).select("risk", "std_error", "conf_low", "conf_high").unique().rows() == [(0,) * 4]
    alone = fit.predict(visits, subjects[3], level=0.99, **request)
    assert alone["conf_high"].to_numpy() == pytest.approx(wide.filter(id=4)["conf_high"].to_numpy(), abs=1e-10)
    assert wide["risk"].equals(fit.predict(visits, subjects.head(20), landmark=2, window=[0, 0.5, 4])["risk"])


def test_a_fit_without_errors_has_no_intervals():
    visits, subjects = jmh.simulate(300, seed=5)
    fit = jmh.JointModel(**jmh.true_model()).fit(visits, subjects, se="none")
    with pytest.raises(ModelError, match="se='none'"):
        fit.predict(visits, subjects, landmark=2, window=1, intervals=True)


@pytest.mark.parametrize("hazard", ["x1 + x3", "x1 + x3 + strata(I(x2 > 0))"])
def test_copies_of_a_subject_in_one_cluster_do_not_narrow_the_intervals(hazard):
    visits, subjects = jmh.simulate(800, seed=2)
    model = replace(jmh.JointModel(**jmh.true_model()), hazard=f"Surv(event_time, cause) ~ {hazard}")
    copies = [
        pl.concat(table.with_columns(id=pl.col("id") + 1000 * copy, person="id") for copy in range(4))
        for table in (visits, subjects)
    ]
    fits = model.fit(visits, subjects), model.fit(*copies, cluster="person")
    single, copied = (
        fit.predict(visits, subjects.head(6), landmark=0.5, horizons=6, intervals=True)["std_error"] for fit in fits
    )
    assert copied.to_numpy() == pytest.approx(single.to_numpy(), rel=0.12)


@pytest.mark.slow
def test_errors_under_case_cohort_weights_match_the_spread_over_repeated_cohorts():
    model = jmh.JointModel("y ~ 1 + (1 | id)", hazard="Surv(exit, cause) ~ z")

    def risk_and_error(seed):
        rng = np.random.default_rng(seed)
        b, z = rng.normal(size=(2, 1500))
        time = rng.exponential(size=1500) / (0.05 * np.exp(0.5 * b + 0.4 * z))
        columns = {"exit": np.minimum(time, 5), "cause": time < 5, "z": z, "w": np.where(time < 5, 1, 10), "b": b}
        subjects = pl.DataFrame(columns).with_row_index("id").filter(rng.random(1500) < 1 / columns["w"])
        visits = pl.concat([subjects.select("id", time=0.0, y="b")] * 4)
        fit = model.fit(visits.with_columns(pl.col("y") + rng.normal(size=len(visits))), subjects, weights="w")
        new = pl.DataFrame({"id": [1], "z": [0.0]})
        return fit.predict(None, new, landmark=0, horizons=4.9, intervals=True).select("risk", "std_error").row(0)

    risks, errors = np.transpose([risk_and_error(seed) for seed in range(100)])
    assert errors.mean() == pytest.approx(risks.std(ddof=1), rel=0.15)  # an SD from 100 cohorts has an error of 7%


def test_a_landmark_before_the_first_entry_warns():
    visits, subjects = jmh.simulate(300, seed=5)
    visits, subjects = visits.with_columns(pl.col("time") + 50), subjects.with_columns(pl.col("event_time") + 50)
    model = replace(jmh.JointModel(**jmh.true_model()), hazard="Surv(entry, event_time, cause) ~ x1")
    fit = model.fit(visits, subjects.with_columns(entry=50.0))
    with pytest.warns(jmh.ModelWarning, match=r"begins at 50, after the landmark of 1 subject \(id 2\)"):
        fit.predict(visits.filter(pl.col("id") != 2), subjects.head(3), landmark="last_visit", window=0.1)
