"""The sampling error of a fit's parameters and baselines, as independent parts for the delta method."""

from dataclasses import replace

import numpy as np

from jmh_polars.arrays import Bounds, Floats
from jmh_polars.errors import ModelError
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.likelihood.quadrature import read_scans
from jmh_polars.prediction.posterior import Posterior
from jmh_polars.prediction.sites import SiteErrors

STEP = 0.02  # of the differences, in standard errors


class SamplingError:
    """`moved` holds the model a STEP along each error that parameters or jumps share. The rest is each jump's own."""

    def __init__(self, posterior: Posterior) -> None:
        solution, error = posterior.solution, posterior.solution.baseline_error
        self.has_own = len(solution.jumps.free) > 0  # else the jumps have no error but the parameters'
        if solution.covariance is None or (error is None and self.has_own) or np.isnan(solution.covariance[0, 0]):
            remedy = "Fit it again without se='none'." if solution.se == "none" else solution.message
            raise ModelError(f"Intervals need standard errors, and this fit has none. {remedy}")
        estimate, log_jump = solution.parameters, solution.log_jump
        self.integrand, self.sites = posterior.integrand, SiteErrors.of(solution) if solution.sites else None
        changes = STEP * _root(np.nan_to_num(solution.covariance)).T
        moved = [_admissible(solution.layout.unpack(estimate.vector() + change)) for change in changes]
        if len(frailties := solution.layout.frailties):  # a variance of zero is an ordinary point only for the loadings
            at = frailties.loadings(estimate.frailty)
            steps = np.linalg.solve(frailties.jacobian(at), changes[:, solution.layout.frailty].T).T
            moved = [replace(one, frailty=frailties.values(at + step)) for one, step in zip(moved, steps, strict=True)]
        if error is None:
            self.moved = [posterior.integrand_at(one, log_jump) for one in moved]
            return
        pairs = zip(moved, changes, strict=True)
        self.moved = [
            posterior.integrand_at(one, log_jump + (error.slope @ change)[error.run]) for one, change in pairs
        ]
        self.moved += [posterior.integrand_at(estimate, log_jump + STEP * shift[error.run]) for shift in error.common.T]
        jumps, events = np.exp(log_jump), solution.jumps.events
        variance = (error.own**2 * np.bincount(error.run, events))[error.run] / events
        self._scans = posterior.grid.accumulate(np.stack([jumps, jumps**2 * variance])).sum(axis=1, keepdims=True)

    def own_variance(self, lower: Bounds, upper: Bounds) -> Floats:
        """(stretches, causes, WIDTH): the variance of the log of the baseline's sum over each stretch."""
        mass, variance = np.moveaxis(read_scans(self._scans, (lower, upper)), 2, 0)
        return np.divide(np.maximum(variance, 0), mass**2, out=np.zeros(mass.shape), where=mass**2 > 0)


def _root(covariance: Floats) -> Floats:
    """R with R R' = covariance, if that is positive semidefinite; else without its negative part."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _admissible(parameters: Parameters) -> Parameters:
    """A step from a singular Sigma may leave the covariance matrices, and is put back on their edge."""
    root = _root(parameters.sigma)
    return replace(parameters, sigma=root @ root.T)
