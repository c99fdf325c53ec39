"""The methods of `Fit` that read subjects, as functions. `Fit` documents them."""

from dataclasses import replace

import polars as pl

from jmh_polars.cohort import Cohort
from jmh_polars.errors import ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.prediction import subjects as per_subject
from jmh_polars.prediction.landmarks import (
    AskedTimes,
    Drop,
    Landmark,
    Times,
    followed_to,
    just_after,
    last_visits,
    read_at_landmark,
    read_subjects,
)
from jmh_polars.prediction.paths import path_table
from jmh_polars.prediction.risks import risk_table


def predict(
    fitted: Fitted,
    visits: TableLike | None,
    subjects: TableLike | None,
    landmark: Landmark,
    horizons: Times | None,
    window: Times | None,
    intervals: bool,
    level: float,
    drop: Drop,
) -> pl.DataFrame:
    _require_hazard(fitted, "risks")
    normal_quantile(level)
    asked = AskedTimes("horizons", horizons, window)
    cohort, times = read_at_landmark(fitted, visits, subjects, landmark, drop)
    table = path_table if fitted.encoding.graph else risk_table
    return table(fitted, cohort, times, asked.after(times), level if intervals else None)


def forecast(
    fitted: Fitted,
    visits: TableLike | None,
    subjects: TableLike | None,
    landmark: Landmark,
    times: Times | None,
    window: Times | None,
    level: float,
    drop: Drop,
) -> pl.DataFrame:
    asked = AskedTimes("times", times, window)
    cohort, known = read_at_landmark(fitted, visits, subjects, landmark, drop)
    return per_subject.forecast(fitted, cohort, known, asked.after(known), level)


def random_effects(
    fitted: Fitted,
    visits: TableLike | None,
    subjects: TableLike | None,
    landmark: Landmark | None,
    outcome: bool | None,
    drop: Drop,
) -> pl.DataFrame:
    if not (fitted.encoding.effect_names or fitted.encoding.graph.frailties):
        raise ModelError("This model has no random effects. Add some to a formula, such as (1 | id).")
    return per_subject.random_effects(fitted, _given(fitted, visits, subjects, landmark, outcome, drop))


def residuals(
    fitted: Fitted,
    visits: TableLike,
    subjects: TableLike | None,
    landmark: Landmark | None,
    outcome: bool | None,
    drop: Drop,
) -> pl.DataFrame:
    return per_subject.residuals(fitted, _given(fitted, visits, subjects, landmark, outcome, drop))


def martingale_residuals(
    fitted: Fitted, visits: TableLike | None, subjects: TableLike | None, drop: Drop
) -> pl.DataFrame:
    _require_hazard(fitted, "martingale residuals")
    fitted.encoding.spec.course.refuse("martingale_residuals")
    return per_subject.martingale_residuals(fitted, _given(fitted, visits, subjects, None, True, drop))


def prognostic_index(
    fitted: Fitted,
    visits: TableLike | None,
    subjects: TableLike | None,
    landmark: Landmark | None,
    leak_outcome: bool,
    drop: Drop,
) -> pl.DataFrame:
    _require_hazard(fitted, "prognostic index")
    if landmark is None:
        cohort = read_subjects(fitted, visits, subjects, None, drop, leak_outcome)
        time = last_visits(cohort)
    else:
        cohort, time = read_at_landmark(fitted, visits, subjects, landmark, drop, leak_outcome)
    return per_subject.prognostic_index(fitted, cohort, time, leak_outcome)


def _given(
    fitted: Fitted,
    visits: TableLike | None,
    subjects: TableLike | None,
    landmark: Landmark | None,
    outcome: bool | None,
    drop: Drop,
) -> Cohort:
    """The subjects, with the follow-up that their posteriors are to be given."""
    if landmark is None:
        cohort = read_subjects(fitted, visits, subjects, None, drop, outcome is None or bool(outcome))
    else:
        cohort, time = read_at_landmark(fitted, visits, subjects, landmark, drop, bool(outcome), events=outcome is None)
        cohort = cohort if outcome else followed_to(cohort, just_after(fitted, time))
    return cohort if outcome is None or outcome else replace(cohort, follow_up=None)


def _require_hazard(fitted: Fitted, wanted: str) -> None:
    if fitted.encoding.spec.hazard is None:
        raise ModelError(f"This model has no hazard, so it gives no {wanted}. Give JointModel a hazard= formula.")
