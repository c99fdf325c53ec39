"""Profile and robust errors, against the whole Hessian in the parameters and every jump."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.cohort import prepare
from jmh_polars.estimation.plan import Plan
from jmh_polars.inference.standard_errors import information
from jmh_polars.inference.standard_errors.differences import by_differences
from jmh_polars.likelihood.quadrature import Accuracy
from jmh_polars.likelihood.shard import Shard

VISITS, SUBJECTS = jmh.simulate(500, "strong", seed=4)
SUBJECTS = SUBJECTS.with_columns(event_time=(pl.col("event_time") * 2).ceil() / 2, site=pl.col("id") % 2).with_columns(
    entry=(pl.col("id") % 3 == 0) * (pl.col("event_time") / 3)
)
MODEL = jmh.JointModel("y ~ x1 + x2 + x3 + time + (1 | id)", "~ x3 + (1 | id)", "Surv(event_time, cause) ~ x1 + x3")
pytestmark = pytest.mark.filterwarnings("ignore:.*the checks flag ties")  # few jumps keep the whole Hessian small


def inverse_hessian(fit):
    """The covariance of the parameters, then of the log jumps, by central differences of the gradient."""
    solution, features, cohort = fit.solution, fit.fitted.features, prepare(fit.model.spec, VISITS, SUBJECTS).cohort
    likelihood, _ = Plan.of(Shard(cohort, features, solution.layout, 1), features, exact=True).likelihood()
    likelihood.retune(centre=solution.centre, accuracy=Accuracy(4.5))
    vector = likelihood.coordinates.vector(solution.parameters)
    point = likelihood.evaluate(np.concatenate([vector, solution.log_jump]))

    def gradient(step):
        return likelihood.evaluate(point.position + step, point, hold=True).gradient

    jacobian = np.eye(len(point.position))
    hessian = np.array([(gradient(-step) - gradient(step)) / 2e-4 for step in 1e-4 * jacobian])
    jacobian[: len(vector), : len(vector)] = likelihood.coordinates.jacobian(vector)
    return jacobian @ np.linalg.inv(hessian) @ jacobian.T


@pytest.mark.parametrize(
    "change",
    [{}, {"association": "value"}, {"hazard": "Surv(entry, event_time, cause) ~ x1 + x3 + strata(site)"}],
    ids=["shared", "value", "entry and strata"],
)
def test_profile_errors_invert_the_whole_hessian(change):
    fit = replace(MODEL, **change).fit(VISITS, SUBJECTS)
    solution, whole = fit.solution, inverse_hessian(fit)
    size, error = solution.layout.size, np.sqrt(np.diag(solution.covariance))
    assert np.abs((whole[:size, :size] - solution.covariance) / np.outer(error, error)).max() < 0.01

    shares = np.exp(solution.log_jump) * (solution.jumps.cause == 0) * (solution.jumps.time < 5)
    baseline = solution.baseline_error
    by_run = np.bincount(baseline.run, shares)
    slope = by_run @ baseline.slope
    variance = slope @ solution.covariance @ slope + np.sum((by_run @ baseline.common) ** 2)
    assert variance + np.sum((by_run * baseline.own) ** 2) == pytest.approx(shares @ whole[size:, size:] @ shares, 0.04)


@pytest.mark.slow
def test_robust_errors_are_the_spread_of_each_clusters_influence():
    subjects, tight = SUBJECTS.with_columns(group=pl.col("id") % 30), jmh.Control(tolerance=1e-6)
    fit = MODEL.fit(VISITS, subjects, cluster="group", control=tight)

    def influence(group):
        nudged = subjects.with_columns(w=1 + 0.01 * (pl.col("group") == group))
        other = MODEL.fit(VISITS, nudged, weights="w", se="none", start=fit, control=tight)
        return (other.tidy()["estimate"] - fit.tidy()["estimate"]) / 0.01

    errors = np.linalg.norm([influence(group) for group in range(30)], axis=0)
    assert fit.tidy()["std_error"].to_numpy() == pytest.approx(errors, rel=0.02)


@pytest.mark.parametrize(
    "hazard", [None, "Surv(event_time, cause) ~ x1 + strata(set)"], ids=["no hazard", "more strata than blocks"]
)
@pytest.mark.filterwarnings("ignore::jmh_polars.ModelWarning")  # strata of a dozen may end early, or lack a cause
def test_robust_errors_under_a_true_model_are_near_the_models(hazard):
    model = replace(MODEL, hazard=hazard, association="none")
    robust, plain = (model.fit(VISITS, SUBJECTS.with_columns(set=pl.col("id") % 45), se=se) for se in ("robust", None))
    assert robust.tidy()["std_error"].to_numpy() == pytest.approx(plain.tidy()["std_error"].to_numpy(), rel=0.3)
    if hazard:
        new = pl.DataFrame({"id": range(45), "set": range(45), "x1": 0})
        errors = [
            fit.predict(None, new, landmark=0, horizons=4, intervals=True)["std_error"] for fit in (robust, plain)
        ]
        assert errors[0].mean() == pytest.approx(errors[1].mean(), rel=0.15)


@pytest.mark.slow
def test_the_errors_of_weak_associations_are_those_of_a_dense_rule(monkeypatch):
    model, cohort = jmh.JointModel(**jmh.true_model("spline")), jmh.simulate(3_000, "spline", seed=3)
    fit = model.fit(*cohort)
    monkeypatch.setattr(Accuracy, "for_curvature", lambda *_: (Accuracy(6, 2),) * 2)
    dense = model.fit(*cohort, start=fit)
    assert fit.tidy()["std_error"].to_numpy() == pytest.approx(dense.tidy()["std_error"].to_numpy(), rel=0.007)


LAW = {"serial": 0.4, "same_time": 0.2, "range": 0.6, "df": 6}
WIDER = {
    "slopes in both parts": {"mean": "y ~ x1 + time + (time | id)", "variance": "~ x3 + time + (time | id)"},
    "a spline, and a covariate by time": {
        "mean": "y ~ x1 * time + x2 + x3 + I(time^2) + (1 | id)",
        "association": "value",
    },
    "a slope association": {"mean": "y ~ x1 * time + x2 + x3 + (1 | id)", "association": "slope"},
    "entry and strata": {"hazard": "Surv(entry, event_time, cause) ~ x1 + x3 + strata(site)", "association": "latent"},
    "no association": {"association": "none"},
    "no hazard": {"hazard": None},
    "correlated": {"correlation": ["serial", "same_time"], "variance": "~ x3 + time + (1 | id)"},
    "correlated t": {"correlation": ["serial", "same_time"], "family": "t", "variance": "~ time + (1 | id)"},
    "t": {"family": "t", "association": "value"},
}


@pytest.mark.filterwarnings("ignore::jmh_polars.JMHWarning")
@pytest.mark.parametrize("name", with_slow(WIDER, *list(WIDER)[:4], "t"))
def test_the_hessian_of_one_pass_equals_differences_of_the_gradient(name, monkeypatch):
    visits, subjects = jmh.simulate(400, seed=5, residuals=LAW)
    subjects = subjects.with_columns(
        site=pl.col("id") % 2, entry=(pl.col("id") % 3 == 0) * pl.col("event_time") / 3, w=1 + pl.col("id") % 3
    )
    model, options = replace(MODEL, **WIDER[name]), {"se": "profile", "weights": "w"}
    monkeypatch.setattr(information, "_passes_for_hessian", lambda _: 0)
    quick = model.fit(visits, subjects, **options).solution.covariance
    monkeypatch.setattr(information, "profile", by_differences)
    monkeypatch.setattr(Accuracy, "for_curvature", lambda *_: (Accuracy(5.5, 1),) * 2)
    slow = model.fit(visits, subjects, **options).solution.covariance
    errors = np.sqrt(np.diag(slow))
    assert np.abs((quick - slow) / np.outer(errors, errors)).max() < 0.01
