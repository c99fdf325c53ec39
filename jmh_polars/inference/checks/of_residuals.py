"""Checks of how readings scatter within subjects. Their statistics rest on `readings.Within`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.inference.checks.finding import Finding, quoted
from jmh_polars.inference.checks.inquiry import Inquiry
from jmh_polars.inference.checks.of_rows import clean_visits, repeated
from jmh_polars.likelihood.residuals import Residuals
from jmh_polars.likelihood.residuals.distribution import opens_time

_CLEAR = 3.5  # standard errors
_LEAST_LOSS = 0.02  # the share of all differences' mean square that a correlation takes away
_LEAST_KURTOSIS = 0.3  # in excess: that of a t with 24 degrees of freedom
_GAPS = (0.05, 0.2, 0.5, 1.0)  # quantiles of the gaps between visits
_ANSWERED = Finding(False, "The model allows for this.")
_TOO_FEW = Finding(False, "Subjects have too few readings to tell.")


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


def same_time(inquiry: Inquiry) -> Finding:
    if "same_time" in inquiry.terms:
        return _ANSWERED
    readings = inquiry.readings
    rows = np.flatnonzero(~opens_time(readings.owner, inquiry.cohort.time))
    if not len(rows):
        return Finding(False, "No two readings of a subject share a time.")
    ratios, usable = _contrasts(inquiry, rows, None if readings.solution.residuals.in_time else rows - 1)
    if not usable.any():
        return _TOO_FEW
    found = _likeness(inquiry, rows[usable], ratios[usable])
    measured = f"Readings at one time differ by {found.ratio:.0%} of the mean square that the model expects."
    return _with_term(inquiry, {"same_time": found.share}, measured) if found.suspect else Finding(False, measured)


def serial(inquiry: Inquiry) -> Finding:
    if "serial" in inquiry.terms:
        return _ANSWERED
    owner, time = inquiry.readings.owner, inquiry.cohort.time
    opens = np.flatnonzero(opens_time(owner, time))
    follows = owner[opens[1:]] == owner[opens[:-1]]
    rows, before = opens[1:][follows], opens[:-1][follows]
    ratios, usable = _contrasts(inquiry, rows, before)
    if not usable.any():
        return _TOO_FEW
    rows, ratios, gaps = rows[usable], ratios[usable], (time[rows] - time[before])[usable]
    limits = np.quantile(gaps, _GAPS, method="lower") * (1 + 1e-6)  # equal gaps stay together in any unit
    tried = [(_likeness(inquiry, rows[gaps <= limit], ratios[gaps <= limit]), limit) for limit in limits]
    found, limit = max(tried, key=lambda pair: (pair[0].suspect, pair[0].z))
    measured = (
        f"Successive readings up to {limit:.3g} apart in {inquiry.fitted.encoding.spec.time} differ by "
        f"{found.ratio:.0%} of the mean square that the model expects."
    )
    if found.suspect and all(inquiry.cohort.z.per_subject):
        measured += " A missing random slope can do that too."
    guess = {"serial": tried[0][0].share, "range": float(limit)}
    return _with_term(inquiry, guess, measured) if found.suspect else Finding(False, measured)


def heavy_tails(inquiry: Inquiry) -> Finding:
    """With m degrees of freedom a normal residual's fourth moment is 3 m / (m + 2), in units of the subject's SD.

    An excess kurtosis k raises it by the share k / 3 * `shown`, to first order, since that SD absorbs the rest.
    """
    if "df" in inquiry.terms:
        return _ANSWERED
    readings, within = inquiry.readings, inquiry.readings.within
    m, room = readings.each(within.df * inquiry.sample.typical), np.maximum(within.room, 1e-3)
    shown = (m > 2.5) * m * (m - 1) / ((m + 4) * (m + 6)) * room**2
    if not (information := np.sum(shown**2)) > 0:
        return _TOO_FEW
    excess = (within.unit**2 / room) ** 2 * (m + 2) / np.maximum(m, 1) - 3
    scores = readings.sums(shown * (excess - 3 * shown * readings.each(np.expm1(np.minimum(readings.drift, 5)))))
    kurtosis = scores.sum() / information
    measured = f"Within subjects, the residuals have an excess kurtosis of about {max(kurtosis, 0):.1f}."
    if kurtosis > _LEAST_KURTOSIS and _z(scores, 24 * information) > _CLEAR:
        return _with_term(inquiry, {"df": 3 + 6 / kurtosis}, measured)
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
    z = _z(scores, np.sum(2 * (m - 1) / (m + 2)))
    return Likeness(float(ratios.mean()), scores.sum() / df[inquiry.sample.typical].sum(), z)


def _z(scores: Floats, variance: float) -> float:
    """From subjects' scores. Few of them may show too small a variance, so the model's is the least that is used."""
    return float(scores.sum() / np.sqrt(max(np.sum((scores - scores.mean()) ** 2), variance)))


def _with_term(inquiry: Inquiry, guess: dict[str, float], measured: str) -> Finding:
    """Try the model with more terms for its residuals, which start at a `guess`."""
    wanted = dict(zip(inquiry.terms, inquiry.readings.solution.parameters.residual, strict=True)) | guess
    cohort, first = inquiry.cohort, ""
    if "serial" in wanted and "same_time" in wanted:  # they share one variance
        shrink = min(0.9 / (wanted["serial"] + wanted["same_time"]), 1)
        wanted |= {part: shrink * wanted[part] for part in ("serial", "same_time")}
    parts, family = [part for part in ("serial", "same_time") if part in wanted], "t" if "df" in wanted else "normal"
    residuals = Residuals.of((), parts, family)
    after = inquiry.refit(cohort, residuals, start := [wanted[name] for name in residuals.names])
    if after is None and parts and (copies := repeated(cohort)).any():  # a correlation refuses even a few
        after = inquiry.refit(cohort := inquiry.without(copies), residuals, start)
        first = f"visits = {clean_visits(inquiry.fitted.encoding.spec)}; "
    if after is not None:
        measured += {
            "same_time": f" Their correlation is {1 - after.residuals.own:.2f}.",
            "serial": f" A share of {after.residuals.serial:.2f} of the variance is serially correlated.",
            "df": f" They fit a t with {after.residuals.df:.3g} degrees of freedom.",
        }[next(iter(guess))]
    return inquiry.verdict(
        measured, first + _model_with(inquiry, parts, family), "With that in the model", cohort, after
    )


def _model_with(inquiry: Inquiry, parts: Sequence[str], family: str) -> str:
    arguments = [f"correlation={quoted(parts if len(parts) > 1 else parts[0])}"] if parts else []
    arguments += ['family="t"'] * (family == "t")
    if inquiry.one_of_several and len(arguments) == 2:
        arguments.insert(0, f"mean={quoted(inquiry.fitted.encoding.spec.biomarkers[0].mean.text)}")
        return f"jmh.JointModel(..., {', '.join(arguments)})  # alone, since several biomarkers cannot have both"
    return f"jmh.JointModel(..., {', '.join(arguments)})"
