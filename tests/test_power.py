"""Cohorts drawn from a fit, and the power that they give. tests/common refits a large one for every option."""

import functools

import numpy as np
import polars as pl
import pytest
from hazard_cohort import DATA, HAZARD, QUIET, model, tables
from scipy.special import ndtr

import jmh_polars as jmh
from jmh_polars.sample_size import _normal
from jmh_polars.simulate.stated import MODEL, Stated

ASSUMED = {"between_sd": 14, "within_sd": 9, "omega_sd": 0.8, "risk": 0.3, "lost": 0.2, "correlation": 0.3}


@functools.cache
def plain():
    return model(HAZARD).fit(*DATA, control=QUIET)


def test_a_seed_fixes_the_cohort_whatever_the_order_or_the_form_of_the_tables():
    visits, subjects = plain().simulate(*DATA, seed=1)
    again = plain().simulate(DATA[0].reverse().lazy(), DATA[1].reverse(), seed=1)
    assert visits.equals(again[0]) and subjects.equals(again[1])
    assert subjects["x"].equals(DATA[1]["x"]) and not subjects["exit"].equals(DATA[1]["exit"])
    assert not visits.equals(plain().simulate(*DATA, seed=2)[0])


def test_those_who_outlive_their_real_event_are_seen_and_censored_as_the_design_says():
    """The design has a visit every half year, and censoring at years 4 to 7 for a tenth each and else at 8."""
    real = tables(3_000, seed=5)
    visits, subjects = model(HAZARD).fit(*real, control=QUIET).simulate(*real, n=20_000, seed=1)
    counts = subjects.join(visits.group_by("id").len(), on="id")
    assert counts.select((pl.col("len") == (2 * pl.col("exit")).ceil()).all()).item()
    for year, share in ((4, 1 / 10), (7, 1 / 7)):
        followed = subjects.filter(pl.col("exit") >= year)
        assert (followed["exit"] == year).mean() == pytest.approx(share, abs=0.025)
    assert np.bincount(subjects["cause"]) / 20_000 == pytest.approx(np.bincount(real[1]["cause"]) / 3_000, abs=0.015)


@pytest.mark.parametrize("left", ["log(raw)", "I(log10(raw + 1) * 20 - 3)", "scale(raw)", "I(100 / raw)"])
def test_a_transformed_biomarker_and_a_computed_cause_come_back_as_their_columns(left):
    rows = DATA[0].join(DATA[1], on="id").with_columns(raw=(3 + pl.col("y") / 30).exp(), sex=pl.col("site"))
    joint = jmh.JointModel(f"{left} ~ t + sex + (1 | id)", "~ 1", "Surv(exit, cause == 2) ~ x", "t")
    fit = joint.fit(rows, control=QUIET)
    visits, subjects = fit.simulate(rows, n=3_000, seed=1)
    assert visits["raw"].median() == pytest.approx(rows["raw"].median(), rel=0.01)
    assert set(subjects["cause"]) == {0, 2} and set(visits["sex"]) == {"a", "b"}
    again = joint.fit(visits, subjects, control=QUIET).tidy()
    if left != "scale(raw)":  # which is learnt anew
        assert ((again["estimate"] - fit.tidy()["estimate"]) / again["std_error"]).abs().max() < 3.5


def test_a_model_without_a_hazard_keeps_the_real_visits():
    visits, subjects = model(None).fit(DATA[0], control=QUIET).simulate(DATA[0], seed=1)
    assert visits["t"].equals(DATA[0]["t"]) and subjects.columns == ["id"]


def test_a_left_side_that_cannot_be_undone_is_refused():
    fit = jmh.JointModel("abs(y) ~ 1 + (1 | id)", time="t").fit(DATA[0], control=QUIET)
    with pytest.raises(jmh.ModelError, match=r"values of abs\(y\).*as a column first"):
        fit.simulate(DATA[0])


def test_stated_assumptions_are_what_a_fit_finds():
    stated = Stated.of(ASSUMED | {"hazard_ratio": 1.5, "level_hazard_ratio": 1.3})
    fit = jmh.JointModel(**MODEL).fit(*stated.draw(np.random.default_rng(1), 20_000, 6, {}), control=QUIET)
    assert fit.hazard_ratios(per_sd=True)["hazard_ratio"].to_list() == pytest.approx([1.3, 1.5], rel=0.05)
    assert fit.variance_components()["estimate"].to_list() == pytest.approx([14, 0.8, 0.3], rel=0.08)
    assert np.exp(fit.solution.parameters.tau[0] / 2) == pytest.approx(9, rel=0.01)
    kept = Stated.of(ASSUMED | {"hazard_ratio": 2, "lost": 0}).draw(np.random.default_rng(1), 100_000, 2, {})[1]
    assert kept["event"].mean() == pytest.approx(0.3, abs=0.005)


def test_the_normal_approximation_is_the_textbooks_where_the_standard_error_is_known():
    estimate = np.random.default_rng(1).normal(0.2, 0.1, 30)
    expected = ndtr(4 - 1.96) + ndtr(-4 - 1.96)
    assert _normal(estimate, np.full(30, 0.1), 0.2, 4, 1.96) == pytest.approx((expected, 0), abs=1e-9)


@pytest.mark.slow
def test_power_rises_with_size_and_is_drawn():
    table = jmh.power(plain(), *DATA, n=[2_000, 8_000], hazard_ratio=1.1, cause=1, seed=1)
    assert table["method"].to_list() == ["normal"] * 2 and table["events"][1] == pytest.approx(4 * table["events"][0])
    real = plain().hazard_ratios(per_sd=True).filter(cause="1", term="omega[Intercept]").row(0, named=True)
    assert table["per"][0] == real["per"] and 0.3 < table["power"][0] < table["power"][1]
    panel = jmh.plot.power(table).axes[0]
    assert panel.lines[0].get_xydata().tolist() == table.select("n", "power").to_numpy().tolist()


def test_a_study_too_small_for_its_model_is_warned_of():
    with pytest.warns(jmh.ModelWarning, match="no ordinary maximum"):
        table = jmh.power(ASSUMED | {"risk": 0.001}, n=20, n_visits=2, hazard_ratio=2, replicates=3, seed=1)
    assert table.select("power", "failed").row(0) == (0, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "n_visits", "ratio", "count"), [(300, 6, 1.5, 500), (1_500, 4, 1.25, 500), (3_000, 6, 1.15, 400)]
)
def test_the_power_from_a_fit_is_that_counted_on_another_generator(n, n_visits, ratio, count):
    pilot = Stated.of(ASSUMED | {"hazard_ratio": ratio}).draw(np.random.default_rng(1), 40_000, n_visits, {})
    fit = jmh.JointModel(**MODEL).fit(*pilot, control=QUIET)
    stated = jmh.power(fit, *pilot, n=n, hazard_ratio=ratio, seed=1).row(0, named=True)
    seen = jmh.power(ASSUMED, n=n, n_visits=n_visits, hazard_ratio=ratio, replicates=count, seed=2).row(0, named=True)
    assert abs(stated["power"] - seen["power"]) < 2.5 * np.hypot(stated["monte_carlo_error"], seen["monte_carlo_error"])


@pytest.mark.slow
def test_fewer_visits_cost_power():
    table = jmh.power(plain(), *DATA, n=2_000, n_visits=[4, 16], hazard_ratio=1.15, cause=1, seed=1)
    assert table["power"][0] + 0.1 < table["power"][1]


@pytest.mark.parametrize(
    ("assumed", "arguments", "message"),
    [
        ({"risk": 30}, {}, "'risk' is a number between 0 and 1"),
        ({"sd": 3}, {}, "no assumption 'sd'"),
        ({}, {"n_visits": None}, "needs n_visits="),
        ({}, {"hazard_ratio": None}, "needs a hazard_ratio"),
        ({}, {"n": 10**9}, "n= takes whole numbers"),
        ({}, {"n": []}, "n= is empty"),
        ({}, {"hazard_ratio": -1}, "positive numbers"),
        ({}, {"term": "age"}, r"one of b\[Intercept\], omega"),
        ({}, {"cause": 2}, "no cause 2"),
    ],
)
def test_mistakes_are_named(assumed, arguments, message):
    with pytest.raises(jmh.ModelError, match=message):
        jmh.power(ASSUMED | assumed, **{"n": 100, "n_visits": 3, "hazard_ratio": 1.2} | arguments)
