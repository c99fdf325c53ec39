"""Average over the shifts of a subject's site: those that the fit found for it, or the population's for a new site.

The subject's own record updates them. That posterior is taken as normal, and summed over by two nodes on each axis, at
sqrt(axes) SDs and all of one weight. The scores at such nodes give a better normal law, starting from the prior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort
from jmh_polars.estimation.solution import Solution
from jmh_polars.likelihood.loadings import cholesky, triangular_inverse

_ROUNDS = 2


def priors(solution: Solution, count: int) -> tuple[Floats, Floats]:
    """Each site's mean of its first `count` shifts, and a root of their covariance. The last row is a new site's."""
    assert solution.sites is not None
    mean, covariance = (
        np.pad(solution.sites.mean, ((0, 1), (0, 0))),
        [*solution.sites.covariance, solution.parameters.site],
    )
    return mean[:, :count], np.array([cholesky(own[:count, :count]) for own in covariance])


def known_log_hazards(solution: Solution, cohort: Cohort) -> Floats:
    """(subjects, causes): the shifts that the fit found for their sites. Zero at a new site, or without any."""
    layout = solution.layout
    shifts = np.zeros((layout.n_sites + 1, 2 * layout.biomarkers + layout.n_causes))
    if solution.sites is not None:
        shifts[:-1, layout.sited] = solution.sites.mean
    return shifts[np.zeros(len(cohort), np.int64) if cohort.site is None else cohort.site, 2 * layout.biomarkers :]


class SiteErrors(NamedTuple):
    """How a known site changes a prediction's variance, as forms in its slopes along `axes`. A new site's are zero.

    The intercepts and baselines are uncertain by C, as the sites are a sample. A site's own estimate makes up for all
    of that error but W C W, where W is its posterior covariance, and it brings the error W. This is exact for a linear
    model of intercepts. A covariate of the sites themselves leaves the error somewhat too large.
    """

    axes: Floats  # (axes, shifts), along which the population's shifts are standard normal
    made_up: Floats  # (sites + 1, axes, axes)
    own: Floats

    @classmethod
    def of(cls, solution: Solution) -> "SiteErrors":
        assert solution.sites is not None
        root = cholesky(solution.parameters.site)
        inverse, new = triangular_inverse(root), ((0, 1), (0, 0), (0, 0))
        values, vectors = np.linalg.eigh(inverse @ solution.sites.covariance @ inverse.T)
        own = (vectors * np.clip(values, 0, 1)[:, None]) @ vectors.mT
        common = np.linalg.pinv((np.eye(len(root)) - own).sum(axis=0), 1e-8, hermitian=True)
        return cls(root.T, np.pad(common - own @ common @ own, new), np.pad(own, new))


def nodes(mean: Floats, root: Floats, scores_at: Callable[[Floats], Floats]) -> Floats:
    """(nodes, subjects, shifts), from each subject's prior. `scores_at` takes one node's shifts."""
    size = mean.shape[1]
    axes = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
    centre, spread = np.zeros(mean.shape), np.broadcast_to(np.eye(size), root.shape)  # in the prior's SDs
    for _ in range(_ROUNDS):
        shifts = mean + _times(root, centre + _times(spread, axes[:, None]))
        scores = _times(root.mT, np.nan_to_num([scores_at(one) for one in shifts]))
        information = -np.einsum("nsi,nj->sij", scores, axes) / len(axes) @ np.linalg.inv(spread)
        values, vectors = np.linalg.eigh((information + information.mT) / 2)
        spread = (vectors / np.sqrt(1 + np.maximum(values, -0.5))[:, None]) @ vectors.mT
        centre = centre + _times(spread @ spread, scores.mean(axis=0) - centre)
    return mean + _times(root, centre + _times(spread, axes[:, None]))


def _times(matrices: Floats, rows: Floats) -> Floats:
    return (matrices @ rows[..., None])[..., 0]
