"""The delta method. A table writes its estimates as a function of the parameters, and gets their standard errors here.

With G the function's derivatives, by differences, and V the parameters' covariance, the estimates have G V G'.
"""

from collections.abc import Callable

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.tables.estimates import covariance_matrix, delta_errors
from jmh_polars.likelihood.parameters import Parameters

Function = Callable[[Parameters], Floats]

_STEP = 1e-4  # in standard errors


def delta_method(fitted: Fitted, function: Function) -> tuple[Floats, Floats]:
    """The function at the estimates, and its standard errors in the same shape; NaN where it has none."""
    with np.errstate(all="ignore"):
        value = function(fitted.solution.parameters)
        if fitted.solution.covariance is None:
            return value, np.full(value.shape, np.nan)
        return value, standard_errors(fitted, derivatives(fitted, function))


def derivatives(fitted: Fitted, function: Function) -> Floats:
    """(*the function's shape, parameters), by central differences."""
    layout, vector, sizes = fitted.solution.layout, fitted.solution.parameters.vector(), steps(fitted, _STEP)
    variances = layout.variances
    sizes[variances] = np.clip(_STEP * vector[variances], 1e-300, sizes[variances])  # one near zero must stay positive
    found = np.zeros((*function(fitted.solution.parameters).shape, layout.size))
    for j in np.flatnonzero(layout.estimated):
        above, below = vector.copy(), vector.copy()
        above[j] += sizes[j]
        below[j] -= sizes[j]
        found[..., j] = (function(layout.unpack(above)) - function(layout.unpack(below))) / (above[j] - below[j])
    return found


def steps(fitted: Fitted, share: float) -> Floats:
    """That share of each parameter's standard error; or where it has none, a trifle."""
    error = _parameter_errors(fitted)
    return np.where(error > 0, share * error, 1e-7 * (np.abs(fitted.solution.parameters.vector()) + 1e-3))


def standard_errors(fitted: Fitted, gradient: Floats) -> Floats:
    """From derivatives by the parameters, along the last axis.

    A residual term at its limit has no standard error, and counts as known, as it does in those of the other estimates.
    """
    layout, rows = fitted.solution.layout, gradient.reshape(-1, gradient.shape[-1]).copy()
    rows[:, layout.residual[np.isnan(_parameter_errors(fitted)[layout.residual])]] = 0
    return delta_errors(fitted, rows).reshape(gradient.shape[:-1])


def _parameter_errors(fitted: Fitted) -> Floats:
    return np.sqrt(np.maximum(np.diag(covariance_matrix(fitted)), 0))
