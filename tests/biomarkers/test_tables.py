"""The tables for a paper, for one biomarker of several."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import polars as pl
import pytest
from slow_cases import with_slow
from two_pressures import CONTROL, MEANS, MODEL, estimates, fit_of, grid, incidence, tables

import jmh_polars as jmh

CALLS = {
    "variability_ratios": lambda fit, **which: jmh.variability_ratios(fit, sd=9, reference=6, **which),
    "variability_quartiles": lambda fit, **which: jmh.variability_quartiles(fit, *tables(), **which),
    "dose_response": lambda fit, **which: jmh.dose_response(fit, *tables(), sd=[5, 9], **which),
    "subgroups": lambda fit, **which: jmh.subgroups(fit, *tables(), by="group", **which),
    "standardised_risks": lambda fit, **which: jmh.standardised_risks(
        fit, *tables(), horizons=0.5, percentiles=90, **which
    ),
    "two_stage": lambda fit, **which: jmh.two_stage(fit, *tables(), landmark=3, groups=2, **which),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_table_needs_a_biomarker_and_names_the_choices(name):
    with pytest.raises(jmh.ModelError, match="biomarker='sbp' or biomarker='dbp'"):
        CALLS[name](fit_of())
    with pytest.raises(jmh.ModelError, match=r"no biomarker 'hdl'.*sbp and dbp"):
        CALLS[name](fit_of(), biomarker="hdl")
    with pytest.raises(jmh.ModelError, match="variability of 'dbp'"):
        CALLS[name](fit_of(variance=("~ 1 + (1 | id)", "~ 1")), biomarker="dbp")


@pytest.mark.parametrize("name", with_slow(CALLS, "dose_response"))
@pytest.mark.slow
def test_a_table_is_the_same_under_another_order_and_other_names_of_terms(name):
    if slow := name in ("dose_response", "standardised_risks"):  # with two omegas
        variances = ("~ 1", MODEL.variance)
        fits = (
            fit_of(variance=variances),
            fit_of(mean=MEANS[::-1], variance=variances[::-1], association=("latent", "shared")),
        )
    else:
        fits = fit_of(), fit_of(mean=MEANS[::-1], association="latent")
    one, other = (CALLS[name](fit, biomarker="dbp") for fit in fits)
    assert one.columns[0] == "biomarker" and set(one["biomarker"]) == {"dbp"}
    assert one["held_fixed"][-1] == "sbp.b[Intercept], dbp.b[Intercept]" + ", sbp.omega[Intercept]" * (not slow)
    ours, theirs = (table.select(pl.selectors.float()).to_numpy() for table in (one, other))
    assert ours == pytest.approx(theirs, rel=0.02, abs=1e-3, nan_ok=True)
    if draw := getattr(jmh.plot, name, None):
        assert "Variability of DBP." in draw(one, labels={"dbp": "DBP"}).get_supxlabel()
        with pytest.raises(jmh.ModelError, match=r"table.filter\(biomarker='dbp'\)"):
            draw(pl.concat([one, one.with_columns(biomarker=pl.lit("sbp"))]))


def test_ratios_and_sds_are_those_of_the_biomarker():
    fit = fit_of(family="t", variance=("~ 1 + (1 | id)", "~ 1"))
    alpha, df = estimates(fit, "association", "1")["sbp.omega[Intercept]"], estimates(fit, "residual")["df"]
    assert CALLS["variability_ratios"](fit, biomarker="sbp")["hazard_ratio"][0] == pytest.approx(1.5 ** (2 * alpha))
    median = jmh.variability_quartiles(fit, *tables(), groups=3, biomarker="sbp")["sd"][1]
    assert median**2 == pytest.approx(np.exp(estimates(fit, "variance")["sbp.Intercept"]) * df / (df - 2))


def test_the_typical_visit_is_one_at_which_the_biomarker_was_read():
    fit, (visits, subjects) = fit_of(variance="~ time + (1 | id)"), tables()
    visits = visits.with_columns(pl.when(pl.col("time") < 3).then("dbp")).drop_nulls("sbp")
    time = visits.drop_nulls("dbp").group_by("id").agg(pl.mean("time"))["time"].mean()
    median, tau = (
        jmh.variability_quartiles(fit, visits, subjects, groups=3, biomarker="dbp")["sd"][1],
        fit.solution.parameters.tau,
    )
    assert median == pytest.approx(np.exp((tau[2] + tau[3] * time) / 2))


def test_standardised_risks_set_one_variability_and_leave_the_other_effects_their_law():
    fit, (visits, subjects) = fit_of(), (table.filter(pl.col("id") < 12) for table in tables())
    with pytest.warns(jmh.DataWarning, match="12 usable subjects"):
        table = jmh.standardised_risks(fit, visits, subjects, horizons=3, percentiles=90, biomarker="sbp")
    sigma, others = fit.solution.parameters.sigma, [0, 1, 3]
    theta, weight = grid(sigma[np.ix_(others, others)], 7)
    theta = np.insert(theta, 2, NormalDist().inv_cdf(0.9) * sigma[2, 2] ** 0.5, axis=1)
    direct = np.mean([incidence(fit, x, theta, 0, 3)[1] @ weight for x in subjects["x"]], axis=0)
    assert table["risk"].to_numpy() == pytest.approx(direct, rel=1e-3)


def test_two_stage_is_that_of_the_biomarker_alone():
    visits, subjects = tables()
    own = visits.drop_nulls("dbp")
    alone = replace(MODEL, mean=MEANS[1]).fit(own, subjects, control=CONTROL)
    theirs = jmh.two_stage(alone, own, subjects, landmark=3, groups=2)
    ours = CALLS["two_stage"](fit_of(), biomarker="dbp").drop("biomarker")
    usual = pl.col("measure") != "joint model"
    assert ours.filter(usual).equals(theirs.filter(usual))


def test_a_subgroup_without_readings_is_refused():
    visits, subjects = tables()
    with pytest.raises(jmh.DataError, match="'true' of 'unread' has no reading of 'dbp'"):
        unread = subjects.with_columns(unread=pl.col("id") % 20 == 7)
        jmh.subgroups(fit_of(), visits, unread, by="unread", biomarker="dbp")


def test_table_one_describes_each():
    visits, subjects = tables()
    table = jmh.table_one(fit_of(), visits, subjects)
    for name in ("sbp", "dbp"):
        each = visits.drop_nulls(name).group_by("id").agg(mean=pl.mean(name), SD=pl.std(name))
        for what in ("mean", "SD"):
            row = table.row(by_predicate=pl.col("variable") == f"subject's {what} of {name}", named=True)
            assert (row["count"], row["mean"]) == pytest.approx((each[what].count(), each[what].mean()))
        assert table.filter(variable=f"readings of {name}")["mean"][0] == pytest.approx(visits[name].count() / 500)
    assert jmh.table_one(fit_of(), visits, subjects, biomarker="dbp").equals(
        table.filter(~pl.col("variable").str.contains("sbp"))
    )


def test_a_pooled_correlation_may_be_negative():
    visits, subjects = tables()
    model, visits = replace(MODEL, variance="~ 1"), visits.with_columns(-pl.col("dbp"))
    fits = [model.fit(visits, subjects.with_columns(pl.col("x") * k), control=CONTROL) for k in (1, 1.01)]
    pooled, one = (table.row(-1, named=True) for table in (jmh.pool(fits, df_complete=np.inf), fits[0].tidy()))
    assert one["term"] == "cor(sbp, dbp)" and one["conf_high"] < 0
    for column in ("conf_low", "conf_high", "statistic"):
        assert pooled[column] == pytest.approx(one[column], rel=1e-3)
