"""Checks of the level: its scale, its distribution over subjects, and the shape of the hazard in it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmh_polars.cohort import Cohort
from jmh_polars.inference.checks import models
from jmh_polars.inference.checks.finding import ANSWERED, NO_HAZARD, TOO_FEW, Finding, quoted
from jmh_polars.inference.checks.inquiry import Inquiry, Remedy, Suspicion, without
from jmh_polars.inference.checks.readings import Readings, Within, linear, z_of
from jmh_polars.likelihood.shard import Shard

LATER = Finding(None, "Left until gross errors have been looked for.")
_CLEAR = 3.3  # standard errors
_LEAST_SKEWNESS, _PLAIN_SKEWNESS = 0.15, 0.3  # within subjects, where a log-normal has 3 times its SD over its mean
_LEAST_OF_LEVELS = 0.25  # a skewness
_LEAST_SPREAD = 0.3  # the variance of levels, over that of the noise in a subject's mean
_LEAST_BEND, _PLAIN_BEND = 0.04, 0.08  # log hazard ratios of the square of the level, in its SDs
_FEW_NOT_POSITIVE = 0.002  # a share of the readings, which may be codes for a missing one


class _Skewness(NamedTuple):
    size: float
    z: float

    @property
    def words(self) -> str:
        """Where noise hides most of the levels' spread, a large one is poorly measured."""
        return f"about {round(self.size, 1) + 0.0}" if abs(self.size) < 2 else f"beyond {2 * np.sign(self.size):g}"


def plain_scale(inquiry: Inquiry) -> Finding | Suspicion:
    """Readings as skewed as triglycerides would be taken for gross errors, so their scale is settled first."""
    if not models.can_be_logged(inquiry.stage.fitted, 0):
        return LATER
    raw = _of_residuals(inquiry, inquiry.readings.within)
    if not (raw.size > _PLAIN_SKEWNESS and raw.z > _CLEAR) or not isinstance(found := scale(inquiry), Suspicion):
        return LATER
    logged = _of_residuals(inquiry, _on_log_scale(inquiry.readings))
    return found if abs(logged.size) < raw.size / 2 else LATER


def scale(inquiry: Inquiry) -> Finding | Suspicion:
    if not models.can_be_logged(inquiry.stage.fitted, 0):
        if getattr(inquiry.spec.outcomes[0], "function", "").startswith("log"):
            return Finding(False, "The model takes the biomarker's logarithm already.")
        return Finding(False, "It takes the biomarker as a plain column, and a linear association, to tell.")
    within, between, name = _of_residuals(inquiry, inquiry.readings.within), _of_levels(inquiry), inquiry.spec.response
    if np.isnan(within.z) and np.isnan(between.z):
        return TOO_FEW
    parts = {"readings about their subject's level": within, "subjects' levels": between}
    said = [f"{whose} is {one.words}" for whose, one in parts.items() if not np.isnan(one.z)]
    measured = f"The skewness of {', and that of '.join(said)}."
    clear = [one.z for one, least in ((within, _LEAST_SKEWNESS), (between, _LEAST_OF_LEVELS)) if one.size > least]
    if not max(clear, default=0) > _CLEAR:
        return Finding(False, measured)
    others = sum(inquiry.backend.run(_count_not_positive))
    if others > _FEW_NOT_POSITIVE * inquiry.fitted.notes.visits:
        return Finding(False, f"{measured} Too many readings are zero or less for a logarithm to tell.")
    code = f"visits = visits.filter(pl.col({quoted(name)}) > 0)" * bool(others)
    return Suspicion(measured, [Remedy("With the logarithm", models.logged, _logged, code)], z=max(clear))


def _count_not_positive(shard: Shard) -> int:
    return int(np.count_nonzero(shard.packer.cohort.y <= 0))


def _logged(cohort: Cohort) -> Cohort:
    cohort = without(cohort, cohort.y <= 0)
    return replace(cohort, readings=(np.log(cohort.y),))


def _on_log_scale(readings: Readings) -> Within:
    """With the covariates' effects on it to first order."""
    cohort, middle = readings.cohort, np.median(readings.cohort.y)
    logs = np.log(np.where(cohort.y > 0, cohort.y, middle))
    fixed = linear(cohort.x, readings.solution.parameters.beta, readings.counts)
    return readings.within_of((middle * logs - fixed) / readings.sd)


def _of_residuals(inquiry: Inquiry, within: Within) -> _Skewness:
    """A residual of leverage h shows (1 - h) (1 - 2 h) of the skewness, and less in units of the subject's own SD."""
    readings = inquiry.readings
    m = readings.each(within.df * inquiry.sample.typical)
    shown = np.maximum(within.room * (2 * within.room - 1), 0) * m / (m + 3)
    if not (information := np.sum(shown**2)) > 1:
        return _Skewness(np.nan, np.nan)
    scores = readings.sums(shown * within.unit**2 * within.unit)
    return _Skewness(scores.sum() / information, z_of(scores, information))


def _of_levels(inquiry: Inquiry) -> _Skewness:
    """From each subject's mean a, with the estimated variance v: E[a^3 - 3 a v] is the level's third moment,
    less 2 g v^1.5 / sqrt(n) if its n readings have the skewness g.

    That holds however variability goes with the level, which can skew the means themselves.
    """
    readings, within = inquiry.readings, inquiry.readings.within
    ones, values = readings.independent(np.array([1 / readings.sd, readings.r]))
    precision, df = readings.sums(ones**2), readings.sums(within.room)
    if (used := df > 0.5).sum() < 20:
        return _Skewness(np.nan, np.nan)
    mean, noise = readings.sums(ones * values)[used] / precision[used], (within.squares / df / precision)[used]
    whole = inquiry.whole.solution
    if (
        whole.sites
        and inquiry.m in whole.layout.sited
        and inquiry.spec.outcomes == inquiry.fitted.encoding.spec.outcomes
    ):
        mean -= whole.sites.mean[inquiry.cohort.site, whole.layout.sited.index(inquiry.m)][used]
    weights = np.ones(len(mean)) if inquiry.cohort.weights is None else inquiry.cohort.weights[used]
    weights = weights / (max(np.var(mean) - noise.mean(), 0) + 1 / precision[used]) ** 3
    mean -= np.average(mean, weights=weights)
    spread = np.average(mean**2 - noise, weights=weights)
    if not spread > _LEAST_SPREAD * np.average(noise, weights=weights):
        return _Skewness(np.nan, np.nan)
    of_readings = 2 * np.nan_to_num(_of_residuals(inquiry, within).size) * noise**1.5 / np.sqrt(df[used] + 1)
    scores = weights * (mean * (mean**2 - 3 * noise - 3 * spread) + of_readings)
    return _Skewness(scores.sum() / weights.sum() / spread**1.5, z_of(scores, 0))


def skewed_level(inquiry: Inquiry) -> Finding | Suspicion:
    if inquiry.spec.level == "skewed":
        return ANSWERED
    if not inquiry.spec.terms("z").intercept:
        return Finding(False, "The mean has no random intercept, so there is no level of which to tell.")
    if np.isnan((found := _of_levels(inquiry)).z):
        return TOO_FEW
    measured = f"The subjects' levels have a skewness of {found.words}."
    if not (abs(found.z) > _CLEAR and abs(found.size) > _LEAST_OF_LEVELS):
        return Finding(False, measured)
    measured += " Normal levels can explain that only by tying variability to the level."
    return Suspicion(measured, [Remedy("With skewed levels", models.skewed)], z=abs(found.z))


def curved_level(inquiry: Inquiry) -> Finding | Suspicion:
    fitted = inquiry.stage.fitted
    if inquiry.whole.encoding.graph.between_exams:
        return Finding(None, "Not run: the test needs the time of each event. jmh.sensitivity() tries a curved level.")
    if fitted.features is None:
        return NO_HAZARD
    if models.is_curved(inquiry.whole, inquiry.m):
        return ANSWERED
    if not (bends := [bend for bend in inquiry.stage.bends if models.has_level(inquiry.whole, inquiry.m, bend.cause)]):
        return Finding(False, "It takes a converged fit whose hazard is a straight line in the level to tell.")
    z, size, cause = max(bends, key=lambda bend: (abs(bend.z) > _CLEAR and abs(bend.size) > _LEAST_BEND, abs(bend.z)))
    if not (abs(z) > _CLEAR and abs(size) > _LEAST_BEND):
        return Finding(False, "No hazard has a clear and sizeable bend in the level.")
    measured = (
        f"The log hazard of cause {fitted.encoding.causes[cause]} bends {'upwards' if size > 0 else 'downwards'} with "
        "the level. Extreme readings may come from an extreme level or from a high variability, so the one passes for "
        "the other."
    )
    remedy = Remedy("With the level's square in the hazard", models.for_bend(inquiry.spec, 0, inquiry.cohort.time))
    # The score overstates a bend where the association is strong and the readings few. So the trial's likelihood ratio
    # must be clear too, or reach a quarter of the z^2 that the score foretells for the sample.
    weights = inquiry.sample.stands_for
    foretold = z**2 * (weights.sum() / np.sum(weights**2) if inquiry.stage is inquiry.first else 1)
    gain = max(min(_CLEAR**2, foretold / 4) / 2 - len(bends), 0)
    certain = abs(size) > _PLAIN_BEND and abs(z) > 2 * _CLEAR
    return Suspicion(measured, [remedy], z=abs(z), certain=certain, gain=gain)
