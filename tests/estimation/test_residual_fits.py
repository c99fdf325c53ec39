"""Whole fits with correlated and t residuals, and all that follows from them."""

import functools
import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jmh_polars as jmh

LAWS = {
    "correlated": {"serial": 0.5, "same_time": 0.2, "range": 0.6},
    "t": {"df": 4},
    "both": {"serial": 0.5, "same_time": 0.2, "range": 0.6, "df": 5},
}
PLAIN = jmh.JointModel(**jmh.true_model())
CLEAN = jmh.simulate(800, seed=2)


@functools.cache
def case(name):
    tables = jmh.simulate(1500, seed=1, residuals=LAWS[name])
    return jmh.JointModel(**jmh.true_model(residuals=LAWS[name])).fit(*tables), *tables


def residual_rows(fit):
    return {row["term"]: row for row in fit.tidy().filter(submodel="residual").iter_rows(named=True)}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_the_truth_is_recovered(name):
    table = (
        case(name)[0]
        .tidy()
        .join(jmh.true_values(residuals=LAWS[name]), ["submodel", "cause", "term"], nulls_equal=True)
    )
    assert set(table.filter(submodel="residual")["term"]) == set(LAWS[name])
    assert ((table["estimate"] - table["truth"]) / table["std_error"]).abs().max() < 3.5
    assert table.filter(submodel="residual")["p_value"].is_null().all()
    assert (table["conf_low"] < table["estimate"]).all() and (table["estimate"] < table["conf_high"]).all()


@settings(max_examples=4)
@given(st.integers(0, 999))
@pytest.mark.slow
def test_row_order_never_matters(seed):
    fit, visits, subjects = case("both")
    few = [table.filter(pl.col("id") <= 150) for table in (visits, subjects)]
    fit_of = functools.partial(fit.model.fit, se="none", start=fit, control=jmh.Control(max_iterations=3))
    with pytest.warns(jmh.ConvergenceWarning):
        one, other = fit_of(*few), fit_of(*(table.sample(fraction=1, shuffle=True, seed=seed) for table in few))
    assert one.tidy().equals(other.tidy())


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow
def test_kinds_of_error_agree_under_the_true_model(name):
    fit, *tables = case(name)
    for se in ("empirical", "robust"):
        other = fit.model.fit(*tables, se=se, start=fit)
        assert other.tidy()["std_error"].to_numpy() == pytest.approx(fit.tidy()["std_error"].to_numpy(), rel=0.2)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow
def test_forecast_bands_hold_new_readings_and_follow_the_latest(name):
    fit, visits, subjects = case(name)
    new = visits.filter(time=1.25).unique("id", keep="first", maintain_order=True).select("id", "y")
    band = fit.forecast(visits, subjects, landmark=1, times=1.25, level=0.8).join(new, on="id")
    assert band["y"].is_between(band["low"], band["high"]).mean() == pytest.approx(0.8, abs=0.04)
    if "serial" in LAWS[name]:
        assert (band["y"] - band["expected"]).abs().mean() < 0.98 * (band["y"] - band["mean"]).abs().mean()
    else:
        assert "expected" not in band.columns


@pytest.mark.slow
def test_the_band_of_a_subject_with_a_known_mean_is_students():
    from scipy import stats

    visits, subjects = case("t")[1:]
    fit = jmh.JointModel("y ~ x1 + x2 + x3 + time", family="t").fit(visits)
    band, df = (
        fit.forecast(visits, subjects.head(1), landmark=0, times=1, level=0.99),
        residual_rows(fit)["df"]["estimate"],
    )
    scale = np.exp(fit.tidy().filter(submodel="variance")["estimate"][0] / 2)
    assert band["high"][0] - band["mean"][0] == pytest.approx(scale * stats.t.ppf(0.995, df), rel=1e-4)
    assert band["within_sd"][0] == pytest.approx(scale * stats.t.std(df))


@pytest.mark.parametrize("name", ["correlated", "both"])
@pytest.mark.slow
def test_the_mode_of_the_effects_is_near_their_mean_with_many_visits(name):
    fit, visits, subjects = case(name)
    effects = fit.random_effects(visits, subjects.filter(pl.col("event_time") > 6))
    assert ((effects["mode"] - effects["mean"]) / effects["sd"]).abs().max() < 0.4


def test_a_saved_fit_has_its_law(tmp_path):
    fit, visits, subjects = case("both")
    fit.save(tmp_path / "fit.jmh")
    loaded = jmh.load(tmp_path / "fit.jmh")
    assert loaded.model == fit.model and loaded.tidy().equals(fit.tidy()) and repr(loaded) == repr(fit)
    risks = [one.predict(visits, subjects.head(20), landmark=1, horizons=3, intervals=True) for one in (fit, loaded)]
    assert risks[0].equals(risks[1]) and (risks[0]["std_error"] > 0).all()


@pytest.mark.slow
def test_normal_independent_data_send_the_law_to_its_limits_without_harm():
    plain = PLAIN.fit(*CLEAN)
    for options in ({"family": "t"}, {"correlation": "serial"}):
        fit = replace(PLAIN, **options).fit(*CLEAN)
        both = fit.tidy().join(plain.tidy(), ["submodel", "cause", "term"], nulls_equal=True)
        assert fit.converged and fit.log_likelihood > plain.log_likelihood - 0.02
        assert (
            both.filter(submodel="association")
            .select((pl.col("estimate") - pl.col("estimate_right")).abs().max())
            .item()
            < 0.05
        )
        assert both["std_error"].null_count() == 0
        assert jmh.compare(plain, fit)["p_value"][1] > 0.05
        assert fit.predict(*CLEAN, landmark=1, horizons=2, intervals=True)["std_error"].is_finite().all()


def test_compare_minds_the_boundaries():
    fit, *tables = case("correlated")
    rough = {"se": "none", "control": jmh.Control(checks=False)}  # these models are wrong on purpose
    serial, plain = (replace(fit.model, correlation=parts).fit(*tables, **rough) for parts in ("serial", None))
    table = jmh.compare(plain, serial, fit)
    assert table["law"].to_list()[1:] == ["0.5 chi2(2) + 0.5 chi2(3), conservative", "0.5 chi2(0) + 0.5 chi2(1)"]
    assert table["added"][2] == "residual: same_time" and table["p_value"].max() < 1e-6
    with pytest.raises(jmh.ModelError, match="residual: df"):
        jmh.compare(replace(PLAIN, family="t").fit(*tables, **rough), fit)


@pytest.mark.parametrize("tables", [CLEAN, jmh.simulate(300, seed=1, residuals={"same_time": 0.3})])
def test_exact_duplicates_are_named(tables):
    visits, subjects = tables
    twice = pl.concat([visits, visits.filter(pl.col("id").is_in([7, 11, 12]))])
    with pytest.raises(jmh.DataError, match=r"exact duplicates.*\b7\b.*clean_visits"):
        replace(PLAIN, correlation="serial").fit(twice, subjects)


def test_rounded_repeats_may_agree_by_chance():
    visits, subjects = jmh.simulate(500, seed=1, residuals={"same_time": 0.3})
    visits = visits.with_columns((pl.col("y") * 2).round() / 2)
    assert visits.is_duplicated().sum() > 100
    assert replace(PLAIN, correlation="same_time").fit(visits, subjects, se="none").converged
    logged = replace(PLAIN, mean=PLAIN.mean.replace("y ~", "log(y) ~"), correlation="same_time")
    assert logged.fit(
        visits.with_columns(pl.col("y") + 40), subjects, se="none", control=jmh.Control(checks=False)
    ).converged


def test_same_time_is_held_at_zero_where_no_readings_share_a_time():
    with pytest.warns(jmh.ConvergenceWarning, match="same_time is held at zero"):
        fit = replace(PLAIN, correlation="same_time").fit(*CLEAN)
    assert (residual_rows(fit)["same_time"]["estimate"], residual_rows(fit)["same_time"]["std_error"]) == (0, None)
    assert fit.log_likelihood == pytest.approx(PLAIN.fit(*CLEAN).log_likelihood, abs=1e-3)


def test_the_unit_of_time_moves_the_range_alone():
    fit, visits, subjects = case("correlated")
    model = replace(fit.model, time="days", hazard=fit.model.hazard.replace("event_time", "exit"))
    days = model.fit(
        visits.with_columns(days=pl.col("time") * 365), subjects.with_columns(exit=pl.col("event_time") * 365)
    )
    assert residual_rows(days)["range"]["estimate"] == pytest.approx(
        365 * residual_rows(fit)["range"]["estimate"], rel=1e-3
    )
    assert days.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)


@pytest.mark.slow
def test_plain_em_the_bootstrap_and_landmarking_carry_the_law():
    fit, *tables = case("correlated")
    few = [table.filter(pl.col("id") <= 400) for table in tables]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.ModelWarning)
        quick, em = (fit.model.fit(*few, control=jmh.Control(method=m, tolerance=0.05)) for m in ("accelerated", "em"))
        assert em.log_likelihood == pytest.approx(quick.log_likelihood, abs=0.01)
        assert quick.bootstrap(*few, replicates=3, seed=1).tidy().filter(term="serial")["std_error"].item() > 0
        assert "serial" in jmh.landmark(fit.model, *tables, at=[1.5]).tidy()["term"]


@pytest.mark.parametrize("options", [{"correlation": "ar1"}, {"correlation": 0.5}, {"family": "cauchy"}])
def test_an_unknown_law_is_refused_at_once(options):
    with pytest.raises(jmh.ModelError, match="There is no"):
        replace(PLAIN, **options)
