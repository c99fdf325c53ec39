"""What a subject's earlier residuals say of a new one, where residuals are correlated.

With C their correlations and k the new one's with them, it is k' C^-1 e, give or take a variance of 1 - k' C^-1 k.
"""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort
from jmh_polars.estimation.solution import Solution
from jmh_polars.prediction.mixture import Mixture, designs_of_visits, matrix, own_terms

_MOST_NUMBERS = 2_000_000  # in the matrices of subjects that are solved together
_LEAST_OWN = 1e-9


class CarryOver(NamedTuple):
    """The new standardised residual is about offset - loadings' b. Points are by subject, then time."""

    offset: Floats  # (points, components)
    loadings: Floats  # (points, components, effects of the mean)
    left: Floats  # (points,): the share of its variance that stays unknown


def carry_over(solution: Solution, cohort: Cohort, biomarker: int, mixture: Mixture, times: Floats) -> CarryOver:
    """From one biomarker's own residuals. `mixture` is of the cohort's subjects, and `times` is (subjects, times)."""
    read = ~np.isnan(y := cohort.readings[biomarker])
    rows_read, offsets = np.flatnonzero(read), np.append(0, np.cumsum(read))[cohort.offsets]
    parameters, n_b, counts = solution.parameters, solution.layout.n_b, np.diff(offsets)
    sums, left = np.zeros((*times.shape, mixture.weight.shape[1], 1 + n_b)), np.ones(times.shape)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for who in np.array_split(alike, min(1 + len(alike) * count**2 // _MOST_NUMBERS, len(alike))):
            visits = rows_read[offsets[who, None] + np.arange(count)]
            designs = own_terms(
                solution.layout, designs_of_visits(cohort, np.repeat(who, count), visits.ravel()), biomarker
            )
            x, z, w, v = (matrix(designs[letter], visits.size).reshape(*visits.shape, -1) for letter in "xzwv")
            log_variance = (w @ parameters.tau)[:, :, None] + np.einsum("sve,sce->svc", v, mixture.mean[who, :, n_b:])
            rows = np.concatenate([(y[visits] - x @ parameters.beta)[:, :, None], z], axis=2)
            weights, left[who] = _weights(solution, cohort.time[visits], times[who])
            of_mean, of_variance = np.moveaxis(mixture.shifts[who, None, :, :, biomarker], -1, 0)
            scale = np.exp(-(log_variance + of_variance) / 2)
            sums[who] = np.einsum("svt,svc,sva->stca", weights, scale, rows)
            sums[who, :, :, 0] -= np.einsum("svt,svc->stc", weights, scale * of_mean)
    sums = sums.reshape(times.size, *sums.shape[2:])
    return CarryOver(sums[:, :, 0], sums[:, :, 1:], left.ravel())


def _weights(solution: Solution, seen: Floats, new: Floats) -> tuple[Floats, Floats]:
    """C^-1 k as (subjects, visits, times), and 1 - k' C^-1 k as (subjects, times)."""
    residuals = solution.residuals
    among, with_new = (residuals.correlation(seen[:, :, None] - other[:, None, :]) for other in (seen, new))
    own = max(residuals.own, _LEAST_OWN)
    weights = np.linalg.solve(among + own * np.eye(seen.shape[1]), with_new).astype(np.float64, copy=False)
    return weights, np.maximum(1 - (weights * with_new).sum(axis=1), own)
