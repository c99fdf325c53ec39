"""The example plugins, installed and found by entry point, and the conformance checks."""

import itertools
import sys
from dataclasses import dataclass, field, replace

import polars as pl
import pytest
from installed_plugins import installed  # noqa: F401
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from written_features import Bound, Written

import jmh_polars as jmh
from jmh_polars import testing
from jmh_polars.association.structure import ASSOCIATIONS
from jmh_polars.errors import JMHError
from jmh_polars.landmarking.variants import Window

pytestmark = pytest.mark.usefixtures("installed")

VISITS, SUBJECTS = jmh.simulate(500, seed=1)
MODEL = jmh.JointModel(**jmh.true_model(), association="value")


def test_the_packages_are_found_by_entry_point():
    found = jmh.plugins(check=True).filter(pl.col("source").str.starts_with("jmh-"))
    assert found.select("kind", "name", "source", "problem").rows() == [
        ("association", "cumulative_exposure", "jmh-cumulative-exposure", None),
        ("association", "current_sd", "jmh-current-sd", None),
        ("landmarking", "stacked", "jmh-stacked-landmark", None),
    ]


@pytest.mark.parametrize("check", testing.ASSOCIATION_CHECKS)
@pytest.mark.parametrize(
    "name", ["shared", "none", "value", "latent", "slope", "frozen", "current_sd", "cumulative_exposure"]
)
def test_associations_conform(name, check):
    check(name)


@pytest.mark.parametrize("check", testing.LANDMARKING_CHECKS)
@pytest.mark.parametrize("variant", ["residual", Window(3), "stacked"], ids=str)
def test_variants_conform(variant, check):
    check(variant)


@dataclass(frozen=True)
class Drifting(jmh.Association):
    calls: object = field(default_factory=itertools.count, init=False)

    def features(self, process):
        return {"mean": process.mean.lag(next(self.calls))}


class Peeking(jmh.LandmarkVariant):
    def build(self, study, landmarks):
        data = study.at(landmarks[0])
        return replace(data, visits=study.visits.join(data.subjects, on="id", how="semi"))


class Sampling(jmh.LandmarkVariant):
    def build(self, study, landmarks):
        data = study.at(landmarks[0])
        return replace(data, visits=data.visits.sample(fraction=0.5))


class Eventless(jmh.LandmarkVariant):
    def build(self, study, landmarks):
        return study.at(landmarks[0]).censored_at(2.0)


@pytest.mark.parametrize(
    ("check", "plugin", "message"),
    [
        (testing.check_association_is_repeatable, Drifting(), "different features"),
        (testing.check_association_is_repeatable, Written(lambda p: p.mean), "cannot be pickled"),
        (testing.check_association_saves, Written(lambda p: p.mean), "cannot be saved"),
        (testing.check_association_is_finite, Written(lambda p: (p.log_variance + 2).log()), "not finite"),
        (testing.check_association_fits_and_predicts, Written(lambda p: p.latent_mean.log()), "not finite"),
        (testing.check_landmarking_is_usable_by_name, Peeking(), "has no name"),
        (testing.check_landmarking_is_repeatable, Sampling(), "different data"),
        (testing.check_landmarking_ignores_later_visits, Peeking(), "uses visits after the landmarks"),
        (testing.check_landmarking_fits_and_predicts, Eventless(), "Some landmarks failed"),
    ],
)
def test_each_check_catches_its_fault(check, plugin, message):
    with pytest.raises(AssertionError, match=message):
        check(plugin)


def test_exposure_over_a_window_is_its_length_times_the_mean_at_its_middle():
    windowed = Bound(ASSOCIATIONS.create("cumulative_exposure", {"window": 3}))
    assert_allclose(windowed(0, [1.0, 5.0])[0], 3 * Bound("value")(0, [-0.5, 3.5])[0])


def test_a_saved_fit_needs_its_plugin_and_says_so(installed, tmp_path, monkeypatch):  # noqa: F811
    fit = replace(MODEL, association="current_sd").fit(VISITS, SUBJECTS)
    fit.save(tmp_path / "sd.jmh")
    risks = [
        f.predict(VISITS, SUBJECTS.head(3), landmark=1, horizons=[3]) for f in (fit, jmh.load(tmp_path / "sd.jmh"))
    ]
    assert_frame_equal(*risks)
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder != str(installed)])
    with pytest.raises(JMHError, match=r"no association named 'current_sd'.*install that package"):
        jmh.load(tmp_path / "sd.jmh")


def test_a_stack_of_one_landmark_is_that_landmarks_fit_with_robust_errors():
    stacked = jmh.landmark(MODEL, VISITS, SUBJECTS, at=[2], variant="stacked", window=4)
    alone = jmh.landmark(MODEL, VISITS, SUBJECTS, at=[2], variant="window", window=4, se="robust")
    assert_frame_equal(stacked.tidy(), alone.tidy(), rel_tol=1e-4, abs_tol=1e-5)
    risks = [fits.predict(VISITS, SUBJECTS.head(5), window=2) for fits in (stacked, alone)]
    assert_frame_equal(*risks, abs_tol=1e-5)


def stack_by_hand(landmarks, subjects):
    copies = [
        subjects.filter(pl.col("event_time") > time).with_columns(copy=pl.col("id") * 10 + j, s=float(time))
        for j, time in enumerate(landmarks)
    ]
    stack = pl.concat(copies)
    visits = VISITS.select("id", "time", "y").join(stack.select("id", "copy", "s"), on="id")
    return visits.filter(pl.col("time") <= pl.col("s")).drop("id", "s"), stack


@pytest.mark.parametrize("cluster", [None, "id", "family"])
def test_the_supermodel_is_the_fit_to_a_stack_built_by_hand(cluster):
    subjects = SUBJECTS.with_columns(family=pl.col("id") // 3, arm=pl.col("id") % 2)
    model = replace(MODEL, association="shared", hazard=f"{MODEL.hazard} + strata(arm)")
    stacked = jmh.landmark(model, VISITS, subjects, at=[1, 2, 3], variant="stacked", cluster=cluster).tidy()
    of_copies = {part: getattr(model, part).replace("| id", "| copy") for part in ("mean", "variance")}
    by_hand = replace(model, **of_copies, hazard=f"{MODEL.hazard} + strata(arm, s)")
    expected = by_hand.fit(*stack_by_hand([1, 2, 3], subjects), cluster=cluster or "id").tidy()
    assert_allclose((stacked["estimate"] - expected["estimate"]) / expected["std_error"], 0, atol=2e-3)
    assert_allclose(stacked["std_error"], expected["std_error"], rtol=2e-3)


@pytest.mark.slow
def test_the_supermodels_errors_are_the_spread_of_its_estimates():
    """Errors that took the copies for independent subjects would be about 0.6 of it."""
    model = jmh.JointModel("y ~ time + (1 | id)", hazard="Surv(event_time, cause) ~ x1", association="value")
    tables = (jmh.simulate(250, "homogeneous", seed=seed) for seed in range(25))
    with pytest.warns(jmh.ModelWarning, match="'log_variance' was dropped"):
        runs = pl.concat(jmh.landmark(model, *t, at=[0.5, 1, 1.5], variant="stacked").tidy() for t in tables)
    ratios = runs.group_by("submodel", "cause", "term").agg(ratio=pl.mean("std_error") / pl.std("estimate"))
    assert 0.85 < ratios["ratio"].mean() < 1.2


@pytest.mark.parametrize("association", [pytest.param("current_sd", marks=pytest.mark.slow), "cumulative_exposure"])
def test_a_plugin_can_be_landmarked_and_cross_validated(association):
    model = replace(MODEL, association=association, hazard="Surv(event_time, cause) ~ x3")
    fits = jmh.landmark(model, VISITS, SUBJECTS, at=2, se="none")
    scores = jmh.evaluate(fits.predict(VISITS, SUBJECTS, window=2), SUBJECTS, model)
    folds = jmh.cross_validate(model, VISITS, SUBJECTS, landmark=2, horizons=[4], folds=2, seed=1)
    for table in (scores, folds):
        assert table["value"].null_count() == 0
        assert table.filter(metric="auc", cause="1")["value"].min() > 0.6


def test_the_supermodel_predicts_from_each_landmarks_own_baseline():
    """The landmarks share coefficients, so their mean risks can each be right only if their baselines differ."""
    fits = jmh.landmark(MODEL, VISITS, SUBJECTS, at=[1, 3], variant="stacked", window=2)
    groups = jmh.calibration(fits.predict(VISITS, SUBJECTS), SUBJECTS, MODEL, groups=1)
    assert groups.select("landmark", "horizon").unique().sort("landmark").rows() == [(1, 3), (3, 5)]
    assert_allclose(groups["predicted"], groups["observed"], atol=0.01)


def test_the_supermodel_takes_start_stop_rows_and_weights():
    subjects = SUBJECTS.with_columns(w=1.0 + pl.col("id") % 3)
    middle = pl.col("event_time") / 2
    halves = [subjects.with_columns(start=0.0, event_time=middle, cause=0), subjects.with_columns(start=middle)]
    split = replace(MODEL, hazard=MODEL.hazard.replace("Surv(", "Surv(start, "))
    results = []
    for model, rows in [(MODEL, subjects), (split, pl.concat(halves, how="vertical_relaxed"))]:
        fits = jmh.landmark(model, VISITS, rows, at=[1, 2], variant="stacked", window=3, weights="w")
        results.append((fits.tidy(), fits.predict(VISITS, rows.filter(pl.col("id") < 9))))
    for whole, in_halves in zip(*results, strict=True):
        assert_frame_equal(whole, in_halves, rel_tol=1e-3, abs_tol=1e-5)


def test_stacking_the_same_data_twice_adds_no_information():
    """No visit and no exit lies between these landmarks, so only clustering keeps the errors from shrinking."""
    subjects = SUBJECTS.filter(pl.col("event_time") > 2.2)
    tables = VISITS.join(subjects, on="id", how="semi"), subjects
    twice = jmh.landmark(MODEL, *tables, at=[2.1, 2.2], variant="stacked")
    once = jmh.landmark(MODEL, *tables, at=[2.1], se="robust")
    assert twice.fits[2.1] is twice.fits[2.2]
    assert twice.tidy()["landmark"].is_null().all()
    assert_allclose((twice.tidy()["estimate"] - once.tidy()["estimate"]) / once.tidy()["std_error"], 0, atol=0.01)
    assert_allclose(twice.tidy()["std_error"], once.tidy()["std_error"], rtol=0.01)


@pytest.mark.slow
def test_a_stacked_model_takes_its_sites_as_clusters():
    visits, subjects = jmh.simulate(2000, seed=1)
    visits = visits.with_columns(pl.col("y") + pl.col("id") % 40 / 5)
    subjects = subjects.with_columns(practice=pl.col("id") % 40)
    model = jmh.add_terms(replace(MODEL, association="shared"), mean="(1 | practice)")
    stacked = jmh.landmark(model, visits, subjects, at=[2], variant="stacked")
    alone = jmh.landmark(model, visits, subjects, at=[2], se="robust")
    assert_frame_equal(stacked.tidy(), alone.tidy(), rel_tol=1e-3, abs_tol=1e-4)
