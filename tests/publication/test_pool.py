"""Against R's mice and mitools (data/pool.R)."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from fitted_models import with_solution
from paper_cohort import MODEL, QUIET, fit_of, tables

import jmh_polars as jmh
from jmh_polars.publication import pool

DATA = Path(__file__).parent / "data"


def imputed_fits():
    """Five fits whose first six parameters have R's estimates and variances."""
    inputs, solution = pl.read_csv(DATA / "pool_inputs.csv"), fit_of().solution
    for estimate, variance in zip(
        *(inputs[name].to_numpy().reshape(6, 5).T for name in ("estimate", "variance")), strict=True
    ):
        parameters = solution.layout.unpack(np.append(estimate, solution.parameters.vector()[6:]))
        covariance = np.diag(np.append(variance, np.diag(solution.covariance)[6:]))
        yield with_solution(fit_of(), parameters=parameters, covariance=covariance)


@pytest.mark.parametrize("complete", [12, 230, math.inf])
def test_equals_mice_and_mitools(complete):
    expected = pl.read_csv(DATA / "pool.csv", schema_overrides={"complete": pl.Float64}).filter(complete=complete)
    found = pool(imputed_fits(), df_complete=complete).head(6)
    for column in expected.columns[2:]:
        assert found[column].to_numpy() == pytest.approx(expected[column].to_numpy(), rel=1e-9, abs=0)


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
