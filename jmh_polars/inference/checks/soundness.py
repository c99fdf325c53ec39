"""Whether a fit's association of variability means anything."""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.inference.fitted import Fitted, reads
from jmh_polars.inference.tables.delta import delta_method
from jmh_polars.likelihood.parameters import Parameters

_ALL_BUT_ONE, _LARGELY, _MOSTLY = 0.9, 0.75, 0.6  # shares of omega's variance that other effects explain
_ESTABLISHED = 3.0  # standard errors of a variance from zero
_SLIGHT = 0.05  # a variance of omega, at which the 90th percentile of SDs is a third above the 10th
_STEEPEST = 3.0  # a log hazard ratio for each SD of omega
_OF_LOG_VARIANCE = "omega[Intercept]", "log_variance", "latent_log_variance"


class _Overlap(NamedTuple):
    explained: float  # the share of an effect's variance
    beyond: float  # the rest of that variance, in its standard errors; NaN if it has none, or is plainly large

    def exceeds(self, share: float) -> bool:
        return self.explained > share or (self.explained > _MOSTLY and self.beyond < _ESTABLISHED)


def _overlap(fitted: Fitted, effect: int, others: Ints) -> _Overlap:
    def rest(parameters: Parameters) -> Floats:
        sigma = parameters.sigma
        scale = np.sqrt(np.maximum(np.diag(sigma)[others], 1e-300))
        shared, among = sigma[effect, others] / scale, sigma[np.ix_(others, others)] / np.outer(scale, scale)
        return np.array([sigma[effect, effect] - shared @ np.linalg.lstsq(among, shared)[0]])

    with np.errstate(all="ignore"):
        (value,), whole = rest(fitted.solution.parameters), fitted.solution.parameters.sigma[effect, effect]
        if len(others) and 1 - value / whole <= _MOSTLY:
            return _Overlap(1 - value / whole, np.nan)
        return _Overlap(1 - value / whole, value / delta_method(fitted, rest)[1][0])


def _in_hazard(fitted: Fitted, effects: Ints, design: str) -> Ints:
    names, features = fitted.encoding.effect_names, fitted.features.written.values() if fitted.features else ()
    return effects[[any(reads(feature, (names[j],), design) for feature in features) for j in effects]]


def _omegas(fitted: Fitted) -> Ints:
    """The random intercepts of variability that enter a hazard."""
    intercepts = np.array([j for j, name in enumerate(fitted.encoding.effect_names) if "omega[Intercept]" in name], int)
    return _in_hazard(fitted, intercepts, "v")


def entangled(fitted: Fitted) -> str | None:
    """A caution, if the level all but fixes the variability. A fit on the boundary has said so already."""
    levels = _in_hazard(fitted, np.arange(fitted.solution.layout.n_b), "z")
    usable = not fitted.solution.boundary and np.isfinite(fitted.solution.parameters.vector()).all()
    for j in _omegas(fitted) if usable and len(levels) else ():
        if (overlap := _overlap(fitted, j, levels)).exceeds(_LARGELY):
            return (
                f"Level and variability can hardly be told apart: the level explains {overlap.explained:.0%} of the "
                f"variance of {fitted.encoding.effect_names[j]}. Their hazard ratios can then be huge and opposite, "
                "and neither means much. A skewed level, or a biomarker that needs log(), is a common cause."
            )
    return None


def has_vanished(fitted: Fitted, before: Fitted | None) -> bool:
    """Whether subjects hardly differ in variability, where `before` they did."""

    def faint(one: Fitted) -> bool:
        overlaps = [(one.solution.parameters.sigma[j, j], _overlap(one, j, np.zeros(0, int))) for j in _omegas(one)]
        return any(size < _SLIGHT and not overlap.beyond > _ESTABLISHED for size, overlap in overlaps)

    return faint(fitted) and not (before is not None and faint(before))


def unsound(fitted: Fitted) -> str | None:
    """How the fit ended, if not with estimates to rely on. The words follow "the fit"."""
    solution = fitted.solution
    if not (solution.converged or solution.boundary):
        return "ran away, and reached no maximum"
    owner = np.append(np.full(solution.layout.n_b, -1), solution.layout.owner["v"])
    for j in _omegas(fitted):  # its own slope may all but fix an intercept, which tells only of the origin of time
        if _overlap(fitted, j, np.flatnonzero(owner != owner[j])).exceeds(_ALL_BUT_ONE):
            return "ran away to where variability can hardly be told from the other random effects"
        terms = [fitted.encoding.spec.prefixes[owner[j]] + term for term in _OF_LOG_VARIANCE]
        alpha = solution.parameters.vector()[solution.layout.alpha[:, np.isin(fitted.feature_names, terms)]]
        steep = np.abs(alpha).max(initial=0) * np.sqrt(solution.parameters.sigma[j, j]) > _STEEPEST
        if steep and np.sum(owner == owner[j]) == 1 and not fitted.encoding.spec.curves:
            return "ran away to a hazard ratio that is beyond belief"
    if solution.boundary:
        return "ended where the variance of a random effect is zero"
    return None


def unquotable(fitted: Fitted) -> str | None:
    """Why a report gives no ratio for variability, if it gives none."""
    return f"The fit {fault}." if (fault := unsound(fitted)) else entangled(fitted)


def of_variability(fitted: Fitted) -> Ints:
    """The positions of the associations of variability."""
    return fitted.solution.layout.alpha[:, [name in fitted.variability_terms for name in fitted.feature_names]].ravel()
