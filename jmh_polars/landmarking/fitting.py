"""Fitting a model at a grid of landmarks."""

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from jmh_polars.data.tables import TableLike
from jmh_polars.errors import DataError, JMHError, JMHWarning, ModelError, ModelWarning, PluginError, warn
from jmh_polars.estimation.control import Control
from jmh_polars.fit import Fit
from jmh_polars.landmarking.data import LandmarkData
from jmh_polars.landmarking.fits import LandmarkFits, as_times, listed
from jmh_polars.landmarking.tables import whole_study
from jmh_polars.landmarking.variants import VARIANTS, LandmarkVariant
from jmh_polars.model import JointModel


class _Attempt(NamedTuple):
    result: Fit | JMHError
    warned: list[warnings.WarningMessage]


def landmark(
    model: JointModel,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    at: float | Iterable[float],
    variant: str | LandmarkVariant = "residual",
    window: float | None = None,
    se: str | None = None,
    control: Control | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    drop: str | Iterable[str] = (),
) -> LandmarkFits:
    """Fit the model at each landmark in `at`, to those still at risk and their visits so far.

    The hazard's covariates and the association's features are frozen at the landmark. The variant "residual" uses all
    later follow-up, and "window" censors it `window` after the landmark. The other arguments are those of
    `JointModel.fit`. A landmark that cannot be fitted is warned of and listed in the result; if none can, that is an
    error.
    """
    if model.hazard is None:
        raise ModelError("Landmarking needs a hazard. Add hazard='Surv(exit, cause) ~ ...' to the model.")
    landmarks, chosen, control = as_times(at, "at"), _variant(variant, window), control or Control()
    drop = drop if isinstance(drop, str) else tuple(drop)
    study = whole_study(
        model, visits, subjects, weights=weights, cluster=cluster, drop=drop, tie_tolerance=control.tie_tolerance
    )
    groups = groups_of(chosen, landmarks)
    attempts = list(map(partial(_attempt, study, chosen, {"se": se, "control": control, "drop": drop}), groups))

    results = {time: attempt.result for group, attempt in zip(groups, attempts, strict=True) for time in group}
    fits = {time: fit for time in landmarks if isinstance(fit := results[time], Fit)}
    failures = {time: error for time in landmarks if isinstance(error := results[time], JMHError)}
    if not fits:
        raise _nothing_fitted(failures)
    _pass_on_warnings(groups, attempts)
    at_risk = {time: study.at_risk(time).len() for time in landmarks}
    return LandmarkFits(model, chosen, at_risk, fits, {time: str(error) for time, error in failures.items()})


def groups_of(variant: LandmarkVariant, landmarks: Sequence[float]) -> list[tuple[float, ...]]:
    """The variant's groups of landmarks, checked."""
    groups = [tuple(group) for group in variant.groups(landmarks)]
    if not all(groups) or sorted(time for group in groups for time in group) != sorted(landmarks):
        raise PluginError(f"{type(variant).__name__}.groups() must put each landmark in one group, but gave {groups}.")
    return groups


def build(variant: LandmarkVariant, study: LandmarkData, landmarks: Sequence[float]) -> LandmarkData:
    """Run the author's code, and check what it returns."""
    name = type(variant).__name__
    try:
        data = variant.build(study, landmarks)
    except JMHError:
        raise
    except Exception as error:
        raise PluginError(f"{name}.build() is broken: it raised {type(error).__name__}: {error}") from error
    if not isinstance(data, LandmarkData):
        raise PluginError(f"{name}.build() must return a LandmarkData, not {type(data).__name__}.")
    return data


def _attempt(
    study: LandmarkData, variant: LandmarkVariant, options: dict[str, Any], landmarks: tuple[float, ...]
) -> _Attempt:
    """One group's fit. It returns its error and its warnings, so that it can run in another process."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", JMHWarning)
        try:
            data = build(variant, study, landmarks)
            if data.subjects.is_empty():
                raise DataError("Nobody is at risk then. Choose a landmark within follow-up, in the units of its times.")
            fit = data.model.fit(data.visits, data.subjects, weights=data.weights, cluster=data.cluster, **options)
        except (DataError, ModelError) as error:
            return _Attempt(error, [])
    return _Attempt(fit, warned)


def _variant(variant: str | LandmarkVariant, window: float | None) -> LandmarkVariant:
    if window is None:
        return VARIANTS.resolve(variant)
    if not isinstance(variant, str) or variant == "residual":
        raise ModelError('window= goes with the name of a variant that has a window, as in variant="window".')
    return VARIANTS.create(variant, {"window": window})


def _nothing_fitted(failures: dict[float, JMHError]) -> JMHError:
    reasons: dict[str, list[float]] = {}
    for time, error in failures.items():
        reasons.setdefault(str(error), []).append(time)
    lines = "".join(f"\nAt {listed(times)}: {reason}" for reason, times in reasons.items())
    return type(next(iter(failures.values())))(f"No landmark could be fitted.{lines}")


def _pass_on_warnings(groups: list[tuple[float, ...]], attempts: list[_Attempt]) -> None:
    """Each distinct warning once, with the landmarks at which it arose."""
    where: dict[tuple[str, type[JMHWarning]], list[float]] = {}
    for group, (result, warned) in zip(groups, attempts, strict=True):
        if isinstance(result, JMHError):
            where.setdefault((f"the fit failed and is left out. {result}", ModelWarning), []).extend(group)
        for warning in warned:
            if issubclass(warning.category, JMHWarning):
                where.setdefault((str(warning.message), warning.category), []).extend(group)
            else:
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    for (message, category), times in where.items():
        warn(f"At landmark {listed(times)}: {message}", category)
