"""Landmark fits take, and save, every model that `fit` takes."""

import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hazard_cohort import BY_CAUSE, DATA, HAZARD, MODELS, QUIET, entered, model, tables
from installed_plugins import installed  # noqa: F401
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jmh_polars as jmh

VISITS, SUBJECTS = DATA
VISITS = VISITS.with_columns(z=pl.col("y") * 0.3 + np.random.default_rng(0).normal(size=len(VISITS)))
CHANGE = pl.when(pl.col("id") % 3 == 0).then(1.5).otherwise(3.5)
ROWS = pl.concat(
    [
        SUBJECTS.with_columns(
            start=0.0,
            exit=pl.min_horizontal("exit", CHANGE),
            cause=pl.col("cause") * (pl.col("exit") <= CHANGE),
            drug=0,
        ),
        SUBJECTS.filter(pl.col("exit") > CHANGE).with_columns(start=CHANGE, drug=1),
    ]
)
START_STOP = "Surv(start, exit, cause) ~ x + drug"
TWO = {"mean": ["y ~ t + (1 | id)", "z ~ t + (1 | id)"], "variance": ["~ 1 + (1 | id)", "~ 1"]}
CASES = {name: (one, SUBJECTS) for name, one in MODELS.items()} | {
    "no event of its own": (model("Surv(exit, cause == 1) ~ x"), SUBJECTS),
    "serial and t": (model(HAZARD, correlation=["serial"], family="t"), SUBJECTS),
    "two biomarkers": (model(BY_CAUSE, {1: ["value", "shared"], 2: None}, **TWO), SUBJECTS),
    "two biomarkers in time": (model(HAZARD, ["shared:I(t > 3)", "latent"], **TWO), SUBJECTS),
    "knots": (model(f"{HAZARD} + x:ns(t, knots=[3, 5])", mean="y ~ ns(t, knots=[1, 3]) + (1 | id)"), SUBJECTS),
    "step in the mean": (model(HAZARD, "value", mean="y ~ t + I(t > 3) + (1 | id)"), SUBJECTS),
    "start-stop": (model(START_STOP, "value", mean="y ~ t + drug + (1 | id)"), ROWS),
    "smooth start-stop": (model(START_STOP, mean="y ~ t + drug + (1 | id)", baseline="spline"), ROWS),
    "smooth, entry as a covariate": (model("Surv(entry, exit, cause) ~ x + entry", baseline="weibull"), None),
    "no random effect": (model(HAZARD, "none", mean="y ~ t", variance="~ x", id="id"), SUBJECTS),
}
QUICK = ["by cause", "in time", "spline"]


@pytest.mark.filterwarnings("ignore::jmh_polars.JMHWarning")
@pytest.mark.usefixtures("installed")
@pytest.mark.parametrize(
    ("name", "variant"),
    [
        pytest.param(name, variant, marks=[] if name in QUICK and variant == "stacked" else pytest.mark.slow)
        for name in CASES
        for variant in ("residual", "window", "stacked")
    ],
)
def test_every_model_is_fitted_saved_and_predicts(name, variant, tmp_path):
    joint, subjects = CASES[name]
    data = entered(VISITS, SUBJECTS) if subjects is None else (VISITS, subjects)
    window = {"window": 3} if variant == "window" else {}
    fits = jmh.landmark(joint, *data, at=[2, 3], variant=variant, control=QUIET, **window)
    stopped = {at: fit.message for at, fit in fits.fits.items() if not (fit.converged or fit.boundary)}
    if (name, variant) == ("weibull", "window"):  # the 39 events of cause 2 thin out faster than 1 / t: no maximum
        assert "rho is going to zero" in stopped.pop(2)
    assert not fits.failures and not stopped
    fits.save(tmp_path / "fits.jmh")
    loaded = jmh.load(tmp_path / "fits.jmh")
    assert loaded.model == joint and repr(loaded) == repr(fits)
    risks = fits.predict(*data, window=2)
    assert_frame_equal(loaded.predict(*data, window=2), risks)
    for (landmark,), own in risks.filter(cause=risks["cause"][0]).group_by("landmark"):
        seen = jmh.calibration(own, data[1], joint, groups=1).row(0, named=True)
        assert abs(seen["predicted"] - seen["observed"]) < 2 * seen["std_error"], landmark


@pytest.mark.parametrize(
    "stepped", [model(f"{HAZARD} + x:I(t > 2)"), model(f"{HAZARD} + I(x * (t > 2))"), model(HAZARD, "shared:I(t > 2)")]
)
def test_after_a_step_in_time_the_model_is_the_one_without_it(stepped):
    with pytest.warns(jmh.ModelWarning, match="At landmark 3: Some terms cannot be estimated"):
        found = jmh.landmark(stepped, *DATA, at=3, control=QUIET)
    assert_frame_equal(found.tidy(), jmh.landmark(model(HAZARD), *DATA, at=3, control=QUIET).tidy())


def test_a_term_that_is_zero_after_the_landmark_does_not_become_a_main_effect():
    with pytest.warns(jmh.ModelWarning, match="Some terms cannot be estimated"):
        found = jmh.landmark(model("Surv(exit, cause) ~ x + I(smoker * (t < 2))"), *DATA, at=3, control=QUIET)
    assert found.tidy().filter(submodel="hazard", cause="1")["term"].to_list() == ["x"]


def test_a_weibull_landmark_without_an_association_is_the_fit_with_entry_at_it():
    found = jmh.landmark(model(HAZARD, "none", baseline="weibull"), *DATA, at=2, control=QUIET).fits[2]
    later = SUBJECTS.filter(pl.col("exit") > 2).with_columns(entry=2.0)
    seen = VISITS.filter(pl.col("t") <= 2).join(later, on="id", how="semi")
    expected = model("Surv(entry, exit, cause) ~ x + smoker", "none", baseline="weibull").fit(
        seen, later, control=QUIET
    )
    assert_frame_equal(found.tidy(), expected.tidy())


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["weibull", "spline"])
def test_smooth_landmarks_agree_with_the_unspecified_baseline(baseline):
    data = tables(4_000, seed=5)
    free, smooth = (
        jmh.landmark(replace(model(HAZARD), baseline=kind), *data, at=3, control=QUIET)
        for kind in ("unspecified", baseline)
    )
    ratios = [fits.tidy().filter(submodel="association", cause="1") for fits in (free, smooth)]
    assert_allclose((ratios[0]["estimate"] - ratios[1]["estimate"]) / ratios[0]["std_error"], 0, atol=0.5)
    assert_allclose(*(fits.predict(*data, window=2)["risk"] for fits in (free, smooth)), atol=0.03)


def test_a_smooth_landmark_refuses_features_that_need_the_rows_before_it():
    joint = model(START_STOP, "value", mean="y ~ t + drug + (1 | id)", baseline="spline")
    with pytest.raises(jmh.ModelError, match="reads earlier start-stop rows"):
        jmh.landmark(joint, VISITS, ROWS, at=2, control=QUIET)


def test_a_time_inside_a_grouped_interval_is_warned_of():
    with pytest.warns(jmh.ModelWarning, match=r"2\.5 lies inside the interval from 2 to 3"):
        jmh.landmark(MODELS["grouped"], *DATA, at=2.5, control=QUIET)
    risk = SUBJECTS.select("id", cause=1, landmark=2.0, horizon=4.0, risk=pl.col("x").abs() / 10)
    with warnings.catch_warnings(action="error"):
        jmh.evaluate(risk, SUBJECTS, MODELS["grouped"])
    with pytest.warns(jmh.ModelWarning, match=r"4\.5 lies inside the interval from 4 to 5"):
        jmh.evaluate(risk.with_columns(horizon=4.5), SUBJECTS, MODELS["grouped"])


def test_absurd_sizes_are_refused_at_once():
    with pytest.raises(jmh.ModelError, match="limit of 10,000 times"):
        jmh.landmark(model(HAZARD), *DATA, at=range(10**12))
    with pytest.raises(jmh.ModelError, match="limit of 100,000 fits"):
        jmh.cross_validate(model(HAZARD), *DATA, landmark=2, horizons=4, repeats=10**9)
