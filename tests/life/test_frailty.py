"""The frailty of a recurrent cause."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from life_cohorts import CONTROL, Dense, assert_dense_maximum, cohort, model

import jmh_polars as jmh
from jmh_polars.likelihood.frailties import Frailties

MODEL = model(recurrent="admission", baseline="weibull")


@pytest.fixture(scope="module")
def tables():
    return cohort(200, frailty=0.6, late=0.5)


@pytest.fixture(scope="module")
def fit(tables):
    return MODEL.fit(*tables, control=CONTROL)


@pytest.mark.slow
def test_the_likelihood_and_its_curvature_are_those_of_a_dense_integral(fit, tables):
    assert_dense_maximum(fit, tables, Dense, directions=2)


@pytest.mark.slow
def test_a_subjects_frailty_has_its_dense_posterior(fit, tables):
    visits, rows = (table.filter(id=tables[1]["id"].mode().min()) for table in tables)
    dense = Dense(fit.tidy())
    effects, weight = dense.nodes(visits)
    weight = weight * dense.follow_up(rows, effects)[0]
    mean = np.average(effects[2], weights=weight)
    found = fit.random_effects(visits, rows).filter(term="frailty[admission]")
    assert found.select("mean", "sd").row(0) == pytest.approx(
        (mean, np.cov(effects[2], aweights=weight, ddof=0) ** 0.5), abs=2e-3
    )


def test_it_is_tested_on_the_boundary_and_saved(fit, tables, tmp_path):
    test = jmh.compare(replace(MODEL, frailty=False).fit(*tables, se="none", control=CONTROL), fit).row(1, named=True)
    assert (test["added"], test["df"], test["law"]) == ("frailty", 2, "0.5 chi2(2) + 0.5 chi2(3), conservative")
    fit.save(tmp_path / "fit.jmh")
    again = jmh.load(tmp_path / "fit.jmh")
    assert again.model == MODEL and again.tidy().equals(fit.tidy())
    assert "frailty[admission] in death" in repr(fit)


def test_a_frailty_that_is_not_there_is_said_to_be_near_zero():
    with pytest.warns(jmh.ConvergenceWarning, match=r"frailty\[admission\] is at or near zero.*frailty=False"):
        model(recurrent="admission").fit(*cohort(300, seed=1), control=CONTROL)


def test_the_jacobian_is_that_of_differences():
    frailties = Frailties((2, 0), 3)
    assert [part.tolist() for part in frailties.terms] == [[0, 0, 0, 1, 1], [2, 0, 1, 0, 1]]
    loadings = np.array([0.7, 0.2, -0.3, -0.5, 0.4])
    differences = [
        (frailties.values(loadings + step) - frailties.values(loadings - step)) / 2e-6 for step in 1e-6 * np.eye(5)
    ]
    assert frailties.jacobian(loadings) == pytest.approx(np.transpose(differences), abs=1e-7)


@pytest.mark.slow
def test_a_nonlinear_association_takes_the_frailty_as_a_linear_one_does(fit, tables):
    class Roundabout(jmh.Association):
        def features(self, process):
            return {name: process.effect(name).exp().log() for name in process.effect_names}

    found, expected = replace(MODEL, association=Roundabout()).fit(*tables, control=CONTROL).tidy(), fit.tidy()
    assert ((found["estimate"] - expected["estimate"]) / expected["std_error"]).abs().max() < 0.03
    assert (found["std_error"] / expected["std_error"] - 1).abs().max() < 0.02


@pytest.mark.slow
def test_two_recurrent_causes_with_one_frailty_between_them():
    visits, rows = cohort(1500, frailty=0.8)
    falls = (pl.col("event") == "admission") & (pl.int_range(pl.len()).shuffle(0) % 2 == 0)
    rows = rows.with_columns(event=pl.when(falls).then(pl.lit("fall")).otherwise("event"))
    with pytest.warns(jmh.ConvergenceWarning, match=r"frailty\[fall\] is at or near zero"):
        table = model(recurrent=["admission", "fall"]).fit(visits, rows, control=CONTROL).tidy()
    assert table.filter(cause="fall", term="frailty[admission]")["estimate"].item() == pytest.approx(1, abs=0.25)
