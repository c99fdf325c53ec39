"""Conformance checks for the authors of plugins.

Each check takes a plugin, by name or as an instance, and raises an AssertionError that says what is wrong:

    @pytest.mark.parametrize("check", jmh_polars.testing.ASSOCIATION_CHECKS)
    def test_conforms(check):
        check(MyAssociation())
"""

import json
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import polars as pl

from jmh_polars.association import Association, bind, covariates_of, describe, feature_values, resolve, restore
from jmh_polars.association.structure import ASSOCIATIONS, features_of
from jmh_polars.cohort import prepare
from jmh_polars.derivation import derive
from jmh_polars.errors import JMHError, ModelWarning
from jmh_polars.landmarking import LandmarkData, LandmarkVariant, landmark
from jmh_polars.landmarking.fitting import build, groups_of
from jmh_polars.landmarking.tables import whole_study
from jmh_polars.landmarking.variants import VARIANTS
from jmh_polars.model import JointModel
from jmh_polars.simulate import simulate

__all__ = [
    "ASSOCIATION_CHECKS",
    "LANDMARKING_CHECKS",
    "check_association_fits_and_predicts",
    "check_association_is_finite",
    "check_association_is_repeatable",
    "check_association_saves",
    "check_landmarking_fits_and_predicts",
    "check_landmarking_ignores_later_visits",
    "check_landmarking_is_repeatable",
    "check_landmarking_is_usable_by_name",
]

_LANDMARKS = [1.0, 2.0]
_MODEL = JointModel(
    mean="y ~ x1 + time + (time | id)",
    variance="~ x1 + time + (1 | id)",
    hazard="Surv(event_time, cause) ~ x1 + x3",
    time="time",
)


def check_association_is_repeatable(association: str | Association) -> None:
    """`features` gives the same on every call, and the instance can be sent to another process."""
    with _as_assertion():
        instance = ASSOCIATIONS.resolve(association)
        same = list(features_of(instance).items()) == list(features_of(instance).items())
    _require(same, "features() gave different features on a second call.")
    _require_picklable(instance)


def check_association_saves(association: str | Association) -> None:
    """Its registered name and its options, as JSON, bring the same features back."""
    with _as_assertion():
        instance = ASSOCIATIONS.resolve(association)
        restored = restore(json.loads(json.dumps(describe(instance))))
        same = list(features_of(restored).items()) == list(features_of(instance).items())
    _require(same, "The restored association has other features. Whatever features() reads must be a dataclass field.")


def check_association_is_finite(association: str | Association) -> None:
    """The features are finite in the tails of the random effects too, where the quadrature will go."""
    with _as_assertion():
        model = derive(_MODEL, association=association)
        instance = ASSOCIATIONS.resolve(association)
        encoding, cohort, _ = prepare(model.spec, *_example(model), covariates=covariates_of(instance))
        features = bind(instance, encoding)
        time = np.linspace(0.01, 10, len(cohort))
        channels = features.channels(cohort, np.arange(len(cohort)), time, time)
    theta = np.random.default_rng(0).uniform(-6, 6, (20, len(cohort), 3)) * [2, 0.5, 0.7]
    with np.errstate(all="ignore"):
        values = feature_values(features.tape, channels, np.array([100, 1.5, 2]), np.array([0.5, 0.5, 0.05]), theta)
    faulty = [name for j, name in enumerate(features.names) if not np.isfinite(values[..., j]).all()]
    _require(not faulty, f"The terms {faulty} are not finite for some random effects. Guard logs, roots and ratios.")


def check_association_fits_and_predicts(association: str | Association) -> None:
    """On a simulated cohort the fit converges with finite standard errors, and its risks are probabilities."""
    with _as_assertion():
        model = derive(_MODEL, association=association)
        visits, subjects = _example(model)
        fit = model.fit(visits, subjects)
        _require(fit.converged, "The fit did not converge.")
        _require_results(fit.tidy(), fit.predict(visits, subjects.head(20), landmark=1, horizons=[3]))


def check_landmarking_is_usable_by_name(variant: str | LandmarkVariant) -> None:
    """Its class is registered, by the decorator or an entry point, under a name that nothing else claims."""
    with _as_assertion():
        name = VARIANTS.name_of(VARIANTS.resolve(variant))
        _require(name is not None, "The variant has no name. Use @jmh.register_landmarking or an entry point.")
        VARIANTS.load(str(name))


def check_landmarking_is_repeatable(variant: str | LandmarkVariant) -> None:
    """`build` gives the same on every call, and the instance can be sent to another process."""
    visits, subjects = _example(_MODEL)
    same = _same(_built(variant, visits, subjects), _built(variant, visits, subjects))
    _require(same, "build() gave different data on a second call.")
    _require_picklable(VARIANTS.resolve(variant))


def check_landmarking_ignores_later_visits(variant: str | LandmarkVariant) -> None:
    """What is measured after the last landmark has no influence on what is fitted."""
    visits, subjects = _example(_MODEL)
    altered = visits.with_columns(pl.col("y") + (pl.col("time") > _LANDMARKS[-1]))
    same = _same(_built(variant, visits, subjects), _built(variant, altered, subjects))
    _require(same, "build() uses visits after the landmarks. Make its tables from study.at(landmark).")


def check_landmarking_fits_and_predicts(variant: str | LandmarkVariant) -> None:
    """On a simulated cohort every landmark converges with finite standard errors, and its risks are probabilities."""
    visits, subjects = _example(_MODEL)
    with _as_assertion():
        fits = landmark(derive(_MODEL, association="value"), visits, subjects, at=_LANDMARKS, variant=variant)
        _require(not fits.failures, f"Some landmarks failed: {fits.failures}")
        _require(all(fit.converged for fit in fits.fits.values()), "Some landmarks did not converge.")
        _require_results(fits.tidy(), fits.predict(visits, subjects.head(20), window=0.5))


ASSOCIATION_CHECKS: tuple[Callable[[str | Association], None], ...] = (
    check_association_is_repeatable,
    check_association_saves,
    check_association_is_finite,
    check_association_fits_and_predicts,
)
LANDMARKING_CHECKS: tuple[Callable[[str | LandmarkVariant], None], ...] = (
    check_landmarking_is_usable_by_name,
    check_landmarking_is_repeatable,
    check_landmarking_ignores_later_visits,
    check_landmarking_fits_and_predicts,
)


def _example(model: JointModel) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A biomarker near 100 with random slopes, and values between 1 and 2 for each column the association reads."""
    visits, subjects = simulate(400, "linear", seed=1)
    rng = np.random.default_rng(1)
    slopes = rng.normal(0, 0.5, len(subjects))[visits["id"].to_numpy() - 1]
    visits = visits.select("id", "time", y=95 + pl.col("y") + pl.col("time") * slopes)
    wanted = covariates_of(resolve(model.association))
    absent = [name for name in wanted if name not in (*visits.columns, *subjects.columns)]
    return visits, subjects.with_columns(pl.Series(name, rng.uniform(1, 2, len(subjects))) for name in absent)


def _built(variant: str | LandmarkVariant, visits: pl.DataFrame, subjects: pl.DataFrame) -> list[LandmarkData]:
    with _as_assertion():
        instance, study = VARIANTS.resolve(variant), whole_study(_MODEL, visits, subjects)
        return [build(instance, study, group) for group in groups_of(instance, _LANDMARKS)]


def _same(ours: list[LandmarkData], theirs: list[LandmarkData]) -> bool:
    return len(ours) == len(theirs) and all(
        a.model.spec == b.model.spec and a.visits.equals(b.visits) and a.subjects.equals(b.subjects)
        for a, b in zip(ours, theirs, strict=True)
    )


@contextmanager
def _as_assertion() -> Iterator[None]:
    """The library's errors fail the check. A term that this example cannot identify does not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            yield
        except JMHError as error:
            raise AssertionError(str(error)) from error


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def _require_picklable(plugin: object) -> None:
    try:
        pickle.dumps(plugin)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise AssertionError(f"It cannot be pickled ({error}). Define the class at the top of a module.") from error


def _require_results(estimates: pl.DataFrame, risks: pl.DataFrame) -> None:
    _require(bool(np.isfinite(estimates["std_error"].to_numpy()).all()), "Some standard errors are not finite.")
    risk = risks["risk"].to_numpy()
    _require(len(risk) > 0 and bool(((risk >= 0) & (risk <= 1)).all()), "Some risks are not between 0 and 1.")
