"""What users get from hazards by cause, in time, smooth and grouped."""

import numpy as np
import polars as pl
import pytest
from hazard_cohort import BY_CAUSE, DATA, HAZARD, MODELS, QUIET, SHARP, entered, fit_of, model, tables

import jmh_polars as jmh
from jmh_polars.cohort import encode
from jmh_polars.inference.bootstrap import resample


def covers(fit, truth):
    rows = fit.tidy().filter(cause="1").rows_by_key("term", named=True, unique=True)
    return {
        term: abs(rows[term]["estimate"] - value) < 3 * rows[term]["std_error"] < 0.4 for term, value in truth.items()
    }


TRUTH = {"x": 0.4, "smoker": 0.5, "b[Intercept]": 0.5, "omega[Intercept]": 0.5}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hazard", "options", "more"),
    [
        ("Surv(entry, exit, cause) ~ x + smoker", {"baseline": "weibull"}, {"rho": 1.4, "log(lambda)": np.log(0.06)}),
        ("Surv(entry, exit, cause) ~ x + smoker", {"baseline": "spline"}, {}),
        ("Surv(year, cause) ~ x + smoker", {"ties": "grouped"}, {}),
    ],
)
def test_the_truth_is_recovered(hazard, options, more):
    data = tables(8_000, seed=2)
    fit = model(hazard, **options).fit(*(entered(*data) if "entry" in hazard else data), control=QUIET)
    assert all(covers(fit, TRUTH | more).values())


def test_an_association_that_fades_is_recovered_in_both_periods():
    joint = model(HAZARD, jmh.OverTime("shared", "I(t > 3)"))
    fit, later = joint.fit(*tables(8_000, seed=4, late=0.0), control=QUIET), ":I(t > 3)[true]"
    assert all(covers(fit, TRUTH | {f"omega[Intercept]{later}": -0.5, f"b[Intercept]{later}": 0}).values())


def test_grouped_risks_without_covariates_are_the_plain_proportions():
    visits, subjects = tables(600, end=4.0)
    fit = model("Surv(year, cause) ~ 1", "none", ties="grouped").fit(visits, subjects, control=SHARP)
    risks = fit.predict(visits, subjects[:1], landmark=0, horizons=[1, 3, 4])
    shares = [len(subjects.filter(pl.col("year") <= end, cause=k)) / 600 for end in (1, 3, 4) for k in (1, 2)]
    assert risks["risk"].to_list() == pytest.approx(shares, abs=1e-5)


def test_weibull_risks_and_their_errors_are_those_of_the_formula_also_past_follow_up():
    fit = model("Surv(exit, cause > 0) ~ x", "none", baseline="weibull").fit(*DATA, control=QUIET)
    with pytest.warns(jmh.ModelWarning, match="follow-up ends at 8.*extrapolates"):
        found = fit.predict(DATA[0], DATA[1][:1], landmark=0.123, horizons=[0.5, 3.21, 12], intervals=True)
    places = np.flatnonzero(fit.tidy()["cause"].is_not_null())
    (gamma, log_lambda, rho), ends = fit.tidy()["estimate"].gather(places), np.array([0.5, 3.21, 12])
    scale = np.exp(log_lambda + gamma * DATA[1]["x"][0])
    hazard, by_rho = scale * (ends**rho - 0.123**rho), scale * (ends**rho * np.log(ends) - 0.123**rho * np.log(0.123))
    slopes = np.exp(-hazard) * np.array([hazard * DATA[1]["x"][0], hazard, by_rho])
    errors = np.einsum("pt,pq,qt->t", slopes, fit.solution.covariance[np.ix_(places, places)], slopes) ** 0.5
    assert found["risk"].to_numpy() == pytest.approx(-np.expm1(-hazard), rel=1e-6)
    assert found["std_error"].to_numpy() == pytest.approx(errors, rel=0.01)
    table = fit.baseline_hazard()
    assert table["cumulative_hazard"].to_numpy() == pytest.approx(np.exp(log_lambda) * table["time"].to_numpy() ** rho)
    assert (table["hazard"] * table["time"] / rho).to_numpy() == pytest.approx(table["cumulative_hazard"].to_numpy())


def test_a_step_in_time_is_the_same_as_rows_split_by_hand_in_risks_too():
    visits, subjects = DATA
    early = subjects.with_columns(
        entry=0.0, exit=pl.col("exit").clip(0, 3), cause=pl.col("cause") * (pl.col("exit") <= 3)
    )
    split = pl.concat([early, subjects.filter(pl.col("exit") > 3).with_columns(entry=3.0)])
    by_hand = model("Surv(entry, exit, cause) ~ x + smoker + smoker:I(entry >= 3)").fit(visits, split, control=SHARP)
    fit = model(f"{HAZARD} + smoker:I(t > 3)").fit(*DATA, control=SHARP)
    for column in ("estimate", "std_error"):
        assert fit.tidy()[column].to_numpy() == pytest.approx(by_hand.tidy()[column].to_numpy(), abs=5e-4)
    asked, alive = (
        {"landmark": 3.5, "horizons": 7},
        split.filter(pl.col("id").is_in(split.filter(entry=3)["id"].implode())),
    )
    risks = fit.predict(visits, alive.filter(entry=3), **asked), by_hand.predict(visits, alive, **asked)
    assert risks[0]["risk"].to_numpy() == pytest.approx(risks[1]["risk"].to_numpy(), abs=5e-4)


def test_a_cause_without_strata_has_one_baseline_in_all_of_the_others():
    fit = model({1: "Surv(exit, cause) ~ x", 2: "Surv(exit, cause) ~ strata(site)"}, "none").fit(*DATA, control=SHARP)
    plain = model("Surv(exit, cause) ~ x", "none").fit(*DATA, control=SHARP).baseline_hazard().filter(cause="1")
    for site in "ab":
        own = fit.baseline_hazard().filter(cause="1", stratum=site)
        assert own["hazard"].to_numpy() == pytest.approx(plain["hazard"].to_numpy(), rel=1e-4)


def test_a_cause_that_one_group_cannot_have_converges_without_that_term():
    subjects = DATA[1].with_columns(
        cause=pl.when((pl.col("cause") == 2) & (pl.col("smoker") == 0)).then(0).otherwise("cause")
    )
    with pytest.warns(jmh.ConvergenceWarning, match="separation in smoker.*a dict as hazard="):
        model(HAZARD).fit(DATA[0], subjects, control=QUIET)
    for options in ({}, {"baseline": "weibull"}):
        fit = model({1: HAZARD, 2: "Surv(exit, cause) ~ x + strata(smoker)"}, **options).fit(
            DATA[0], subjects, control=QUIET
        )
        assert fit.converged
        with pytest.warns(jmh.ModelWarning, match="no event of the cause '2'"):
            risks = fit.predict(DATA[0], subjects, landmark=0, horizons=5).filter(cause="2").join(subjects, on="id")
        assert ((risks["risk"] > 0) == (risks["smoker"] == 1)).all()


def test_a_term_that_a_cause_lacks_is_in_no_table():
    fit = fit_of("by cause")
    for table in (fit.tidy(), fit.hazard_ratios(), fit.wald(), fit.covariance()):
        assert table.filter(cause="2")["term"].to_list() == ["x"]
    assert fit.aic + 2 * fit.log_likelihood == pytest.approx(2 * len(fit.tidy()))
    with pytest.raises(jmh.ModelError, match="no parameter"):
        fit.contrast({("hazard", 2, "smoker"): 1})
    larger = model(BY_CAUSE).fit(*DATA, control=QUIET)
    test = jmh.compare(fit, larger).row(1, named=True)
    assert (test["df"], test["law"]) == (2, "chi2(2)")
    assert test["added"].startswith("association of cause 2: b[Intercept]")
    with pytest.raises(jmh.ModelError, match="not nested"):
        jmh.compare(
            fit, model(BY_CAUSE | {2: f"{BY_CAUSE[2]} + smoker"}, {1: "none", 2: "shared"}).fit(*DATA, control=QUIET)
        )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_each_option_is_saved_predicted_and_resampled(name, tmp_path):
    fit, asked = fit_of(name), {"landmark": 2, "horizons": [4, 7], "intervals": True}
    fit.save(tmp_path / "fit.jmh")
    again = jmh.load(tmp_path / "fit.jmh")
    assert fit.converged
    assert again.tidy().equals(fit.tidy())
    assert str(again.summary()) == str(fit.summary())
    risks = fit.predict(DATA[0], DATA[1][:20], **asked)
    assert again.predict(DATA[0], DATA[1][:20], **asked).equals(risks)
    assert ((risks["conf_low"] < risks["risk"]) & (risks["risk"] < risks["conf_high"])).all()
    assert len(again.model.fit(*DATA, start=fit, control=QUIET).history()) <= 3
    residuals = fit.martingale_residuals(*DATA).group_by("cause").agg(pl.sum("residual"))
    assert residuals["residual"].abs().max() < 0.1
    ids = pl.DataFrame({"id": encode(fit.fitted.encoding, *DATA).ids})[resample(np.arange(500), 1, 0)].with_row_index(
        "new"
    )
    cold = fit.model.fit(*(ids.join(t, on="id").with_columns(id="new") for t in DATA), control=QUIET).tidy()
    drawn = fit.bootstrap(*DATA, replicates=2, seed=1).draws().filter(replicate=1)
    if name == "spline":  # a replicate keeps the fit's knots, and a cold fit places its own
        drawn, cold = (table.filter(pl.col("submodel") != "baseline") for table in (drawn, cold))
    assert ((drawn["estimate"] - cold["estimate"]).abs() / cold["std_error"]).max() < (
        0.1 if name == "spline" else 0.03
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_a_weight_of_two_is_a_subject_twice_and_robust_errors_are_near_the_models(name):
    visits, subjects = DATA[0], DATA[1].with_columns(w=1.0 + pl.col("id") % 2)
    twice = [
        pl.concat([t, t.filter(pl.col("id") % 2 == 1).with_columns(pl.col("id") + 1000)]) for t in (visits, subjects)
    ]
    if name != "spline":  # its knots are quantiles of the events, whatever their weights
        fits = (
            MODELS[name].fit(visits, subjects, weights="w", se="profile", control=SHARP),
            MODELS[name].fit(*twice, control=SHARP),
        )
        for column in ("estimate", "std_error"):
            assert fits[0].tidy()[column].to_numpy() == pytest.approx(fits[1].tidy()[column].to_numpy(), abs=1e-3)
    for se in ("robust", "empirical"):
        errors = MODELS[name].fit(*DATA, se=se, control=QUIET).tidy()["std_error"]
        assert (errors / fit_of(name).tidy()["std_error"]).is_between(0.7, 1.45).all()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_each_option_is_checked_and_cross_validated(name):
    fit = MODELS[name].fit(*DATA, control=jmh.Control(progress=False, threads=1))
    assert not fit.checks()["flagged"].any()
    scores = jmh.cross_validate(MODELS[name], *DATA, landmark=2, horizons=5, folds=2, seed=1, control=QUIET)
    assert scores.filter(cause="1", metric="auc")["value"].min() > 0.6


def test_a_landmark_holds_the_biomarker_but_not_the_change_in_time():
    fit = jmh.landmark(model(HAZARD, jmh.OverTime("value", "I(t > 4)")), *DATA, at=2, control=QUIET).fits[2]
    assert "mean:I(t > 4)[true]" in fit.tidy()["term"]


def test_a_factor_that_changes_in_time_keeps_its_reference_level():
    fit = model("Surv(exit, cause) ~ site + site:I(t > 3)", "none").fit(*DATA, control=QUIET)
    assert fit.tidy().filter(cause="1")["term"].to_list() == ["site[b]", "site[b]:I(t > 3)[true]"]


def test_a_column_of_subjects_with_the_times_name_is_a_covariate():
    subjects = DATA[1].with_columns(t="x")
    expected = model("Surv(exit, cause) ~ smoker + smoker:x", "none").fit(*DATA, control=QUIET)
    with pytest.warns(jmh.ModelWarning, match="not the model's time"):
        fit = model("Surv(exit, cause) ~ smoker + smoker:t", "none").fit(DATA[0], subjects, control=QUIET)
    assert fit.log_likelihood == expected.log_likelihood
    assert model("Surv(exit, cause) ~ t", "none").fit(DATA[0], subjects, control=QUIET).converged


@pytest.mark.parametrize(
    ("hazard", "options", "message"),
    [
        ({1: HAZARD}, {}, "entries for '1', but the data's causes are '1', '2'"),
        ({1: HAZARD, 2: "Surv(year, cause) ~ x"}, {}, "different Surv"),
        (HAZARD, {"association": {1: "shared", 3: "none"}}, "entries for '1', '3'"),
        (f"{HAZARD} + smoker * I(t > 3)", {}, "baseline hazard absorbs it"),
        (f"{HAZARD} + x:I(t > 3) + x:I(t <= 3)", {}, "collinear"),
        (f"{HAZARD} + smoker:I(t > x)", {}, "steps at each subject's own time"),
        (HAZARD, {"association": jmh.OverTime("shared", "x")}, "in the model's time alone"),
        (HAZARD, {"association": jmh.OverTime("shared", "t", "mean")}, "names the term 'mean'"),
        (HAZARD, {"baseline": "spline", "ties": "grouped"}, "cannot be combined"),
        (HAZARD, {"baseline": "gompertz"}, "Choose one of"),
        (None, {"ties": "grouped"}, "belongs to the hazard"),
    ],
)
def test_mistakes_are_named(hazard, options, message):
    with pytest.raises(jmh.JMHError, match=message):
        model(hazard, **options).fit(*DATA, control=QUIET)


def test_likelihoods_on_different_scales_are_not_compared():
    with pytest.raises(jmh.ModelError, match="different scales"):
        jmh.compare(fit_of("weibull"), model(HAZARD).fit(*DATA, control=QUIET))


def test_the_ratio_in_each_period_is_the_sum_of_its_coefficients_and_is_drawn():
    fit, later = fit_of("in time"), ":I(t > 3)[true]"
    table = fit.hazard_ratios_over_time([3, 5]).filter(cause="1")
    for submodel, term in (("hazard", "smoker"), ("association", "omega[Intercept]")):
        early = {(submodel, 1, term): 1}
        expected = fit.contrast(early, early | {(submodel, 1, term + later): 1})
        assert table.filter(term=term)["hazard_ratio"].to_list() == pytest.approx(expected["estimate"].exp().to_list())
        assert table.filter(term=term)["std_error"].to_list() == pytest.approx(expected["std_error"].to_list())
    drawn = jmh.plot.hazard_ratios_over_time(fit).axes[0].lines[0].get_ydata()
    assert sorted(set(drawn)) == pytest.approx(sorted(table.filter(term="smoker")["hazard_ratio"]))
    with pytest.raises(jmh.ModelError, match="No effect of this model changes"):
        fit_of("weibull").hazard_ratios_over_time()


def test_a_true_smooth_baseline_is_drawn_close_to_the_steps():
    steps, smooth = jmh.plot.baselines(model(HAZARD).fit(*DATA, control=QUIET), fit_of("weibull")).axes[0].lines
    assert smooth.get_ydata()[50:-20] == pytest.approx(steps.get_ydata()[50:-20], rel=0.2)
    with pytest.raises(jmh.ModelError, match="same causes, strata and terms"):
        jmh.plot.baselines(fit_of("weibull"), fit_of("spline"))
