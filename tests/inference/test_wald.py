import numpy as np
import polars as pl
import pytest
from fitted_models import TIDY, fit_of, with_solution
from scipy import stats

import jmh_polars as jmh

RICH = {"mean": "y ~ x1 * arm + ns(time, df=3) + (1 | id)", "hazard": "Surv(event_time, cause) ~ x1 + arm"}


def by_hand(fit, *conditions, **equal):
    rows = fit.tidy().with_row_index().filter(*conditions, **equal)
    estimate, at = rows["estimate"].to_numpy(), rows["index"].to_numpy()
    statistic = estimate @ np.linalg.inv(fit.covariance()[:, 3:].to_numpy()[np.ix_(at, at)]) @ estimate
    return pytest.approx((statistic, len(at), stats.chi2.sf(statistic, len(at))), rel=1e-8)


def test_a_spline_is_tested_whole_however_it_is_spaced():
    table = fit_of(**RICH).wald("ns(time,df = 3)")
    assert table.row(0)[:3] == ("mean", None, "ns(time, df=3)")
    assert table.row(0)[3:] == by_hand(fit_of(**RICH), pl.col("term").str.starts_with("ns("))
    assert table.dtypes == [pl.String, pl.String, pl.String, pl.Float64, pl.Int64, pl.Float64]


def test_a_factor_is_tested_in_each_place_or_in_all_at_once():
    fit, arm = fit_of(**RICH), pl.col("term").str.starts_with("arm")
    assert fit.wald("arm")["submodel", "cause", "df"].rows() == [
        ("mean", None, 2),
        ("hazard", "1", 2),
        ("hazard", "2", 2),
    ]
    assert fit.wald("arm", cause=2).row(0)[3:] == by_hand(fit, arm, cause="2")
    assert fit.wald("arm", submodel="hazard", joint=True).row(0)[3:] == by_hand(fit, arm, submodel="hazard")
    assert fit.wald(["arm", "arm[b]"], submodel="mean", joint=True).row(0)[3:] == by_hand(fit, arm, submodel="mean")
    assert fit.wald("arm:x1").row(0)[3:] == by_hand(fit, pl.col("term").str.contains(":"))


def test_by_default_every_term_but_the_intercepts_is_tested():
    table, expected = (
        fit_of().wald(),
        fit_of().tidy().filter(pl.col("term") != "Intercept", pl.col("submodel") != "covariance"),
    )
    assert table["submodel", "cause", "term"].equals(expected["submodel", "cause", "term"])
    np.testing.assert_allclose(table["p_value"], expected["p_value"], rtol=1e-8)


def test_a_test_does_not_depend_on_the_reference_level():
    other = fit_of(**RICH | {"hazard": "Surv(event_time, cause) ~ x1 + factor(arm, reference='c')"})
    expected = fit_of(**RICH).wald("arm", cause=1)["statistic"][0]
    assert other.wald("factor(arm, reference='c')", cause=1)["statistic"][0] == pytest.approx(expected, abs=0.01)


def test_a_contrast_between_causes():
    fit, difference = fit_of(), {("hazard", 1, "x1"): 1, ("hazard", "2", "x1"): -1}
    (first, second), v = fit.solution.parameters.hazard[:, 0], fit.solution.covariance
    error = np.sqrt(v[5, 5] + v[9, 9] - 2 * v[5, 9])
    table = fit.contrast(difference, {"time": 10}, value=0.5)
    assert dict(table.schema) == TIDY
    assert table["term"].to_list() == ["x1 (cause 1) - x1 (cause 2)", "10 * time"]
    assert table.row(0)[3:6] == pytest.approx((first - second, error, (first - second - 0.5) / error))
    assert fit.wald_contrasts(difference, value=0.5)["p_value"][0] == pytest.approx(table["p_value"][0])


def test_contrasts_that_span_a_term_test_that_term():
    fit = fit_of(**RICH)
    found = fit.wald_contrasts({("mean", "arm[b]"): 1, ("mean", "arm[c]"): -1}, {("mean", "arm[c]"): 1e-9})
    assert found.row(0)[3:] == pytest.approx(fit.wald("arm", submodel="mean").row(0)[3:])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.wald("age"), "no term 'age'.*x1; time"),
        (lambda fit: fit.wald([]), "no term to test"),
        (lambda fit: fit.wald("x1", submodel="means"), "no submodel"),
        (lambda fit: fit.wald("x1", cause=3), "no cause 3"),
        (lambda fit: fit.wald("var(omega[Intercept])"), "compare"),
        (lambda fit: fit.wald(submodel="covariance"), "compare"),
        (lambda fit: fit.contrast({"var(b[Intercept])": 1}), "compare"),
        (lambda fit: fit.contrast({"x1": 1}), "several parameters"),
        (lambda fit: fit.contrast({("mean", "tme"): 1}), "Did you mean.*time"),
        (lambda fit: fit.contrast({"time": float("nan")}), "finite"),
        (lambda fit: fit.contrast({"time": 0}), "other than zero"),
        (lambda fit: fit.contrast("time"), "dict of weights"),
        (lambda fit: fit.wald_contrasts({"time": 1}, {"time": 2}), "singular"),
        (lambda fit: with_solution(fit, covariance=None).wald(), "se='none'"),
        (lambda fit: with_solution(fit, covariance=fit.solution.covariance * np.nan).wald(), "no standard error"),
    ],
)
def test_mistakes_are_named(ask, message):
    with pytest.raises(jmh.ModelError, match=message):
        ask(fit_of())
