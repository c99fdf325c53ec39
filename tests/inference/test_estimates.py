"""Each table's schema, and its errors against finite differences of formulas written out here."""

import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from fitted_models import TIDY, fit_of, tables, with_solution
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jmh_polars as jmh
from jmh_polars.cohort.digests import fingerprint
from jmh_polars.cohort.parts import Whole
from jmh_polars.formula import parse_model
from jmh_polars.inference.intervals import correlation_limits, variance_limits
from jmh_polars.likelihood.parameters import Layout
from jmh_polars.likelihood.residuals import Residuals

Z = stats.norm.ppf(0.975)


def with_slopes():
    """Two effects each in b and omega, at made-up estimates with a made-up covariance."""
    fit, rng = fit_of(), np.random.default_rng(5)
    spec = parse_model("y ~ x1 + time + (time | id)", "~ x1 + (time | id)", fit.model.hazard, time="time")
    encoding = replace(fit.fitted.encoding, spec=spec)
    features = jmh.association.bind(fit.fitted.association, encoding)
    layout = Layout(((0,) * 3, *[(0, 0)] * 3), Residuals(), n_causes=2, n_gamma=2, n_alpha=4)
    root, errors = rng.normal(size=(4, 6)), rng.normal(size=(layout.size, 60)) / 80
    parameters = replace(layout.unpack(rng.normal(size=layout.size)), sigma=root @ root.T / 6)
    fit = with_solution(fit, layout=layout, parameters=parameters, covariance=errors @ errors.T)
    return replace(fit, fitted=replace(fit.fitted, encoding=encoding, features=features))


def by_differences(fit, function):
    solution = fit.solution
    vector = solution.parameters.vector()

    def at(point):
        return np.ravel(function(solution.layout.unpack(point), solution.layout.n_b))

    jacobian = np.array([(at(vector + step) - at(vector - step)) / 2e-6 for step in 1e-6 * np.eye(len(vector))]).T
    return at(vector), np.sqrt(np.diag(jacobian @ solution.covariance @ jacobian.T))


def remark_one(p, n_b):
    nu = np.linalg.solve(p.sigma[:n_b, :n_b], p.sigma[:n_b, n_b:])
    alpha = p.hazard[:, 2:].copy()
    alpha[:, :n_b] += (nu @ alpha[:, n_b:].T).T
    return alpha, nu, p.sigma[n_b:, n_b:] - p.sigma[n_b:, :n_b] @ nu


def components(p, _):
    sd = np.sqrt(np.diag(p.sigma))
    return [*sd, *(p.sigma / np.outer(sd, sd))[np.tril_indices(len(sd), -1)]]


def reparameterised(p, n_b):
    alpha, nu, residual = remark_one(p, n_b)
    return [*alpha.ravel(), *nu.ravel(), *residual[np.tril_indices(len(residual))]]


def per_sd(p, _):
    return np.hstack([p.hazard[:, :2], p.hazard[:, 2:] * np.sqrt(np.diag(p.sigma))])


def residual_per_sd(p, n_b):
    alpha, _, residual = remark_one(p, n_b)
    return np.hstack([p.hazard[:, :2], alpha * np.sqrt([*np.diag(p.sigma)[:n_b], *np.diag(residual)])])


@pytest.mark.parametrize("make", [fit_of, with_slopes])
@pytest.mark.parametrize(
    ("table", "function"),
    [
        (lambda fit: fit.tidy(), lambda p, _: p.vector()),
        (lambda fit: fit.variance_components(), components),
        (lambda fit: fit.reparameterised(), reparameterised),
        (lambda fit: fit.hazard_ratios(), lambda p, _: p.hazard),
        (lambda fit: fit.hazard_ratios(per_sd=True), per_sd),
        (lambda fit: fit.hazard_ratios(per_sd=True, residual=True), residual_per_sd),
    ],
)
def test_delta_method_errors_agree_with_finite_differences(make, table, function):
    fit = make()
    found, (estimate, error) = table(fit), by_differences(fit, function)
    assert_allclose(found["estimate" if "estimate" in found else "log_hazard_ratio"], estimate, rtol=1e-10)
    assert_allclose(found["std_error"], error, rtol=1e-6)


def test_tidy_names_each_estimate_and_tests_all_but_the_variances():
    table = fit_of().tidy(level=0.9)
    assert dict(table.schema) == TIDY
    assert table.filter(cause="2")["term"].to_list() == ["x1", "x3", "b[Intercept]", "omega[Intercept]"]
    assert table.filter(pl.col("p_value").is_null())["term"].to_list() == ["var(b[Intercept])", "var(omega[Intercept])"]
    tested = table.drop_nulls("p_value")
    assert_allclose(tested["p_value"], 2 * stats.norm.sf((tested["estimate"] / tested["std_error"]).abs()), rtol=1e-9)
    assert_allclose(tested["conf_high"] - tested["estimate"], stats.norm.ppf(0.95) * tested["std_error"])
    covariance = fit_of().covariance()
    assert_allclose(np.diag(covariance[:, 3:].to_numpy()), table["std_error"] ** 2)
    assert covariance.columns[:4] == ["submodel", "cause", "term", "mean: Intercept"]


def test_derived_tables_have_tidys_schema_and_name_their_rows():
    fit = with_slopes()
    assert dict(fit.variance_components().schema) == dict(fit.reparameterised().schema) == TIDY
    assert fit.variance_components()["term"][3:7].to_list() == [
        "sd(omega[time])",
        "cor(b[Intercept], b[time])",
        "cor(b[Intercept], omega[Intercept])",
        "cor(b[time], omega[Intercept])",
    ]
    assert fit.reparameterised()["term"][[3, 9, 13]].to_list() == [
        "residual_omega[time]",
        "nu(b[Intercept], omega[time])",
        "cov(residual_omega[Intercept], residual_omega[time])",
    ]
    empty = fit_of(mean="y ~ time", variance="~ 1", hazard=None).variance_components()
    assert empty.is_empty() and dict(empty.schema) == TIDY


def test_the_reparameterised_hazard_is_the_same_hazard():
    fit, theta = with_slopes(), np.array([0.3, -1.2, 0.7, 2.0])
    table = fit.reparameterised()
    nu = table.filter(pl.col("term").str.starts_with("nu"))["estimate"].to_numpy().reshape(2, 2)
    new = np.concatenate([theta[:2], theta[2:] - nu.T @ theta[:2]])
    old = fit.tidy().filter(submodel="association", cause="2")["estimate"].to_numpy()
    assert table.filter(cause="2")["estimate"].to_numpy() @ new == pytest.approx(old @ theta)


def test_hazard_ratios_are_the_exponentials_of_tidy():
    ratios, table = fit_of().hazard_ratios(), fit_of().tidy().drop_nulls("cause")
    numbers = ["per", "hazard_ratio", "conf_low", "conf_high", "p_value", "log_hazard_ratio", "std_error"]
    texts = ["submodel", "cause", "term", "scale"]
    assert list(ratios.schema.items()) == [(n, pl.String) for n in texts] + [(n, pl.Float64) for n in numbers]
    assert_allclose(ratios["hazard_ratio"], np.exp(table["estimate"]))
    assert_allclose(ratios["conf_low"], np.exp(table["estimate"] - Z * table["std_error"]))
    scaled = fit_of().hazard_ratios(per_sd=True).filter(cause="1")
    assert scaled["scale"].to_list() == ["unit", "unit", "sd", "sd"]
    assert_allclose(scaled["per"], [1, 1, *fit_of().variance_components()["estimate"][:2]])


def test_latent_intercepts_are_random_effects_too():
    shared, latent = (fit_of(association=name).hazard_ratios(per_sd=True) for name in ("shared", "latent"))
    assert_allclose(latent["log_hazard_ratio"], shared["log_hazard_ratio"], atol=0.05 * shared["std_error"].min())


def test_without_errors_there_are_nulls_and_never_nan():
    fit = fit_of(se="none")
    for table in fit.tidy(), fit.variance_components(), fit.reparameterised(), fit.hazard_ratios(per_sd=True):
        assert all(table[name].null_count() == len(table) for name in ("std_error", "conf_low", "p_value"))


def test_a_variance_of_exactly_zero_gives_nulls_for_what_divides_by_it():
    fit = with_solution(fit_of(), parameters=replace(fit_of().solution.parameters, sigma=np.diag([1.0, 0.0])))
    table = fit.variance_components()
    assert table["estimate"].to_list() == [1.0, 0.0, None]
    assert table["std_error"].is_null().to_list() == [False, True, True]
    assert fit.hazard_ratios(per_sd=True)["hazard_ratio"][3] == 1


@pytest.mark.parametrize(
    ("changes", "ask", "message"),
    [
        ({"hazard": None}, lambda fit: fit.hazard_ratios(), "no hazard"),
        ({"hazard": None}, lambda fit: fit.baseline_hazard(), "no hazard"),
        ({"association": "value"}, lambda fit: fit.hazard_ratios(per_sd=True), "needs a random effect"),
        ({"association": "value"}, lambda fit: fit.reparameterised(), "association='shared'"),
        ({"variance": "~ x1"}, lambda fit: fit.reparameterised(), "both the mean and the variance"),
        ({}, lambda fit: fit.tidy(level=95), "between 0 and 1"),
    ],
)
def test_what_does_not_apply_is_refused(changes, ask, message):
    with pytest.raises(jmh.ModelError, match=message):
        ask(fit_of(**changes))


@given(st.floats(1e-8, 1e8), st.floats(1e-6, 1e6), st.floats(-0.999, 0.999))
def test_limits_stay_in_range(variance, relative_error, correlation):
    low, high = variance_limits(np.array(variance), np.array(variance * relative_error), 0.95)
    assert 0 <= low < variance < high < math.inf
    low, high = correlation_limits(np.array(correlation), np.array(relative_error), 0.95)
    assert -1 <= low < correlation < high <= 1


def test_the_limits_of_an_sd_are_the_roots_of_its_variances():
    variances = fit_of().tidy().filter(pl.col("term").str.starts_with("var("))
    assert_allclose(
        fit_of().variance_components()[:2]["conf_low", "conf_high"], np.sqrt(variances["conf_low", "conf_high"])
    )


def test_an_unlinked_baseline_is_breslows_at_covariates_of_zero():
    fit, subjects = fit_of(association="none"), tables()[1]
    gamma = fit.tidy().filter(cause="2")["estimate"].to_numpy()
    risk, exit = np.exp(subjects["x1", "x3"].to_numpy() @ gamma), subjects["event_time"].to_numpy()
    times = np.sort(exit[subjects["cause"].to_numpy() == 2])
    table = fit.baseline_hazard().filter(cause="2")
    assert table.columns == ["cause", "time", "hazard", "cumulative_hazard"]
    assert_allclose(table["time"], times)
    assert_allclose(table["cumulative_hazard"], np.cumsum([1 / risk[exit >= time].sum() for time in times]), rtol=1e-3)


def test_criteria_count_the_rows_of_tidy_and_the_subjects():
    fit = fit_of()
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2 * 16)
    assert fit.bic == pytest.approx(-2 * fit.log_likelihood + math.log(240) * 16)
    with pytest.warns(jmh.ModelWarning, match="weighted"):
        _ = fit_of(weights="weight").aic


def test_the_fingerprint_ignores_order_and_ids_but_not_a_value():
    (visits, subjects), fitted = tables(), fit_of().fitted

    def of(*pair):
        return fingerprint(Whole(jmh.cohort.encode(fitted.encoding, *pair)))

    assert of(*(t.reverse().with_columns(pl.col("id").str.reverse()) for t in tables())) == fitted.fingerprint
    assert of(visits[1:], subjects) != fitted.fingerprint
    assert of(visits, subjects.with_columns(pl.col("cause").reverse())) != fitted.fingerprint
