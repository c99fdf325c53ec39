"""How well predictions fit what happened, among the subjects who were still at risk at the landmark."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import zip_longest
from math import erfc, sqrt
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.errors import DataError, DataWarning, ModelError, warn
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.inference.risk_limits import incidence_limits
from jmh_polars.validation import metrics
from jmh_polars.validation.metrics import Prediction, RiskGroup, Score, Undefined
from jmh_polars.validation.outcomes import ModelOrFit, read_outcomes
from jmh_polars.validation.score_sets import ScoreSet, line_up
from jmh_polars.validation.scored_tables import read_index, read_risks

_KEY: dict[str, Any] = {"landmark": pl.Float64, "horizon": pl.Float64, "cause": pl.String}
SCORES = _KEY | {"metric": pl.String, "value": pl.Float64, "std_error": pl.Float64}
_DIFFERENCES = (
    _KEY
    | {"metric": pl.String}
    | dict.fromkeys(("value", "reference", "difference", "std_error", "p_value"), pl.Float64)
)
_GROUPS = (
    _KEY
    | dict.fromkeys(("group", "subjects", "events"), pl.Int64)
    | dict.fromkeys(("min_risk", "max_risk", "predicted", "observed", "std_error"), pl.Float64)
)
METRICS = ("auc", "brier", "c_index", "mape")  # in the order of evaluate's rows
_PAIRED = {"auc": metrics.auc, "brier": metrics.brier}
_CELLS_NAMED = 3


def evaluate(
    risk: TableLike,
    subjects: TableLike,
    model: ModelOrFit,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    drop: str | Iterable[str] = (),
) -> pl.DataFrame:
    """Score predicted risks: the AUC, the Brier score, the C-index and MAPE4, weighted for censoring.

    `risk` has the columns that `predict` gives, and `model` (or a fit) says which columns of `subjects` hold the id and
    the outcome. `weights`, `cluster` and `drop` mean what they do in `fit`.

    Returns `landmark`, `horizon`, `cause`, `metric` (auc, brier, c_index, mape), `value` and, for the AUC and the Brier
    score, `std_error`. A metric that the data do not determine is null, with a warning. Where each subject has their
    own landmark, all are scored together on the time since it: `landmark` is null and `horizon` is the window's length.
    """
    outcomes, doubts = read_outcomes(subjects, model, weights=weights, cluster=cluster, drop=drop), _Doubts()
    rows = []
    for cell in line_up(read_risks(risk, outcomes), outcomes, "risk"):
        scores = {
            name: doubts.score(cell, name, metric) for name, metric in (_PAIRED | {"c_index": metrics.c_index}).items()
        }
        groups = metrics.risk_groups(cell.prediction, metrics.QUARTILES)
        scores["mape"] = metrics.mape(groups) if doubts.observed(cell, "mape", groups) else None
        rows += [_score_row(cell, name, scores[name]) for name in METRICS]
    doubts.warn()
    return pl.DataFrame(rows, schema=SCORES, orient="row")


def compare_risks(
    risk: TableLike,
    reference: TableLike,
    subjects: TableLike,
    model: ModelOrFit,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    drop: str | Iterable[str] = (),
    level: float = 0.95,
) -> pl.DataFrame:
    """The paired differences in AUC and Brier score between two sets of risks for the same subjects.

    Returns `landmark`, `horizon`, `cause`, `metric`, `value` (of `risk`), `reference`, their `difference`, and its
    `std_error`, `p_value`, `conf_low` and `conf_high`. `risk` is the better where the AUC's difference is positive and
    the Brier score's negative. The other arguments are those of `evaluate`.
    """
    quantile = normal_quantile(level)
    outcomes, doubts = read_outcomes(subjects, model, weights=weights, cluster=cluster, drop=drop), _Doubts()
    first, second = read_risks(risk, outcomes), read_risks(reference, outcomes, "reference")
    cells, others = line_up(first, outcomes, "risk"), line_up(second, outcomes, "risk", quiet=True)
    _check_paired(cells, others)
    rows = [
        (*cell.key, name, *_difference(cell, doubts.score(cell, name, metric), doubts.score(other, name, metric)))
        for cell, other in zip(cells, others, strict=True)
        for name, metric in _PAIRED.items()
    ]
    doubts.warn()
    difference, margin = pl.col("difference"), quantile * pl.col("std_error")
    table = pl.DataFrame(rows, schema=_DIFFERENCES, orient="row")
    return table.with_columns(conf_low=difference - margin, conf_high=difference + margin)


def calibration(
    risk: TableLike,
    subjects: TableLike,
    model: ModelOrFit,
    *,
    groups: int = 4,
    weights: str | None = None,
    drop: str | Iterable[str] = (),
    level: float = 0.95,
) -> pl.DataFrame:
    """Observed beside predicted risk, in groups of rising risk. With four groups, this is the table behind MAPE4.

    Returns `landmark`, `horizon`, `cause`, `group`, `subjects`, `events`, `min_risk`, `max_risk`, `predicted` (the mean
    risk), `observed` (Aalen-Johansen), and its `std_error`, `conf_low` and `conf_high`. Subjects with equal risks share
    a group, so there may be fewer than `groups`. The other arguments are those of `evaluate`.
    """
    if not isinstance(groups, Integral) or not 1 <= groups <= 10_000:
        raise ModelError(f"groups must be a whole number of at least 1 and at most 10,000, not {groups!r}.")
    limits = incidence_limits("observed", level)
    outcomes, doubts = read_outcomes(subjects, model, weights=weights, drop=drop), _Doubts()
    rows = []
    for cell in line_up(read_risks(risk, outcomes), outcomes, "risk"):
        found = metrics.risk_groups(cell.prediction, groups)
        known = doubts.observed(cell, "observed", found)
        rows += [(*cell.key, number, *_group_row(group, known)) for number, group in enumerate(found, start=1)]
    doubts.warn()
    return pl.DataFrame(rows, schema=_GROUPS, orient="row").with_columns(limits)


def concordance(
    index: TableLike,
    subjects: TableLike,
    model: ModelOrFit,
    *,
    landmark: float = 0.0,
    horizon: float | None = None,
    weights: str | None = None,
    drop: str | Iterable[str] = (),
) -> pl.DataFrame:
    """C-index*: Wolbers' concordance of a prognostic index, which ranks subjects once for all times.

    `index` has the id column, `cause` and `index`, where higher means more at risk. Subjects at risk at `landmark` are
    compared over all their follow-up, or up to `horizon`. An index made from visits after the landmark has seen part
    of that follow-up, and scores too well.

    Returns the columns of `evaluate`, with the metric `c_index_star`; `horizon` is null unless given.
    """
    outcomes, doubts = read_outcomes(subjects, model, weights=weights, drop=drop, caller="concordance"), _Doubts()
    rows = []
    for cell in line_up(read_index(index, outcomes, landmark, horizon), outcomes, "index"):
        score = doubts.score(cell, "c_index_star", metrics.overall_c_index if horizon is None else metrics.c_index)
        rows.append(_score_row(cell, "c_index_star", score))
    doubts.warn()
    return pl.DataFrame(rows, schema=SCORES, orient="row").with_columns(horizon=pl.lit(horizon, pl.Float64))


class _Doubts:
    """Computes metrics, and gathers what is undefined or uncertain into one warning."""

    def __init__(self) -> None:
        self._found: dict[str, dict[str, None]] = defaultdict(dict)  # statement -> the cells where it holds

    def score(self, cell: ScoreSet, name: str, metric: Callable[[Prediction], Score]) -> Score | None:
        try:
            return metric(cell.prediction)
        except Undefined as reason:
            self._note(cell, f"{name} is null, since {reason}")
            return None

    def observed(self, cell: ScoreSet, name: str, groups: list[RiskGroup]) -> bool:
        """Whether the groups' observed risks are known at the horizon."""
        try:
            metrics.require_follow_up(cell.prediction)
        except Undefined as reason:
            self._note(cell, f"{name} is null, since {reason}")
            return False
        if not all(group.complete for group in groups):
            self._note(cell, f"{name} uses a risk group's last known incidence, since its follow-up ends too soon")
        return True

    def _note(self, cell: ScoreSet, statement: str) -> None:
        self._found[statement][str(cell)] = None

    def warn(self) -> None:
        lines = [f"{statement} ({_list_some(list(cells))})." for statement, cells in self._found.items()]
        if lines:
            warn("\n".join(lines), DataWarning)


def _list_some(cells: list[str]) -> str:
    more = [f"and {len(cells) - _CELLS_NAMED} more"] if len(cells) > _CELLS_NAMED else []
    return "; ".join(cells[:_CELLS_NAMED] + more)


def _score_row(cell: ScoreSet, name: str, score: Score | None) -> tuple[Any, ...]:
    if score is None:
        return (*cell.key, name, None, None)
    std_error = None if score.influence is None else cell.prediction.sample.std_error(score.influence)
    return (*cell.key, name, score.value, std_error)


def _group_row(group: RiskGroup, known: bool) -> tuple[float | None, ...]:
    observed = (group.observed, group.std_error()) if known else (None, None)
    return len(group.risk), group.events, group.risk.min(), group.risk.max(), group.predicted, *observed


def _check_paired(cells: list[ScoreSet], others: list[ScoreSet]) -> None:
    for cell, other in zip_longest(cells, others):
        if cell is None or other is None or cell.key != other.key:
            raise DataError(
                f"risk and reference do not cover the same landmarks, horizons and causes: one has {cell or 'nothing'} "
                f"where the other has {other or 'nothing'}. Keep the rows that they share."
            )
        same_times = np.array_equal(cell.prediction.sample.time, other.prediction.sample.time)
        if not (same_times and np.array_equal(cell.subjects, other.subjects)):
            raise DataError(
                f"risk and reference are not for the same subjects and landmarks at {cell}, so they cannot be paired. "
                "Keep the rows that they share."
            )


def _difference(cell: ScoreSet, score: Score | None, reference: Score | None) -> tuple[float | None, ...]:
    """Both values, their difference, its standard error and its two-sided p-value."""
    if score is None or reference is None:
        return (None,) * 5
    assert score.influence is not None and reference.influence is not None
    difference = score.value - reference.value
    std_error = cell.prediction.sample.std_error(score.influence - reference.influence)
    return score.value, reference.value, difference, std_error, _p_value(difference, std_error)


def _p_value(difference: float, std_error: float | None) -> float | None:
    if difference == 0:
        return 1.0
    return erfc(abs(difference) / std_error / sqrt(2)) if std_error else None
