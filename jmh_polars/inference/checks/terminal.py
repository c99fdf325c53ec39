"""The check for a change in the readings shortly before an event, which the model would count as variability."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Bools, Floats
from jmh_polars.cohort import Cohort
from jmh_polars.inference.checks.finding import NO_HAZARD, Finding
from jmh_polars.inference.checks.inquiry import Inquiry, Remedy, Suspicion, without
from jmh_polars.inference.checks.readings import Readings

_WINDOWS = (0.05, 0.15, 0.4)  # shares of the median time from first visit to exit
_CLEAR = 3.8  # standard errors; each cause has two tests in each window
_LEAST_SHIFT, _LEAST_RISE = 0.2, 0.15  # by the time of the event: of the mean in SDs, and of the variance as a share


class _Change(NamedTuple):
    suspect: bool
    z: float
    size: float
    of_mean: bool
    cause: int
    window: float


def terminal_change(inquiry: Inquiry) -> Finding | Suspicion:
    cohort, encoding = inquiry.cohort, inquiry.fitted.encoding
    if cohort.follow_up is None:
        return NO_HAZARD
    lag = encoding.exclude_last or 0.0
    ends, seen = _exits(cohort) - lag, np.diff(cohort.offsets) > 0
    span = float(np.median(ends[seen] - cohort.time[cohort.offsets[:-1][seen]]))
    used = np.flatnonzero((np.diff(cohort.offsets) > 1) & inquiry.sample.typical)
    changes: list[_Change] = []
    if span > 0 and len(used):
        readings = Readings(cohort.take(used), inquiry.readings.solution)
        left = readings.each(ends[used]) - readings.cohort.time
        changes = [change for share in _WINDOWS for change in _changes(readings, left, share * span)]
    if not changes:
        return Finding(False, "Too few readings come shortly before events to tell.")
    found = max(changes)
    if not found.suspect and encoding.spec.course:
        words = "Readings do not clearly change before the end of follow-up."
        return Finding(False, f"{words} For earlier events, it takes a model of first events to tell.")
    if not found.suspect:
        return Finding(False, "The readings show no clear and sizeable change shortly before events.")
    what = f"{'rises' if found.size > 0 else 'falls'} by about {abs(found.size):.1f} within-subject SDs"
    what = f"{encoding.spec.response} {what}" if found.of_mean else f"the variance rises by about {found.size:.0%}"
    window, cause = f"{float(f'{lag + found.window:.3g}'):g}", encoding.causes[found.cause]
    measured = f"As cause {cause} draws near, {what} (over the last {window} units of {encoding.spec.time})."

    def lagged(some: Cohort) -> Cohort:
        left = np.repeat(_exits(some) - lag, np.diff(some.offsets)) - some.time
        return without(some, left < found.window * (1 - 1e-9))

    code, words = f"model.fit(visits, subjects, exclude_last={window})", "Without everyone's visits of that period"
    return Suspicion(measured, [Remedy(words, cohort=lagged, code=code)])


def _exits(cohort: Cohort) -> Floats:
    assert cohort.follow_up is not None
    return cohort.follow_up.stop[cohort.follow_up.offsets[1:] - 1]


def _changes(readings: Readings, left: Floats, window: float) -> Iterator[_Change]:
    """Regress the residuals, and their squares, on a ramp that rises from 0 to 1 over the window."""
    assert readings.cohort.follow_up is not None
    within, cause, ramp = readings.within, readings.cohort.follow_up.cause, np.clip(1 - left / window, 0, 1)
    (prior_df, prior_squares), m = readings.prior, within.df
    sd = np.sqrt((prior_squares + within.squares) / (prior_df + readings.sums(within.room)))
    shape = readings.left_by(within.basis, readings.independent(ramp[None] / readings.sd)[0])
    shape *= readings.each(readings.sums(readings.sd) / readings.counts)
    length = readings.sums(shape**2)
    tests = [(True, readings.sums(shape * within.residual) / sd, length, length)]
    if not readings.drift.any():  # else the model itself lets the variance rise towards an event
        centred = ramp - readings.each(readings.sums(ramp * within.room) / np.maximum(m, 1))
        length = readings.sums((centred * within.room) ** 2) * m / (m + 2)
        tests.append((False, readings.sums(centred * within.unit**2), length, 2 * length))
    for of_mean, *by_subject in tests:
        censored = _slope(cause == 0, *by_subject)
        for k in np.unique(cause[cause > 0]):
            size, variance = _slope(cause == k, *by_subject)
            sign = np.sign(size) if of_mean else 1.0
            extent, z = sign * size, sign * size / np.sqrt(variance)
            if censored[1] < 4 * variance:  # a wrong trend, or a correlation, shows at the end of anyone's visits
                beyond = sign * (size - censored[0])
                extent, z = min(extent, beyond), min(z, beyond / np.sqrt(variance + censored[1]))
            if np.isfinite(variance):
                suspect = z > _CLEAR and extent > (_LEAST_SHIFT if of_mean else _LEAST_RISE)
                yield _Change(bool(suspect), z, size, of_mean, k - 1, window)


def _slope(group: Bools, scores: Floats, lengths: Floats, variances: Floats) -> tuple[float, float]:
    """A group's regression coefficient and its variance, which is no less than the model's."""
    if not (length := lengths[group].sum()) > 1:
        return 0.0, np.inf
    return scores[group].sum() / length, max(np.sum(scores[group] ** 2), variances[group].sum()) / length**2
