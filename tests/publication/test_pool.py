"""Against R's mice and mitools (data/pool.R and pool_tests.R)."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from fitted_models import with_solution
from paper_cohort import MODEL, QUIET, fit_of, tables
from polars.testing import assert_frame_equal

import jmh_polars as jmh
from jmh_polars.inference.tables.estimates import Label
from jmh_polars.publication import pool
from jmh_polars.publication.pooling import pool_tests
from jmh_polars.publication.rubin import d2

DATA = Path(__file__).parent / "data"


def imputed_fits(first=0):
    """Five fits in which six parameters have R's estimates and variances, and are correlated at 0.3."""
    inputs, solution = pl.read_csv(DATA / "pool_inputs.csv"), fit_of().solution
    for estimate, variance in zip(
        *(inputs[name].to_numpy().reshape(6, 5).T for name in ("estimate", "variance")), strict=True
    ):
        vector, covariance, own = (
            solution.parameters.vector(),
            np.diag(np.diag(solution.covariance)),
            first + np.arange(6),
        )
        vector[own], covariance[np.ix_(own, own)] = (
            estimate,
            np.outer(variance, variance) ** 0.5 * (0.3 + 0.7 * np.eye(6)),
        )
        parameters = solution.layout.unpack(vector)
        yield with_solution(fit_of(), parameters=parameters, covariance=covariance)


@pytest.mark.parametrize("complete", [12, 230, math.inf])
def test_equals_mice_and_mitools(complete):
    expected = pl.read_csv(DATA / "pool.csv", schema_overrides={"complete": pl.Float64}).filter(complete=complete)
    found = pool(imputed_fits(), df_complete=complete).head(6)
    for column in expected.columns[2:]:
        assert found[column].to_numpy() == pytest.approx(expected[column].to_numpy(), rel=1e-9, abs=0)


@pytest.mark.parametrize("complete", [230, math.inf])
def test_tables_of_ratios_equal_mice_on_the_log_scale(complete):
    expected = pl.read_csv(DATA / "pool.csv", schema_overrides={"complete": pl.Float64}).filter(complete=complete)
    found = pool([fit.hazard_ratios() for fit in imputed_fits(5)], df_complete=complete)
    assert found.columns == fit_of().hazard_ratios().columns
    found = found.with_columns(pl.col("conf_low", "conf_high").log(), estimate=pl.col("hazard_ratio").log())
    for column in ("estimate", "std_error", "p_value", "conf_low", "conf_high"):
        assert found[column].to_numpy() == pytest.approx(expected[column].to_numpy(), rel=1e-9, abs=0)


@pytest.mark.parametrize("row", pl.read_csv(DATA / "pool_tests.csv", infer_schema=False).cast(pl.Float64).to_dicts())
def test_joint_tests_equal_mice_s(row):
    fits, k = list(imputed_fits(3)), int(row["k"])  # R's third parameter is then the hazards' first
    tests = pool_tests(
        [fit.fitted for fit in fits], {Label("hazard", None, ""): list(range(5, 5 + k))}, row["complete"]
    )
    for column in ("statistic", "df_denominator", "p_value", "riv"):
        assert tests[column].item() == pytest.approx(row[column], rel=1e-7)  # R's has numerical derivatives
    contrasts = [{key: 1} for key in fit_of().tidy()[5 : 5 + k, :3].rows()]
    statistics = np.array([fit.wald_contrasts(*contrasts)["statistic"].item() for fit in fits])
    assert d2(statistics, k).p_value == pytest.approx(row["d2"], rel=1e-7)


def test_the_joint_test_of_equal_fits_is_wald_s():
    choice = {"terms": ["x", "omega[Intercept]"], "cause": 1, "joint": True}
    pooled, one = pool([fit_of()] * 3, df_complete=math.inf, **choice), fit_of().wald(**choice)
    assert pooled[:, :3].equals(one[:, :3]) and pooled["df"].item() == 2
    assert (2 * pooled["statistic"][0], pooled["p_value"][0]) == pytest.approx((one["statistic"][0], one["p_value"][0]))


TABLES = {
    "tidy": lambda fit, data: fit.tidy(),
    "contrast": lambda fit, data: fit.contrast({("mean", "x"): 1}, value=2),
    "ratios": lambda fit, data: jmh.variability_ratios(fit, sd=[10, 15], reference=10),
    "subgroups": lambda fit, data: jmh.subgroups(fit, *data, by="arm"),
    "dose_response": lambda fit, data: jmh.dose_response(fit, *data, sd=[6, 12]),
    "risks": lambda fit, data: jmh.standardised_risks(fit, *data, horizons=2, percentiles=[10, 90]),
    "table_one": lambda fit, data: jmh.table_one(fit, *data, by="cause"),
    "predict": lambda fit, data: fit.predict(*data, landmark=1, horizons=[1, 2], intervals=True),
    "forecast": lambda fit, data: fit.forecast(*data, landmark=1, times=2),
    "calibration": lambda fit, data: jmh.calibration(fit.predict(*data, landmark=1, horizons=2), data[1], fit),
    "evaluate": lambda fit, data: jmh.evaluate(fit.predict(*data, landmark=1, horizons=2), data[1], fit),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_pooled_with_itself_in_any_order_is_itself(name):
    table = TABLES[name](fit_of(), tables())
    assert_frame_equal(pool([table, table if name == "dose_response" else table.reverse()]), table, rel_tol=1e-7)


def test_risks_are_averaged_and_their_intervals_widen():
    visits, subjects = tables()
    both = [TABLES["predict"](fit_of(), (visits, subjects.with_columns(x=x))).filter(horizon=2) for x in (0.0, 1.0)]
    pooled, (risks, errors) = pool(both), ([table[name].to_numpy() for table in both] for name in ("risk", "std_error"))
    assert pooled["risk"].to_numpy() == pytest.approx(np.mean(risks, axis=0))
    total = np.mean(np.square(errors), axis=0) + 1.5 * np.var(risks, axis=0, ddof=1)
    assert pooled["std_error"].to_numpy() == pytest.approx(total**0.5)
    assert pooled.select(pl.col("risk").is_between("conf_low", "conf_high").all(), pl.max("conf_high") <= 1).row(0) == (
        True,
        True,
    )


def test_tables_that_answer_different_questions_are_refused():
    lagged = MODEL.fit(*tables(), exclude_last=0.5, control=QUIET)
    with pytest.raises(jmh.ModelError, match="differ in exclude_last"):
        pool([fit_of(), lagged])
    for other, sd, column in (
        (lagged, 15, "shape"),
        (fit_of(), 14, "sd"),
        (fit_of(association="value"), 15, "held_fixed"),
    ):
        with pytest.raises(jmh.ModelError, match=f"differ in the column '{column}'"):
            pool([jmh.variability_ratios(fit, sd=x, reference=10) for fit, x in ((fit_of(), 15), (other, sd))])
    with pytest.raises(jmh.ModelError, match="give the fits and terms="):
        pool([fit_of().wald()] * 2)


def test_splines_with_other_knots_pool_all_but_the_baseline():
    visits, subjects = tables()
    model = replace(MODEL, hazard="Surv(exit, cause) ~ x + strata(site)", baseline="spline")
    imputed = (subjects, subjects.with_columns(site=pl.when(pl.col("family") < 50).then(0).otherwise("site")))
    fits = [model.fit(visits, table, control=QUIET) for table in imputed]
    own = [fit.tidy().filter(pl.col("submodel") != "baseline")["estimate"] for fit in fits]
    assert pool(fits)["estimate"].to_numpy() == pytest.approx(np.mean(own, axis=0))


def test_equal_fits_give_tidy_with_the_degrees_of_freedom_of_their_events():
    fit = fit_of("weight", family="t", variance="~ x + time + (1 | id)")
    tidy, pooled = fit.tidy(0.9), pool([fit, fit], level=0.9, df_complete=math.inf)
    assert pooled[:, :3].equals(tidy[:, :3])
    assert pooled[:, 3:9].to_numpy() == pytest.approx(tidy[:, 3:].to_numpy(), nan_ok=True)
    left = (tables()[1]["cause"] == 2).sum() - 3
    assert pool([fit, fit]).filter(cause="2")["df"].to_list() == pytest.approx([left * (left + 1) / (left + 3)] * 3)


def two_fits(term):
    visits, subjects = tables()
    other = subjects.with_columns(pl.col("weight") ** 1.1, pl.col("arm").replace("a", "A"))
    model = replace(MODEL, hazard=f"Surv(exit, cause) ~ {term}")
    return [model.fit(visits, table, control=QUIET) for table in (subjects, other)]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(weight, df=2)", "knots of ns.*boundary_knots"),
        ("scale(weight)", "scaling of scale.*fixed numbers"),
        ("poly(weight, degree=2)", "scaling of poly.*raw=True"),
        ("arm", "reference level of arm"),
    ],
)
def test_what_each_fit_took_from_its_data_is_refused(term, message):
    with pytest.raises(jmh.ModelError, match=message):
        pool(two_fits(term))


@pytest.mark.parametrize("term", ["ns(weight, knots=[1], boundary_knots=[0.5, 2])", "poly(weight, degree=2, raw=True)"])
def test_the_remedies_work(term):
    fits = two_fits(term)
    assert pool(fits)["estimate"].to_numpy() == pytest.approx(np.mean([f.tidy()["estimate"] for f in fits], axis=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"association": "value"}, "differ in the terms"),
        ({"se": "none"}, "no standard errors"),
        ({"weights": "weight"}, "weights"),
    ],
)
def test_other_fits_are_refused(options, message):
    with pytest.raises(jmh.ModelError, match=message):
        pool([fit_of(), fit_of(**options)])


def test_one_fit_is_refused():
    with pytest.raises(jmh.ModelError, match="two or more"):
        pool(fit_of())
