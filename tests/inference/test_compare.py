import warnings
from dataclasses import replace
from itertools import permutations

import numpy as np
import polars as pl
import pytest
from fitted_models import MODEL, QUIET, fit_of, tables, with_solution
from scipy import stats

import jmh_polars as jmh
from jmh_polars.cohort import prepare
from jmh_polars.inference.hypotheses.nesting import left_out
from jmh_polars.inference.hypotheses.null_law import NullLaw

ALONE = {"hazard": None}


def test_fixed_effects_get_a_plain_chi_square_whatever_the_order():
    fits = fit_of(hazard="Surv(event_time, cause) ~ x1 + x3 + arm"), fit_of(association="none"), fit_of()
    table = jmh.compare(*fits)
    assert table.columns == "model parameters log_likelihood aic bic added statistic df p_value law".split()  # noqa: SIM905
    assert table["model", "df", "law"].rows() == [(2, None, None), (3, 4, "chi2(4)"), (1, 4, "chi2(4)")]
    statistic = 2 * (fits[0].log_likelihood - fits[2].log_likelihood)
    assert table["statistic", "p_value"].row(2) == pytest.approx((statistic, stats.chi2.sf(statistic, 4)))
    assert table["added"][2] == "hazard: arm[b]; hazard: arm[c]"
    assert statistic == pytest.approx(fits[0].wald("arm", joint=True)["statistic"][0], rel=0.1)


@pytest.mark.parametrize(
    ("smaller", "larger", "law"),
    [
        (
            {**ALONE, "mean": "y ~ time", "variance": "~ 1"},
            {"mean": "y ~ time + (1 | id)"},
            "0.5 chi2(0) + 0.5 chi2(1)",
        ),
        ({**ALONE, "variance": "~ x1"}, {"variance": MODEL.variance}, "0.5 chi2(1) + 0.5 chi2(2)"),
        ({"association": "none", "variance": "~ 1"}, {"variance": MODEL.variance}, "0.5 chi2(2) + 0.5 chi2(3)"),
        (
            {**ALONE, "mean": "y ~ x1 + time", "variance": "~ x1"},
            {"mean": MODEL.mean, "variance": MODEL.variance},
            "0.5 chi2(2) + 0.5 chi2(3), conservative",
        ),
        # cov(b, omega), and the six products of (s, s alpha_1, s alpha_2)
        ({"variance": "~ x1"}, {"variance": MODEL.variance}, "0.5 chi2(6) + 0.5 chi2(7), conservative"),
        (
            {"association": "latent", "variance": "~ x1"},
            {"variance": MODEL.variance},
            "0.5 chi2(6) + 0.5 chi2(7), conservative",
        ),
        # and each alpha_k, alone and times cov(b, omega)
        (
            {"association": "value", "variance": "~ x1"},
            {"variance": MODEL.variance},
            "0.5 chi2(10) + 0.5 chi2(11), conservative",
        ),
        ({"association": "none"}, {"association": "value"}, "chi2(4)"),
    ],
)
def test_the_law_follows_what_is_added(smaller, larger, law):
    assert jmh.compare(fit_of(**smaller), fit_of(**smaller | larger))["law"][1] == law


def test_mixtures_have_the_published_critical_values():
    """At 5%, from Stram and Lee's mixtures."""
    for dimensions, critical in (1, 2.706), (2, 5.138), (3, 7.045):
        assert NullLaw(dimensions, True, True).tail(critical) == pytest.approx(0.05, abs=1e-4)
    assert NullLaw(1, True, True).tail(0.0) == 1


@pytest.mark.slow
def test_a_true_variance_of_zero_is_seldom_rejected_and_boundary_fits_are_accepted():
    """examples/boundary_test_size.py measures the size."""
    model, tests, boundaries = jmh.JointModel(**jmh.true_model("homogeneous")), [], 0
    for seed in range(12):
        data = jmh.simulate(200, "homogeneous", seed=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jmh.ConvergenceWarning)
            models = model, replace(model, variance="~ 1 + (1 | id)")
            smaller, larger = (each.fit(*data, se="none", control=QUIET) for each in models)
        if larger.converged or larger.solution.boundary:
            tests.append(jmh.compare(smaller, larger)["p_value"][1])
            boundaries += larger.solution.boundary
    assert len(tests) >= 10 and boundaries > 0
    assert np.sum(np.array(tests) < 0.05) <= 1


FORMULAS = [
    "time",
    "scale(time)",
    "0 + time",
    "poly(time, 2)",
    "poly(time, 3)",
    "time + I(time^2)",
    "ns(time, df=2)",
    "ns(time, df=3)",
    "bs(time, knots=[2])",
    "bs(time, knots=[2, 4])",
    "bs(time, knots=[2, 4], degree=1)",
    "factor(time)",
    "arm",
    "0 + arm",
    "factor(arm, reference='c')",
    "arm * time",
    "time:arm",
    "center(time):arm",
    "arm * ns(time, df=2)",
    "I(time > 2)",
    "I(time > 4)",
]


def test_what_is_called_nested_does_lie_in_the_larger_design():
    base, designs = fit_of(**ALONE).fitted, {}
    for formula in FORMULAS:
        encoding, cohort, _ = prepare(jmh.JointModel(f"y ~ {formula}").spec, *tables())
        pairs = zip(cohort.x.columns, cohort.x.per_subject, strict=True)
        columns = [np.repeat(column, np.diff(cohort.offsets)) if one else column for column, one in pairs]
        designs[formula] = replace(base, encoding=encoding), np.column_stack(columns)
    nested = {(a, b) for a, b in permutations(FORMULAS, 2) if not left_out(designs[a][0], designs[b][0])}
    for a, b in nested:
        assert np.linalg.matrix_rank(np.hstack([designs[a][1], designs[b][1]]), 1e-7) == designs[b][1].shape[1], (a, b)
    assert nested >= {
        ("time", "ns(time, df=3)"),
        ("scale(time)", "poly(time, 2)"),
        ("poly(time, 2)", "poly(time, 3)"),
        ("bs(time, knots=[2])", "bs(time, knots=[2, 4])"),
        ("ns(time, df=2)", "factor(time)"),
        ("factor(arm, reference='c')", "arm * time"),
        ("arm * time", "arm * ns(time, df=2)"),
    }


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"hazard": "Surv(event_time, cause) ~ x1 + arm"}, "not nested.*hazard: x3"),
        ({"association": "value"}, r"not nested.*association: b\[Intercept\]"),
        ({"association": "latent"}, "same model"),
        (ALONE, "association='none'"),
        ({"mean": "I(y / 2) ~ time + (1 | id)"}, "different data"),
        ({"hazard": "Surv(event_time, cause) ~ x1 + x3 + strata(arm)"}, "different strata"),
        ({"weights": "weight"}, "weights.*wald"),
        ({"cluster": "site"}, "clusters.*wald"),
        ({"control": jmh.Control(max_iterations=1, progress=False)}, "did not reach a maximum"),
    ],
)
def test_invalid_comparisons_are_refused(other, message):
    with pytest.raises(jmh.ModelError, match=message):
        jmh.compare(fit_of(), fit_of(**other))


def test_rows_lost_to_a_new_covariate_make_other_data():
    visits, subjects = tables()
    subjects = subjects.with_columns(bmi=pl.when(pl.int_range(pl.len()) > 2).then("weight"))
    with pytest.warns(jmh.DataWarning):
        larger = replace(MODEL, hazard=MODEL.hazard + " + bmi").fit(visits, subjects, se="none", control=QUIET)
    with pytest.raises(jmh.ModelError, match=r"240 subjects.* against 237 subjects.*missing values"):
        jmh.compare(fit_of(), larger)


def test_a_larger_fit_that_is_worse_gets_a_warning_and_no_p_value():
    smaller = fit_of(association="none")
    with pytest.warns(jmh.ConvergenceWarning, match="lower by 2"):
        table = jmh.compare(smaller, with_solution(fit_of(), log_likelihood=smaller.log_likelihood - 2))
    assert table["p_value"][1] is None


@pytest.mark.parametrize("arguments", [lambda: [fit_of()], lambda: [[fit_of(), fit_of()]], lambda: [fit_of(), MODEL]])
def test_it_takes_two_fits_or_more(arguments):
    with pytest.raises(jmh.ModelError, match="two or more fits"):
        jmh.compare(*arguments())
