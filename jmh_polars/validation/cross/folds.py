"""Repeated k-fold cross-validation of dynamic predictions, with several models on the same folds."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import polars as pl

from jmh_polars.arrays import Ints
from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.cohort.checking.selection import check_exclude_last
from jmh_polars.cohort.checking.sites import NEW_SITES
from jmh_polars.distributed.tasks import map_tasks
from jmh_polars.errors import ConvergenceWarning, DataWarning, JMHError, JMHWarning, ModelError, ModelWarning, warn
from jmh_polars.estimation.control import Control
from jmh_polars.files.frames import TableLike
from jmh_polars.fit import Fit
from jmh_polars.inference.refit import FitArguments
from jmh_polars.landmarking.data import LandmarkData
from jmh_polars.model import JointModel
from jmh_polars.prediction.landmarks import Times
from jmh_polars.simulate import Seed
from jmh_polars.validation.cross.cohorts import Cohorts, read_cohorts
from jmh_polars.validation.cross.horizons import Question, as_questions, score
from jmh_polars.validation.evaluate import METRICS, SCORES

_FOLDS_NAMED = 3
_MOST_FITS = 100_000


class _Fold(NamedTuple):
    model: str
    repeat: int  # these two count from 1
    fold: int


class _Result(NamedTuple):
    scores: pl.DataFrame
    status: str
    remarks: list[tuple[type[JMHWarning], str]]  # the error, if any, comes last


@dataclass(frozen=True)
class _Plan:
    cohorts: Cohorts
    folds: Ints  # (repeats, subjects): the fold in which each is held out
    questions: list[Question]
    arguments: FitArguments  # its exclude_last is of the fits; predictions use every visit up to the landmark


def cross_validate(
    models: JointModel | Mapping[str, JointModel],
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    landmark: Times | str,
    horizons: Times | None = None,
    window: Times | None = None,
    folds: int = 4,
    repeats: int = 1,
    seed: Seed = 0,
    control: Control | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    drop: str | Iterable[str] = (),
    client: Any = None,
    exclude_last: float | None = None,
) -> pl.DataFrame:
    """Fit to all folds of subjects but one, and score the predictions for that one; for each fold in turn.

    models: a model, or a dict of them by name. All get the same subjects and the same folds.
    landmark: a time or several; or, as in `predict`, each subject's own, which needs `window`.
    horizons, window: the times to predict to, or their distances from the landmark. Give one of the two.
    folds, repeats, seed: how many folds a random split has, and how many splits are drawn. A cluster stays together.
    client: a Dask client on which to run the fits. The other arguments are those of `JointModel.fit`.

    Returns `model`, `repeat`, `fold`, the columns of `evaluate` (with C-index* as the metric `c_index_star`), `status`
    and `message`. The status is "ok", "boundary" (a maximum at a singular Sigma), "not_converged", or with a null value
    "failed" (an error) or "undefined" (the fold does not determine the metric). All but "ok" are also warned of.
    """
    named, questions, rules = _named(models), as_questions(landmark, horizons, window), drop_rules(drop)
    control = Control() if control is None else control
    if not isinstance(control, Control):
        raise ModelError(f"control must be a jmh.Control(...), not {control!r}.")
    check_splits(folds, repeats)
    for model in named.values():
        check_exclude_last(exclude_last, model.spec)
    column = landmark if isinstance(landmark, str) else None
    cohorts = read_cohorts(named, visits, subjects, column, weights, cluster, rules, control.tie_tolerance)
    arguments = FitArguments(
        se="none",
        control=replace(control, progress=False),
        weights=weights,
        cluster=cluster,
        drop=tuple(sorted(rules)),
        exclude_last=exclude_last,
    )
    plan = _Plan(cohorts, cohorts.draw_folds(folds, repeats, seed), questions, arguments)
    tasks = [_Fold(*task) for task in product(named, range(1, repeats + 1), range(1, folds + 1))]
    results = map_tasks(_run_fold, plan, tasks, client=client, label="folds", progress=control.progress)
    for name in named:
        _warn_of_folds(name, {task: result for task, result in zip(tasks, results, strict=True) if task.model == name})
    return pl.concat(map(_rows, tasks, results))


def check_splits(folds: int, repeats: int) -> None:
    for name, value, least in (("folds", folds, 2), ("repeats", repeats, 1)):
        if not isinstance(value, Integral) or value < least:
            raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(folds) * int(repeats) > _MOST_FITS:
        raise ModelError(
            f"folds={folds:,} with repeats={repeats:,} is more than the limit of {_MOST_FITS:,} fits. Ask for fewer."
        )


def _named(models: JointModel | Mapping[str, JointModel]) -> dict[str, JointModel]:
    named = dict(models) if isinstance(models, Mapping) else {"model": models}
    if not named or not all(isinstance(name, str) and isinstance(model, JointModel) for name, model in named.items()):
        raise ModelError(
            'models must be a JointModel, or several by name as in {"full": full, "constant": constant}. '
            "Of a fit, pass fit.model."
        )
    for name, model in named.items():
        model.spec.course.refuse("cross_validate")
        if model.hazard is None:
            raise ModelError(f"{name!r} has no hazard, so it predicts no risk. Add hazard='Surv(exit, cause) ~ ...'.")
    return named


def _run_fold(plan: _Plan, task: _Fold) -> _Result:
    """It returns its error and its warnings, so that one fold neither stops the others nor repeats them."""
    held_out = plan.folds[task.repeat - 1] == task.fold
    train, test = plan.cohorts.part(task.model, ~held_out), plan.cohorts.part(task.model, held_out)
    options: dict[str, Any] = {"weights": test.weights, "cluster": test.cluster, "drop": plan.arguments.drop}
    failure: list[tuple[type[JMHWarning], str]] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JMHWarning)
        warnings.filterwarnings("ignore", NEW_SITES)  # a fold may well hold a whole site
        try:
            fit = _fit(plan, train)
            scores = pl.concat(
                score(fit, test.visits, test.subjects, question, **options, quiet=True) for question in plan.questions
            )
            status = "ok" if fit.converged else "boundary" if fit.boundary else "not_converged"
        except JMHError as error:
            scores, status = _unscored(plan.questions, plan.cohorts.causes[task.model]), "failed"
            failure = [(ModelWarning, str(error))]
    for other in (w for w in caught if not issubclass(w.category, JMHWarning)):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    remarks = [(w.category, str(w.message)) for w in caught if issubclass(w.category, JMHWarning)]
    return _Result(scores, status, list(dict.fromkeys(remarks)) + failure)


def _fit(plan: _Plan, train: LandmarkData) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # of missing values, which were counted for the whole cohort
        return plan.arguments.fit(train.model, train.visits, train.subjects)


def _unscored(questions: list[Question], causes: tuple[str, ...]) -> pl.DataFrame:
    """The rows that a fold would have had, with null values."""
    rows: list[tuple[Any, ...]] = []
    for landmark, times in questions:
        common = None if isinstance(landmark, str) else landmark
        rows += [(common, *cell, None, None) for cell in product(times, causes, METRICS)]
        rows += [(common, None, cause, "c_index_star", None, None) for cause in causes if common is not None]
    return pl.DataFrame(rows, schema=SCORES, orient="row")


def _rows(task: _Fold, result: _Result) -> pl.DataFrame:
    undefined = pl.col("value").is_null() & (result.status != "failed")
    return result.scores.select(
        pl.lit(task.model).alias("model"),
        pl.lit(task.repeat, pl.Int64).alias("repeat"),
        pl.lit(task.fold, pl.Int64).alias("fold"),
        pl.all(),
        status=pl.when(undefined).then(pl.lit("undefined")).otherwise(pl.lit(result.status)),
        message=pl.lit("\n".join(text for _, text in result.remarks) or None, pl.String),
    )


def _warn_of_folds(name: str, results: dict[_Fold, _Result]) -> None:
    """One warning for each kind of trouble, with the first fold's words for it."""
    found: dict[tuple[type[JMHWarning], str], dict[_Fold, str]] = {}
    for task, (_, status, remarks) in results.items():
        for number, (category, text) in enumerate(remarks, 1):
            trouble = "had a warning"
            if status == "failed" and number == len(remarks):
                trouble = "failed, and their values are null"
            elif status in ("boundary", "not_converged") and category is ConvergenceWarning:
                trouble = f"have the status {status!r}, and were scored where the fit stopped"
            found.setdefault((category, trouble), {}).setdefault(task, text)
    for (category, trouble), texts in found.items():
        where = [f"repeat {task.repeat}, fold {task.fold}" for task in texts]
        listed = "; ".join(where[:_FOLDS_NAMED] + ["..."] * (len(where) > _FOLDS_NAMED))
        warn(
            f"{len(texts)} of the {len(results)} folds of {name!r} {trouble} ({listed}). The column 'message' has each "
            f"one's reasons. The first: {next(iter(texts.values()))}",
            category,
        )
