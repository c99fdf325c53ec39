"""Each row of the sensitivity table is the ratio of the refit that it names."""

import functools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from explanation_cases import explanations as ex

import jmh_polars as jmh

CONTROL = jmh.Control(threads=1, progress=False, checks=False)
MODEL = jmh.JointModel(**ex.MODEL)


@functools.cache
def stays():
    visits, subjects = ex.STAYS(900, 1, 0.4)
    visits = visits.drop("treated")
    return MODEL.fit(visits, subjects, control=CONTROL), visits, subjects


def ratios(fit):
    return fit.tidy().filter(term="omega[Intercept]").select(1.5 ** (2 * pl.col("estimate"))).to_series().to_list()


def test_the_rows_are_those_of_refits_by_hand():
    fit, visits, subjects = stays()
    table = jmh.sensitivity(fit, visits.lazy(), subjects, analyses=["lagged", "scale", "bursts"], exclude_last=2)
    window = float(table.filter(analysis="bursts")["change"][0].split()[6])
    by_hand = {
        "main": fit,
        "scale": replace(MODEL, mean="log(sbp) ~ age + years + (1 | id)").fit(visits, subjects, control=CONTROL),
        "bursts": MODEL.fit(jmh.clean_visits(visits, "sbp", time="years", bursts=window), subjects, control=CONTROL),
        "lagged": MODEL.fit(visits, subjects, exclude_last=2, control=CONTROL),
    }
    assert 2 / 365 < window < 10 / 365
    assert table.select("analysis", "cause").rows() == [(name, cause) for name in by_hand for cause in "12"]
    expected = [ratio for one in by_hand.values() for ratio in ratios(one)]
    assert table["hazard_ratio"].to_list() == pytest.approx(expected, rel=0.005)
    labels = [label.get_text() for label in jmh.plot.sensitivity(table).axes[0].get_yticklabels()]
    assert labels[:3] == ["Cause 1", "As fitted", "Logarithm of the biomarker"]


def test_a_refit_that_fails_has_a_note_and_no_ratio():
    fit, visits, subjects = stays()
    table = jmh.sensitivity(fit, visits, subjects, analyses="lagged", exclude_last=50)
    row = table.row(-1, named=True)
    assert (row["analysis"], row["hazard_ratio"], row["converged"]) == ("lagged", None, False)
    assert "no usable visit" in row["note"]
    jmh.plot.sensitivity(table)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"analyses": "spline"}, "no analysis 'spline'"), ({"sd_ratio": 0}, "sd_ratio="), ({"exclude_last": -1}, "last=")],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(jmh.ModelError, match=words):
        jmh.sensitivity(*stays(), **arguments)


@pytest.mark.slow
def test_a_false_association_goes_in_its_own_row_alone():
    visits, subjects = ex.pressures(8000, 2, 0, bend=lambda z: 0.4 * z**2, widening=0.1)
    subjects = subjects.with_columns(practice=pl.col("id") % 50)
    fit = MODEL.fit(visits.drop("treated"), subjects, cluster="practice", control=CONTROL)
    table = jmh.sensitivity(fit, visits.drop("treated"), subjects).filter(cause="1")
    names = "main curved_level skewed_level scale random_slope sites serial t lagged"
    assert table["analysis"].to_list() == names.split()
    assert table.filter(pl.col("conf_low") <= 1)["analysis"].to_list() == ["curved_level"]


@pytest.mark.slow
def test_what_the_model_has_or_refuses_is_left_out():
    visits, subjects = ex.repeated(600, 1, 0.4)
    visits = visits.with_columns(treated=(pl.col("years") > pl.col("id") % 12).cast(int))
    model = jmh.JointModel(**ex.PLAIN, correlation="same_time", level="skewed")
    wanted = ["skewed_level", "within_visit", "sites", "bursts", "treatment"]
    with pytest.warns(jmh.ModelWarning, match="No refit was made for"):
        table = jmh.sensitivity(model.fit(visits, subjects, control=CONTROL), visits, subjects, analyses=wanted)
    assert table["analysis"].to_list() == ["main", "within_visit", "treatment"]
    fit = replace(model, correlation=None, within_visit="~ 1").fit(visits, subjects, control=CONTROL)
    with pytest.warns(jmh.ModelWarning, match="No refit was made for"):
        table = jmh.sensitivity(fit, visits, subjects, analyses=["serial", "within_visit"])
    assert table["analysis"].to_list() == ["main"]


@pytest.mark.slow
def test_one_of_several_biomarkers_is_changed_alone():
    fit, visits, subjects = stays()
    rng = np.random.default_rng(1)
    visits = visits.with_columns(other=rng.normal(size=900)[visits["id"]] + rng.normal(size=len(visits)))
    model = replace(MODEL, mean=["other ~ 1 + (1 | id)", MODEL.mean], variance=["~ 1", MODEL.variance])
    fit = model.fit(visits, subjects, control=CONTROL)
    table = jmh.sensitivity(fit, visits, subjects, biomarker="sbp", analyses=["scale", "curved_level"])
    assert table.columns[0] == "biomarker"
    assert table["converged"].all()
    assert 'association=["shared", "curved(shared)"]' in table["change"][2]
