"""A frame of predictions, checked and lined up with the outcomes: one cell for each landmark, horizon and cause."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.ids import some_ids
from jmh_polars.cohort.notes import counted
from jmh_polars.cohort.ties import Ties
from jmh_polars.errors import DataError, DataWarning, warn
from jmh_polars.validation.later import CASE, sample_of
from jmh_polars.validation.metrics import Prediction
from jmh_polars.validation.outcomes import Outcomes
from jmh_polars.validation.times import warn_of_split_intervals

# A window is a difference of two times, which another program may have stored in single precision.
_WINDOW_TOLERANCE = 1e-6


@dataclass(frozen=True)
class ScoreSet:
    """What is scored together."""

    landmark: float | None  # None where each subject has their own
    horizon: float  # then the length of the window
    cause: str
    subjects: Ints  # indices into the outcomes' ids, in the sample's order
    prediction: Prediction

    @property
    def key(self) -> tuple[float | None, float, str]:
        return self.landmark, self.horizon, self.cause

    def __str__(self) -> str:
        return _describe(*self.key)


def line_up(rows: pl.DataFrame, outcomes: Outcomes, value: str, *, quiet: bool = False) -> list[ScoreSet]:
    """Split checked `rows` (subject, landmark, horizon, cause, and the column named by `value`) into sorted cells."""
    subject, landmark_of_row = rows["subject"].to_numpy(), rows["landmark"].to_numpy()
    landmarks = np.full(len(outcomes.ids), np.nan)
    landmarks[subject] = landmark_of_row
    predicted = ~np.isnan(landmarks)
    if np.array_equal(landmarks[subject], landmark_of_row) and _are_individual(landmarks, outcomes):
        cells, timelines = _cells_at(None, landmarks, _with_windows(rows), outcomes, value), [landmarks]
    else:
        cells, timelines = [], []
        for landmark, part in _split(rows, "landmark"):
            cells += _cells_at(landmark, np.where(predicted, landmark, np.nan), part, outcomes, value)
            timelines.append(np.full(len(landmarks), landmark))
    if not quiet:
        _warn_of_subjects_left_out(timelines, predicted, outcomes)
        warn_of_split_intervals(outcomes.spec, outcomes.exit, np.append(landmark_of_row, rows["horizon"].unique()))
    return cells


def _are_individual(landmarks: Floats, outcomes: Outcomes) -> bool:
    """Given one landmark a subject: whether anyone is at risk at another's, which common landmarks rule out."""
    own = outcomes.ties.snap(landmarks)[outcomes.spells.subject]
    distinct, spells = np.unique(own[~np.isnan(own)]), outcomes.spells
    covered = np.searchsorted(distinct, spells.stop) - np.searchsorted(distinct, spells.start)
    return bool(np.any(~np.isnan(own) & (covered > outcomes.covering(landmarks))))


def _split(rows: pl.DataFrame, column: str) -> Iterator[tuple[Any, pl.DataFrame]]:
    """The rows for each value of a column, in its order. Values are few, so a filter each is quicker than hashing."""
    return ((value, rows.drop(column).filter(rows[column] == value)) for value in rows[column].unique().sort())


def _with_windows(rows: pl.DataFrame) -> pl.DataFrame:
    """Replace each horizon by its distance from the landmark, with distances that differ by rounding made equal."""
    landmark, horizon = rows["landmark"].to_numpy(), rows["horizon"].to_numpy()
    distinct, index = np.unique(horizon - landmark, return_inverse=True)
    tolerance = _WINDOW_TOLERANCE * max(np.abs(landmark).max(), np.abs(horizon).max())
    first = np.flatnonzero(np.diff(distinct, prepend=-np.inf) > tolerance)
    last = np.append(first[1:], len(distinct)) - 1
    window = np.searchsorted(first, index, side="right") - 1
    most_windows = np.bincount(np.unique(rows["subject"].to_numpy() * len(first) + window) // len(first)).max()
    if np.any(distinct[last] - distinct[first] > 2 * tolerance) or len(first) > most_windows:
        raise DataError(
            "Subjects have their own landmarks, but their horizons are not the same distance after them, so their "
            "risks cannot be compared. Predict over a common window, or from a common landmark."
        )
    lengths = np.array([_shortest_decimal(distinct[i], distinct[j]) for i, j in zip(first, last, strict=True)])
    return rows.with_columns(horizon=lengths[window])


def _shortest_decimal(low: float, high: float) -> float:
    """The roundest number between two, give or take their last bits."""
    slack = max(high - low, 1e-12 * high)
    candidates = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(number for number in candidates if low - slack <= number <= high + slack)


def _cells_at(
    landmark: float | None, landmarks: Floats, rows: pl.DataFrame, outcomes: Outcomes, value: str
) -> list[ScoreSet]:
    """The cells of one landmark. `landmarks` holds one a subject, NaN for those without predictions."""
    subjects, sample = outcomes.sample_after(landmarks, restart_clock=landmark is None)
    ties, cells = outcomes.ties if landmark is not None else Ties.among(sample.time), []
    for horizon, of_horizon in _split(rows, "horizon"):
        tied = ties.snap(np.array([horizon]))[0]
        for cause, part in _split(of_horizon, "cause"):
            code = outcomes.code(cause)
            if outcomes.graph:
                subjects, sample = sample_of(outcomes, landmarks, horizon, cause, landmark is None)
                tied, code = horizon, CASE
            values = _values_of(subjects, part, outcomes, value, _describe(landmark, horizon, cause))
            cells.append(ScoreSet(landmark, horizon, cause, subjects, Prediction(sample, tied, code, values)))
    return cells


def _values_of(subjects: Ints, rows: pl.DataFrame, outcomes: Outcomes, value: str, where: str) -> Floats:
    owner = rows["subject"].to_numpy()
    repeated = np.flatnonzero(np.bincount(owner) > 1)
    if len(repeated):
        remedy = "Keep one row for each; score each model or repeat by itself."
        raise outcomes.offence(f"Column {value!r} has duplicate rows at {where}", repeated, remedy)
    values = np.full(len(outcomes.ids), np.nan)
    values[owner] = rows[value].to_numpy()
    missing = subjects[np.isnan(values[subjects])]
    if len(missing):
        remedy = (
            "Predict it, or remove them from both tables. "
            "If the landmarks are meant to have different subjects, score each landmark by itself."
        )
        raise outcomes.offence(f"Column {value!r} is missing for subjects at risk, at {where}", missing, remedy)
    return values[subjects]


def _warn_of_subjects_left_out(timelines: list[Floats], predicted: Bools, outcomes: Outcomes) -> None:
    """Name those who are not scored though their follow-up goes on. A timeline holds one landmark a subject."""
    unobserved, unpredicted = np.zeros((2, len(predicted)), dtype=np.bool_)
    for landmarks in timelines:
        observed = np.zeros(len(predicted), dtype=np.bool_)
        observed[outcomes.spells.subject[outcomes.covering(landmarks)]] = True
        unobserved |= predicted & ~observed & (outcomes.exit > outcomes.ties.snap(landmarks))
        unpredicted |= ~predicted & (observed | np.isnan(landmarks))
    reasons = [
        (unobserved, "not under observation at the landmark, because of a later entry or a gap in follow-up"),
        (unpredicted, "without any prediction. If that is meant, remove them from subjects too"),
    ]
    for flags, reason in reasons:
        if flags.any():
            who = f"{counted(int(flags.sum()), 'subject')} ({some_ids(outcomes.ids.filter(flags))})"
            warn(f"The scores leave out {who} {reason}.", DataWarning)


def _describe(landmark: float | None, horizon: float, cause: str) -> str:
    if landmark is None:
        return f"window {horizon:g}, cause {cause!r}"
    until = f", horizon {horizon:g}" if np.isfinite(horizon) else ""
    return f"landmark {landmark:g}{until}, cause {cause!r}"
