"""Fitting a model at a grid of landmarks."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.cohort.checking.selection import check_exclude_last
from jmh_polars.cohort.preparation import UNCENSORED
from jmh_polars.distributed.tasks import map_tasks
from jmh_polars.errors import DataError, JMHError, JMHWarning, ModelError, ModelWarning, PluginError, warn
from jmh_polars.estimation.control import Control
from jmh_polars.files.frames import TableLike
from jmh_polars.fit import Fit
from jmh_polars.inference.refit import FitArguments
from jmh_polars.landmarking.data import LandmarkData, changing_columns
from jmh_polars.landmarking.entry import ready_for_entry
from jmh_polars.landmarking.fits import LandmarkFits, listed
from jmh_polars.landmarking.tables import whole_study
from jmh_polars.landmarking.terms import with_estimable_terms
from jmh_polars.landmarking.variants import VARIANTS, LandmarkVariant, authors_code
from jmh_polars.model import ErrorKind, JointModel
from jmh_polars.prediction.landmarks import Times, as_times
from jmh_polars.refusals import refuse_together
from jmh_polars.validation.times import at_most, warn_of_split_intervals

_MOST_LANDMARKS = 10_000


class _Job(NamedTuple):
    """What the fits at all landmarks have in common."""

    study: LandmarkData
    variant: LandmarkVariant
    changing: frozenset[str]  # the covariates that change within some subject
    arguments: FitArguments


class _Attempt(NamedTuple):
    result: Fit | JMHError
    warned: list[tuple[str, type[Warning]]]


def landmark(
    model: JointModel,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    at: Times,
    variant: str | LandmarkVariant = "residual",
    window: float | None = None,
    se: ErrorKind | None = None,
    control: Control | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    drop: str | Iterable[str] = (),
    client: Any = None,
    exclude_last: float | None = None,
) -> LandmarkFits:
    """Fit the model at each landmark in `at`, to those still at risk and their visits so far.

    The hazard's covariates and the association's features are frozen at the landmark. The variant "residual" uses all
    later follow-up, and "window" censors it `window` after the landmark. The other arguments are those of
    `JointModel.fit`, but with a Dask `client` each worker fits whole landmarks. A landmark that cannot be fitted is
    warned of and listed in the result; if none can, that is an error. These fits see only part of the records, and
    skip the checks: look at those of `model.fit`.
    """
    if not isinstance(model, JointModel):
        raise ModelError(f"landmark() takes a JointModel, not {type(model).__name__}. A fit has one as fit.model.")
    if not isinstance(control, Control | None):
        raise ModelError(f"control must be a jmh.Control(...), not {control!r}.")
    if model.hazard is None:
        raise ModelError("Landmarking needs a hazard. Add hazard='Surv(exit, cause) ~ ...' to the model.")
    refuse_together(["landmark()", *model._options])
    landmarks = as_times(at_most(at, _MOST_LANDMARKS, "at"), "at")
    chosen, control, rules = _variant(variant, window), control or Control(), tuple(sorted(drop_rules(drop)))
    check_exclude_last(exclude_last, model.spec)
    study = whole_study(
        model, visits, subjects, weights=weights, cluster=cluster, drop=rules, tie_tolerance=control.tie_tolerance
    )
    groups, changing = groups_of(chosen, landmarks), _changing_covariates(study)
    ends = [time + chosen.window for time in landmarks] if chosen.window else []
    warn_of_split_intervals(model.spec, study.subjects[str(model.spec.exit)].to_numpy(), np.array([*landmarks, *ends]))
    # One progress line: over the landmarks, or that of the fit if there is only one and it runs here.
    alone = len(groups) == 1 and client is None
    control_of_fits = replace(control, progress=control.progress if alone else False)
    job = _Job(
        ready_for_entry(study, landmarks[-1]) if model.spec.smooth else study,
        chosen,
        changing,
        FitArguments(
            se=se, control=control_of_fits, weights=weights, cluster=cluster, drop=rules, exclude_last=exclude_last
        ),
    )
    progress = False if alone else control.progress
    attempts = map_tasks(_attempt, job, groups, client=client, label="landmarks", progress=progress)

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
    with authors_code(variant, "groups"):
        groups = [tuple(group) for group in variant.groups(landmarks)]
    if not all(groups) or sorted(time for group in groups for time in group) != sorted(landmarks):
        raise PluginError(f"{type(variant).__name__}.groups() must put each landmark in one group, but gave {groups}.")
    return groups


def build(variant: LandmarkVariant, study: LandmarkData, landmarks: Sequence[float]) -> LandmarkData:
    """Run the author's code, and check what it returns."""
    with authors_code(variant, "build"):
        data = variant.build(study, landmarks)
    if not isinstance(data, LandmarkData):
        raise PluginError(f"{type(variant).__name__}.build() must return a LandmarkData, not {type(data).__name__}.")
    return data


def _attempt(job: _Job, landmarks: tuple[float, ...]) -> _Attempt:
    """One group's fit. It returns its error and its warnings, so that it can run in another process."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", JMHWarning)
        warnings.filterwarnings("ignore", UNCENSORED)  # only the whole study tells how its causes are coded
        try:
            data = build(job.variant, job.study, landmarks)
            if data.subjects.is_empty():
                raise DataError(
                    "Nobody is at risk then. Choose a landmark within follow-up, in the units of its times."
                )
            data = with_estimable_terms(data, job.changing)
            fit = job.arguments.fit(data.model, data.visits, data.subjects, weights=data.weights, cluster=data.cluster)
        except (DataError, ModelError) as error:
            return _Attempt(error, [])
    fit = replace(fit, fitted=replace(fit.fitted, notes=fit.fitted.notes.followed_from(min(landmarks))))
    return _Attempt(fit, [(str(warning.message), warning.category) for warning in warned])


def _changing_covariates(study: LandmarkData) -> frozenset[str]:
    spec, changing = study.model.spec, frozenset[str]()
    for table in (study.visits, study.subjects):
        covariates = set(table.columns) - {spec.id, spec.time, spec.entry, spec.exit, spec.cause, *spec.measured}
        changing |= changing_columns(table.select(spec.id, *covariates), spec.id)
    return changing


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
        for message, category in dict.fromkeys(warned):
            if issubclass(category, JMHWarning):
                where.setdefault((message, category), []).extend(group)
            else:
                warnings.warn(message, category, stacklevel=3)
    for (message, category), times in where.items():
        warn(f"At landmark {listed(times)}: {message}", category)
