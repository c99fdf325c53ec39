"""The landmarks and horizons of a validation, and one fit's scores at them."""

import warnings
from typing import NamedTuple

import polars as pl

from jmh_polars.errors import DataError, DataWarning, ModelError, ModelWarning, warn
from jmh_polars.files.frames import TableLike
from jmh_polars.fit import Fit
from jmh_polars.prediction.landmarks import Drop, Times, as_times
from jmh_polars.validation.evaluate import SCORES, concordance, evaluate


class Question(NamedTuple):
    """What is asked of each fit from one landmark."""

    landmark: float | str  # text where each subject has their own
    times: tuple[float, ...]  # horizons; or windows, after a landmark of each subject's own


def as_questions(landmark: Times | str, horizons: Times | None, window: Times | None) -> list[Question]:
    if window is not None and horizons is None:
        windows = tuple(as_times(window, "window"))
        if windows[0] <= 0:
            raise ModelError(f"A window is a length of time after the landmark, so it cannot be {windows[0]:g}.")
        if isinstance(landmark, str):
            return [Question(landmark, windows)]
        return [Question(at, tuple(at + length for length in windows)) for at in as_times(landmark, "landmark")]
    if horizons is None or window is not None:
        raise ModelError("Give either horizons= (times) or window= (lengths of time after the landmark).")
    if isinstance(landmark, str):
        raise ModelError(f"With landmark={landmark!r} each subject has their own, so give window= and not horizons=.")
    landmarks, times = as_times(landmark, "landmark"), as_times(horizons, "horizons")
    if times[0] <= landmarks[0] or times[-1] <= landmarks[-1]:
        raise ModelError(
            f"Each horizon must come after a landmark and each landmark before a horizon, but the landmarks are "
            f"{landmarks} and the horizons {times}. For lengths of time after the landmark, use window=."
        )
    return [Question(at, tuple(time for time in times if time > at)) for at in landmarks]


def score(
    fit: Fit,
    visits: TableLike,
    subjects: TableLike | None,
    question: Question,
    *,
    weights: str | None,
    cluster: str | None,
    drop: Drop,
    quiet: bool = False,
) -> pl.DataFrame:
    """The rows of `evaluate`, and from a common landmark C-index*. `quiet`: missing values were warned of already."""
    (landmark, times), outcomes = question, visits if subjects is None else subjects
    with warnings.catch_warnings():
        if quiet:
            warnings.simplefilter("ignore", DataWarning)
        if isinstance(landmark, str):
            risk = fit.predict(visits, subjects, landmark=landmark, window=times, drop=drop)
        else:
            risk = fit.predict(visits, subjects, landmark=landmark, horizons=times, drop=drop)
            index = None if fit.fitted.encoding.graph else _index(fit, visits, subjects, landmark, drop)
    scores = evaluate(risk, outcomes, fit, weights=weights, cluster=cluster, drop=drop)
    if isinstance(landmark, str) or fit.fitted.encoding.graph:
        return scores
    if index is None:
        rows = [(landmark, None, cause, "c_index_star", None, None) for cause in fit.fitted.encoding.causes]
        return scores.vstack(pl.DataFrame(rows, schema=SCORES, orient="row"))
    return scores.vstack(concordance(index, outcomes, fit, landmark=landmark, weights=weights, drop=drop))


def _index(fit: Fit, visits: TableLike, subjects: TableLike | None, landmark: float, drop: Drop) -> pl.DataFrame | None:
    """Risks need the hazard only after the landmark, but the index needs it there: the slope of sqrt(time) at zero."""
    try:
        return fit.prognostic_index(visits, subjects, landmark=landmark, drop=drop)
    except DataError as error:
        warn(f"C-index* is null, since the hazard has no value at the landmark {landmark:g}. {error}", ModelWarning)
        return None
