"""The delta method. A table writes its estimates as a function of the parameters, and gets their standard errors here.

With G the function's derivatives, by differences, and V the parameters' covariance, the estimates have G V G'.
"""

from collections.abc import Callable, Iterable

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.tables.estimates import covariance_matrix, delta_errors
from jmh_polars.likelihood.parameters import Parameters

Function = Callable[[Parameters], Floats]

_STEP, _ROUGH_STEP = 1e-4, 0.05  # in standard errors


def delta_method(fitted: Fitted, function: Function) -> tuple[Floats, Floats]:
    """The function at the estimates, and its standard errors in the same shape; NaN where it has none."""
    with np.errstate(all="ignore"):
        value = function(fitted.solution.parameters)
        if fitted.solution.covariance is None:
            return value, np.full(value.shape, np.nan)
        return value, standard_errors(fitted, derivatives(fitted, function))


def derivatives(fitted: Fitted, function: Function, by: Iterable[int] | None = None, rough: bool = False) -> Floats:
    """(*the function's shape, parameters). They are taken as zero outside the positions `by`.

    `rough` is for a costly function that is not smooth to the last digit: it takes one long step, and not two short.
    """
    layout, vector = fitted.solution.layout, fitted.solution.parameters.vector()
    value, error = function(fitted.solution.parameters), _parameter_errors(fitted)
    steps = np.where(error > 0, (_ROUGH_STEP if rough else _STEP) * error, 1e-7 * (np.abs(vector) + 1e-3))
    if not rough:  # a variance near zero must stay positive
        variances = layout.variances
        steps[variances] = np.clip(_STEP * vector[variances], 1e-300, steps[variances])
    found = np.zeros((*value.shape, layout.size))
    for j in range(layout.size) if by is None else by:
        if layout.estimated[j]:
            above, below = vector.copy(), vector.copy()
            above[j] += steps[j]
            below[j] -= 0 if rough else steps[j]
            change = function(layout.unpack(above)) - (value if rough else function(layout.unpack(below)))
            found[..., j] = change / (above[j] - below[j])
    return found


def standard_errors(fitted: Fitted, gradient: Floats) -> Floats:
    """From derivatives by the parameters, along the last axis.

    A residual term at its limit has no standard error, and counts as known, as it does in those of the other estimates.
    """
    layout, rows = fitted.solution.layout, gradient.reshape(-1, gradient.shape[-1]).copy()
    rows[:, layout.residual[np.isnan(_parameter_errors(fitted)[layout.residual])]] = 0
    return delta_errors(fitted, rows).reshape(gradient.shape[:-1])


def _parameter_errors(fitted: Fitted) -> Floats:
    return np.sqrt(np.maximum(np.diag(covariance_matrix(fitted)), 0))
