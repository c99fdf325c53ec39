"""Whether a fit's association of variability means anything."""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.inference.fitted import Fitted, reads
from jmh_polars.inference.tables.delta import delta_method
from jmh_polars.likelihood.parameters import Parameters

_ALL_BUT_ONE, _MOSTLY = 0.9, 0.6  # shares of omega's variance that other effects explain
_ESTABLISHED = 3.0  # standard errors of a variance from zero
_STEEPEST = 3.0  # a log hazard ratio for each SD of omega


class _Overlap(NamedTuple):
    explained: float  # the share of an effect's variance
    beyond: float  # the rest of that variance, in its standard errors; NaN if it has none

    @property
    def entangled(self) -> bool:
        return self.explained > _ALL_BUT_ONE or (self.explained > _MOSTLY and self.beyond < _ESTABLISHED)


def _overlap(fitted: Fitted, effect: int, others: Ints) -> _Overlap:
    def rest(parameters: Parameters) -> Floats:
        sigma = parameters.sigma
        scale = np.sqrt(np.maximum(np.diag(sigma)[others], 1e-300))
        shared, among = sigma[effect, others] / scale, sigma[np.ix_(others, others)] / np.outer(scale, scale)
        return np.array([sigma[effect, effect] - shared @ np.linalg.lstsq(among, shared)[0]])

    with np.errstate(all="ignore"):
        (value,), (error,) = delta_method(fitted, rest)
        return _Overlap(1 - value / fitted.solution.parameters.sigma[effect, effect], value / error)


def _in_hazard(fitted: Fitted, effects: Ints, design: str) -> Ints:
    names, features = fitted.encoding.effect_names, fitted.features.written.values() if fitted.features else ()
    return effects[[any(reads(feature, (names[j],), design) for feature in features) for j in effects]]


def _omegas(fitted: Fitted) -> Ints:
    """The random intercepts of variability that enter a hazard."""
    intercepts = np.array([j for j, name in enumerate(fitted.encoding.effect_names) if "omega[Intercept]" in name], int)
    return _in_hazard(fitted, intercepts, "v")


def entangled(fitted: Fitted) -> str | None:
    """A caution for a fit that converged, if its level all but fixes its variability."""
    levels = _in_hazard(fitted, np.arange(fitted.solution.layout.n_b), "z")
    for j in _omegas(fitted) if fitted.solution.converged and len(levels) else ():
        if (overlap := _overlap(fitted, j, levels)).entangled:
            return (
                f"Level and variability can hardly be told apart: the level explains {overlap.explained:.0%} of the "
                f"variance of {fitted.encoding.effect_names[j]}. Their hazard ratios can then be huge and opposite, "
                "and neither means much. A skewed level, or a biomarker that needs log(), is a common cause."
            )
    return None


def is_faint(fitted: Fitted) -> bool:
    """Whether subjects do not detectably differ in variability, beyond what goes with their level."""
    levels = np.arange(fitted.solution.layout.n_b)
    overlaps = [_overlap(fitted, j, levels) for j in _omegas(fitted)]
    return any(overlap.beyond < _ESTABLISHED or overlap.explained > _ALL_BUT_ONE for overlap in overlaps)


def unsound(fitted: Fitted) -> str | None:
    """How the fit ended, if not with estimates to rely on. The words follow "the fit"."""
    solution = fitted.solution
    if not (solution.converged or solution.boundary):
        return "ran away, and reached no maximum"
    effects, sigma = np.arange(solution.layout.n_effects), solution.parameters.sigma
    for j in _omegas(fitted):
        if _overlap(fitted, j, effects[effects != j]).entangled:
            return "ran away to where variability can hardly be told from the other random effects"
        steep = np.abs(solution.parameters.vector()[of_variability(fitted)]).max() * np.sqrt(sigma[j, j]) > _STEEPEST
        if steep and not fitted.encoding.spec.curves:
            return "ran away to a hazard ratio that is beyond belief"
    return "ended where the variance of a random effect is zero" if solution.boundary else None


def of_variability(fitted: Fitted) -> Ints:
    """The positions of the associations of variability."""
    return fitted.solution.layout.alpha[:, [name in fitted.variability_terms for name in fitted.feature_names]].ravel()
