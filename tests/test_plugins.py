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
