"""Checks of how readings scatter within subjects. Their statistics rest on `readings.Within`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.formula.syntax import columns_of
from jmh_polars.inference.checks import models
from jmh_polars.inference.checks.finding import ANSWERED, TOO_FEW, Finding
from jmh_polars.inference.checks.inquiry import Change, Inquiry, Remedy, Suspicion, clean_visits
from jmh_polars.inference.checks.readings import Readings, z_of
from jmh_polars.inference.fitted import Fitted
from jmh_polars.likelihood.residuals.distribution import opens_time

_CLEAR = 3.5  # standard errors
_LEAST_LOSS = 0.02  # the share of all differences' mean square that a correlation takes away
_LEAST_KURTOSIS = 0.3  # in excess: that of a t with 24 degrees of freedom
_GAPS = (0.05, 0.2, 0.5, 1.0)  # quantiles of the gaps between visits
_LEAST_OF_SLOPES, _PLAIN_SLOPES = 0.008, 0.03  # shares of the sum of squares within subjects that their slopes add
_BY_TREATMENT = 2.0  # the most that treatment adds to such a share, over the size of its `Step`


class Likeness(NamedTuple):
    """Of some contrasts between readings."""

    ratio: float  # their mean square, over what the model expects
    loss: float  # (1 - ratio) times their share of all contrasts
    z: float

    @property
    def suspect(self) -> bool:
        return self.z > _CLEAR and self.loss > _LEAST_LOSS

    @property
    def share(self) -> float:
        """A guess at the correlation."""
        return float(np.clip(1 - self.ratio, 0.1, 0.9))


def same_time(inquiry: Inquiry) -> Finding | Suspicion:
    if inquiry.spec.within_visit:
        return ANSWERED
    readings = inquiry.readings
    rows = np.flatnonzero(~readings.opens)
    if not len(rows):
        return Finding(False, "No two readings of a subject share a time.")
    apart = Remedy("With a variance within visits", models.within_visit)
    if "same_time" in inquiry.terms:
        if "df" in inquiry.terms:  # the Beta law is that of normal residuals
            return Finding(None, "Not run: with t residuals it cannot tell whether one omega serves within visits too.")
        if not (z := _two_traits(inquiry)) > _CLEAR:
            return ANSWERED if np.isfinite(z) else TOO_FEW
        measured = (
            "Subjects differ in how much of their variance lies within a visit. The model gives each one omega for "
            "both, which then mostly measures the noise within visits, and not the variability between them."
        )
        return Suspicion(measured, [apart], _merged(inquiry, models.one_reading_a_visit))
    ratios, usable = _contrasts(inquiry, rows, None if readings.solution.residuals.in_time else rows - 1)
    if not usable.any():
        return TOO_FEW
    found = _likeness(inquiry, rows[usable], ratios[usable])
    measured = f"Readings at one time differ by {found.ratio:.0%} of the mean square that the model expects."
    if not found.suspect:
        return Finding(False, measured)
    shared = Remedy("With a correlation", models.same_time, guess={"same_time": found.share}, told=_correlation)
    common = Remedy("With one variance within visits", models.within_visit_for_all)
    return Suspicion(measured, [apart, common, shared], _merged(inquiry, models.one_reading_a_visit))


def _two_traits(inquiry: Inquiry) -> float:
    """The z of a wider spread than a Beta law's, in the share of a subject's sum of squares that lies within visits."""
    readings, within = inquiry.readings, inquiry.readings.within
    inside, df = readings.sums(within.room * ~readings.opens), within.df
    if not (used := (inside > 0.5) & (df - inside > 0.5) & inquiry.sample.typical).any():
        return np.nan
    share, mean, df = readings.sums(within.unit**2 * ~readings.opens)[used] / df[used], (inside / df)[used], df[used]
    variance = mean * (1 - mean) / (df / 2 + 1)
    centred = share - mean - variance * np.sum(share - mean) / variance.sum()
    return z_of(df**2 * (centred**2 - variance), np.sum((df**2 * variance) ** 2) / 2)


def _merged(inquiry: Inquiry, change: Change, **more: Any) -> Remedy:
    code = "visits = " + clean_visits(inquiry.fitted.encoding.spec, ', same_time="mean", keep_duplicates=True')
    return Remedy("With each visit's mean in place of its readings", change, _means_of_visits, code, **more)


def _means_of_visits(cohort: Cohort) -> Cohort:
    first = np.flatnonzero(opens_time(np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets)), cohort.time))
    means = np.add.reduceat(cohort.y, first) / np.diff(first, append=len(cohort.y))
    return replace(cohort.with_visits(first), readings=(means,))


def _correlation(fitted: Fitted) -> str:
    return f" Their correlation is {1 - fitted.solution.residuals.own:.2f}."


def _serial_share(fitted: Fitted) -> str:
    return f" A share of {fitted.solution.residuals.serial:.2f} of the variance is serially correlated."


def _degrees_of_freedom(fitted: Fitted) -> str:
    return f" They fit a t with {fitted.solution.residuals.df:.3g} degrees of freedom."


def own_slopes(readings: Readings, typical: Bools | bool = True) -> Likeness | None:
    """Of the contrast that is each subject's slope. Its mean square is over 1 where slopes differ."""
    within, time = readings.within, readings.cohort.time
    shape = readings.left_by(within.basis, readings.independent((time - time.mean())[None] / readings.sd)[0])
    length = readings.sums(shape**2)
    if not (used := (within.df > 0) & typical & (length > 1e-9 * length.max())).any():
        return None
    excess, m = readings.sums(shape * within.unit)[used] ** 2 / length[used] - 1, within.df[used]
    weights = length[used] / (length[used] + np.quantile(length[used], 0.75))
    z = z_of(weights * excess, np.sum(weights**2 * 2 * (m - 1) / (m + 2)))
    return Likeness(1 + excess.mean(), excess.sum() / m.sum(), z)


def random_slope(inquiry: Inquiry) -> Finding | Suspicion:
    """A serial correlation takes up most of a slope, so beside one any that is clear is tried."""
    spec = inquiry.spec
    if models.has_slope(spec, 0):
        return ANSWERED
    if not spec.terms("z").intercept:
        return Finding(False, "It takes a random intercept in the mean to tell.")
    if (found := own_slopes(inquiry.readings, inquiry.sample.typical)) is None:
        return TOO_FEW
    measured = f"Subjects' own trends in {spec.time} have {found.ratio:.0%} of the mean square that the model expects."
    if not (found.z > _CLEAR and (found.loss > _LEAST_OF_SLOPES or "serial" in inquiry.terms)):
        return Finding(False, measured)
    if found.loss < _BY_TREATMENT * abs(inquiry.treatment.size):
        return Finding(False, f"{measured} The signs of treatment that serial reports explain that.")
    remedies = [Remedy("With a random slope", models.sloped)]
    if "serial" in inquiry.terms:
        remedies.append(Remedy("With a random slope in place of the serial correlation", models.sloped_for_serial))
    if spec.time not in columns_of(*spec.terms("x").variables):
        remedies.append(Remedy("With one trend for all", models.with_trend))
    certain = found.loss > _PLAIN_SLOPES and bool(inquiry.fitted.variability_terms)
    return Suspicion(f"{measured} {inquiry.treatment.words}", remedies, z=found.z, certain=certain)


def serial(inquiry: Inquiry) -> Finding | Suspicion:
    """Signs of treatment stay flagged until the model has it, whatever else takes up their correlation."""
    found = ANSWERED if "serial" in inquiry.terms else _serial(inquiry)
    return Finding(True, inquiry.treatment.words) if isinstance(found, Finding) and inquiry.treatment.size else found


def _serial(inquiry: Inquiry) -> Finding | Suspicion:
    owner, time = inquiry.readings.owner, inquiry.cohort.time
    opens = np.flatnonzero(inquiry.readings.opens)
    follows = owner[opens[1:]] == owner[opens[:-1]]
    rows, before = opens[1:][follows], opens[:-1][follows]
    ratios, usable = _contrasts(inquiry, rows, before)
    if not usable.any():
        return TOO_FEW
    rows, ratios, gaps = rows[usable], ratios[usable], (time[rows] - time[before])[usable]
    limits = np.quantile(gaps, _GAPS, method="lower") * (1 + 1e-6)  # equal gaps stay together in any unit
    tried = [(_likeness(inquiry, rows[gaps <= limit], ratios[gaps <= limit]), limit) for limit in limits]
    found, limit = max(tried, key=lambda pair: (pair[0].suspect, pair[0].z))
    measured = (
        f"Successive readings up to {limit:.3g} apart in {inquiry.fitted.encoding.spec.time} differ by "
        f"{found.ratio:.0%} of the mean square that the model expects."
    )
    if not found.suspect or found.loss < _BY_TREATMENT * abs(inquiry.treatment.size):
        return Finding(False, measured)
    measured += f" {inquiry.treatment.words}"
    trial: dict[str, Any] = {"guess": {"serial": tried[0][0].share, "range": float(limit)}, "told": _serial_share}
    merged = _merged(inquiry, lambda model, m: models.serial(models.one_reading_a_visit(model, m), m), **trial)
    remedy = Remedy("With that in the model", models.serial, **trial)
    return Suspicion(measured, [remedy], merged if inquiry.spec.within_visit else None, found.z)


def heavy_tails(inquiry: Inquiry) -> Finding | Suspicion:
    """With m degrees of freedom a normal residual's fourth moment is 3 m / (m + 2), in units of the subject's SD.

    An excess kurtosis k raises it by the share k / 3 * `shown`, to first order, since that SD absorbs the rest.
    """
    if "df" in inquiry.terms:
        return ANSWERED
    readings, within = inquiry.readings, inquiry.readings.within
    m, room = readings.each(within.df * inquiry.sample.typical), np.maximum(within.room, 1e-3)
    shown = (m > 2.5) * m * (m - 1) / ((m + 4) * (m + 6)) * room**2
    if not (information := np.sum(shown**2)) > 0:
        return TOO_FEW
    excess = (within.unit**2 / room) ** 2 * (m + 2) / np.maximum(m, 1) - 3
    scores = readings.sums(shown * (excess - 3 * shown * readings.each(np.expm1(np.minimum(readings.drift, 5)))))
    kurtosis = scores.sum() / information
    measured = f"Within subjects, the residuals have an excess kurtosis of about {max(kurtosis, 0):.1f}."
    if kurtosis > _LEAST_KURTOSIS and z_of(scores, 24 * information) > _CLEAR:
        guess = {"df": 3 + 6 / kurtosis}
        remedy = Remedy("With that in the model", models.heavy_tailed, guess=guess, told=_degrees_of_freedom)
        return Suspicion(measured, [remedy])
    return Finding(False, measured)


def _contrasts(inquiry: Inquiry, rows: Ints, others: Ints | None) -> tuple[Floats, Bools]:
    """The squares of some residuals, less `others`, over their expectations; and which of them say anything."""
    within, owner = inquiry.readings.within, inquiry.readings.owner[rows]
    if others is None:
        contrast, room = within.unit[rows], within.room[rows]
    else:
        contrast = within.unit[rows] - within.unit[others]
        room = 2 - ((within.basis[:, rows] - within.basis[:, others]) ** 2).sum(axis=0)
    return contrast**2 / np.maximum(room, 1e-3), (room > 1e-3) & ((within.df > 0) & inquiry.sample.typical)[owner]


def _likeness(inquiry: Inquiry, rows: Ints, ratios: Floats) -> Likeness:
    df, owner = inquiry.readings.within.df, inquiry.readings.owner[rows]
    scores, m = np.bincount(owner, 1 - ratios).astype(np.float64), df[owner]
    z = z_of(scores, np.sum(2 * (m - 1) / (m + 2)))
    return Likeness(float(ratios.mean()), scores.sum() / df[inquiry.sample.typical].sum(), z)
