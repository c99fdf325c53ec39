import warnings

import numpy as np
import polars as pl
import pytest
from written_features import Bound

import jmh_polars as jmh
from jmh_polars.association import bind, identifiable, resolve
from jmh_polars.cohort import prepare
from jmh_polars.errors import ModelError, ModelWarning
from jmh_polars.formula import parse_model

ABSORBED, COLLINEAR = "the baseline hazard absorbs it", "is collinear"
SLOPED, LEVEL = "t + (t | id)", "t + (1 | id)"


@pytest.mark.parametrize(
    ("write", "mean", "variance", "hazard", "dropped"),
    [
        ("value", SLOPED, LEVEL, "age", {}),
        ("value", SLOPED, "1", "age", {"log_variance": ABSORBED}),
        ("value", SLOPED, "bs(t)", "age", {"log_variance": ABSORBED}),
        ("value", SLOPED, "age + t", "age", {"log_variance": COLLINEAR}),
        ("value", SLOPED, "age + male", "age", {}),
        ("value", SLOPED, "male", "age + strata(male)", {"log_variance": ABSORBED}),
        ("value", SLOPED, "age * t", "age", {}),
        ("latent", SLOPED, "age", "age", {"latent_log_variance": ABSORBED}),
        ("slope", SLOPED, LEVEL, "age", {"log_variance_slope": ABSORBED}),
        ("slope", SLOPED, SLOPED, "age", {}),
        ("slope", "log(t + 1) + (1 | id)", SLOPED, "age", {"mean_slope": ABSORBED}),
        ("slope", "t * male + (1 | id)", SLOPED, "male", {"mean_slope": COLLINEAR}),
        ("slope", "t * male + (1 | id)", SLOPED, "age", {}),
        (lambda p: {"a": p.mean, "b": p.mean.lag(1)}, LEVEL, LEVEL, "age", {"b": COLLINEAR}),
        (lambda p: {"a": p.mean, "b": p.mean.lag(1)}, SLOPED, LEVEL, "age", {}),
        (lambda p: {"a": p.mean, "b": p.mean.log()}, SLOPED, LEVEL, "age", {}),
        (lambda p: {"sd": (p.log_variance / 2).exp()}, SLOPED, "male", "male", {"sd": COLLINEAR}),
    ],
)
def test_exactly_the_terms_that_cannot_be_estimated_are_dropped(write, mean, variance, hazard, dropped):
    bound = Bound(write, mean, variance, hazard)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        keep = identifiable(bound.features, bound.cohort)
    assert keep == tuple(name for name in bound.features.names if name not in dropped)
    for warning, (name, reason) in zip(caught, dropped.items(), strict=True):
        assert warning.category is ModelWarning
        assert f"{name!r} was dropped" in str(warning.message)
        assert reason in str(warning.message)


def test_a_rare_covariate_that_a_sample_would_miss_still_identifies_a_term():
    visits, subjects = jmh.simulate(9_000, seed=1)
    subjects = subjects.sort("event_time").with_columns(rare=pl.int_range(pl.len()) == 8_997)
    spec = parse_model("y ~ time + (1 | id)", "~ rare", "Surv(event_time, cause) ~ x1", time="time")
    encoding, cohort, _ = prepare(spec, visits, subjects)
    assert identifiable(bind(resolve("value"), encoding), cohort) == ("mean", "log_variance")


def test_a_feature_that_is_not_finite_is_named():
    bound = Bound(lambda p: {"root": p.latent_mean.sqrt()})
    with pytest.raises(ModelError, match="'root' is not finite"):
        identifiable(bound.features, bound.cohort)


def test_binding_keeps_the_terms_named_and_notices_a_changed_plugin():
    bound = Bound("slope")
    everything = bound(0, [1.0, 2.0])
    bound.features = bind(resolve("slope"), bound.encoding, keep=["mean", "log_variance"])
    np.testing.assert_array_equal(bound(0, [1.0, 2.0]), everything[[0, 2]])
    with pytest.raises(ModelError, match=r"no longer has the terms \['sd'\]"):
        bind(resolve("slope"), bound.encoding, keep=["mean", "sd"])


def test_a_feature_that_bends_far_from_the_typical_subject_is_kept():
    class Threshold(jmh.Association):
        def features(self, process):
            return {"level": process.log_variance, "above": (20 * (process.log_variance - 1)).softplus()}

    visits, subjects = jmh.simulate(200, seed=1)
    encoding, cohort, _ = prepare(jmh.JointModel(**jmh.true_model()).spec, visits, subjects)
    assert identifiable(bind(Threshold(), encoding), cohort) == ("level", "above")
