"""Models made from other models, and fits made like other fits."""

import inspect
from dataclasses import fields

import polars as pl
import pytest

import jmh_polars as jmh
from jmh_polars.association import resolve
from jmh_polars.association.structure import ByCause
from jmh_polars.derivation import derive, one_biomarker
from jmh_polars.formula import editing
from jmh_polars.inference.refit import FitArguments, refit

OPTIONS = {"time": "t", "censored": "alive", "correlation": "serial", "correlated_markers": False, "ties": "grouped"}


def two_biomarkers(association="shared", hazard="Surv(exit, cause) ~ u"):
    return jmh.JointModel(["y ~ (1 | p)", "w ~ x"], ["~ 1", "~ x"], hazard, association=association, **OPTIONS)


def test_added_terms_reach_every_formula_and_the_other_arguments_stay():
    model = two_biomarkers("value", {1: "Surv(exit, cause) ~ u", 2: "Surv(exit, cause) ~ v"})
    assert jmh.add_terms(model, variance="(1 | p)", hazard="u + strata(s)") == jmh.JointModel(
        ["y ~ (1 | p)", "w ~ x"],
        ["~ (1 | p)", "~ x + (1 | p)"],
        {1: "Surv(exit, cause) ~ u + strata(s)", 2: "Surv(exit, cause) ~ v + u + strata(s)"},
        association="value",
        **OPTIONS,
    )
    with pytest.raises(jmh.ModelError, match="no hazard"):
        jmh.add_terms(jmh.JointModel("y ~ 1"), hazard="u")
    with pytest.raises(jmh.ModelError, match="takes a JointModel"):
        jmh.add_terms("y ~ 1", mean="u")


@pytest.mark.parametrize(
    ("whole", "own"),
    [
        ("latent", "latent"),
        (["shared", "value"], "value"),
        ({1: ["shared", "value"], 2: ["value", "none"]}, ByCause((("1", "value"), ("2", "none")))),
        (jmh.Frozen(jmh.OverTime(["shared", "value"], "t"), 2), jmh.Frozen(jmh.OverTime("value", "t"), 2)),
    ],
)
def test_one_biomarker_keeps_its_own_association_and_the_id(whole, own):
    alone = one_biomarker(two_biomarkers(whole), 1)
    assert resolve(alone.association) == resolve(own)
    expected = jmh.JointModel("w ~ x", "~ x", "Surv(exit, cause) ~ u", id="p", **OPTIONS)
    assert derive(alone, association="shared") == expected


def test_every_argument_of_fit_is_carried_or_changes_no_answer():
    others = {"self", "visits", "subjects", "start", "client", "checkpoint"}
    carried = {field.name for field in fields(FitArguments)}
    assert carried == set(inspect.signature(jmh.JointModel.fit).parameters) - others


def test_a_refit_is_the_fit_that_the_user_would_have_made():
    visits, subjects = jmh.simulate(200, seed=1)
    subjects = subjects.with_columns(w=pl.col("id") % 3, site=pl.col("id") % 40)
    control = jmh.Control(tolerance=0.01, checks=False)
    options = {"weights": "w", "cluster": "site", "drop": "zero_weights", "exclude_last": 0.5, "control": control}
    model = jmh.JointModel("y ~ time + (1 | id)", "~ (1 | id)", "Surv(event_time, cause) ~ x1")
    simpler = derive(model, editing.without_random_effects(model.spec, "variance"))
    again = refit(model.fit(visits, subjects, se="none", **options).fitted, simpler, visits, subjects)
    direct = jmh.JointModel(model.mean, "~ 1", model.hazard).fit(visits, subjects, **options)
    assert again.tidy().equals(direct.tidy())
