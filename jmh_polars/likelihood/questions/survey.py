"""Questions about the data alone, which need no pass through the quadrature."""

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort
from jmh_polars.likelihood.counts import CohortCounts, count_cohort
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.packing.timegrid import TimeGrid
from jmh_polars.likelihood.products import table_products
from jmh_polars.likelihood.shard import Shard, add_up


def count(shard: Shard) -> CohortCounts:
    return count_cohort(shard.packer)


def survey(shard: Shard, grid: TimeGrid) -> tuple[Floats, Floats, Floats]:
    """Products of (1, y, x, w, z, v) by biomarker, in all and within subjects; and `Coordinates.loading_products`."""
    columns, effects = shard.packer.visit_columns, shard.packer.point_columns.effects[shard.packer.layout.n_gamma :]
    terms = [
        np.concatenate([[read, y], columns.x, columns.w, columns.z, columns.v])
        for read, y in zip(columns.read, columns.y, strict=True)
    ]

    def survey_chunk(chunk: Chunk) -> tuple[Floats, ...]:
        weights = chunk.visit_weights()
        sums = [
            table_products(chunk.visits, chunk.visits.varying[:, own[0] - len(columns.fixed)] * weights)
            for own in terms
        ]
        whole, within = (
            np.array([pair[k][np.ix_(own, own)] for pair, own in zip(sums, terms, strict=True)]) for k in (0, 1)
        )
        points = table_products(chunk.points, np.maximum(chunk.point_weights(), 0))[0]
        loadings = np.tensordot(np.tensordot(effects, points, (1, 0)), effects, (2, 1))
        return whole, within, loadings

    return add_up(shard.threads.map(survey_chunk, shard.chunks(grid)))


def count_unvarying(shard: Shard) -> int:
    """How many subjects have three or more visits, all with one value."""
    return sum(map(_unvarying, shard.packer.cohort.by_biomarker()))


def _unvarying(cohort: Cohort) -> int:
    changes = np.concatenate([[0, 0], np.cumsum(np.diff(cohort.y) != 0)])
    several = np.flatnonzero(np.diff(cohort.offsets) >= 3)
    return int((changes[cohort.offsets[several + 1]] == changes[cohort.offsets[several] + 1]).sum())


def count_fitted_exactly(shard: Shard, beta: Floats) -> int:
    """How many subjects have visits to spare, and yet all but no residual about their own least-squares curve."""
    packer = shard.packer
    return sum(
        _fitted_exactly(own, beta[packer.layout.owner["x"] == m]) for m, own in enumerate(packer.cohort.by_biomarker())
    )


def _fitted_exactly(cohort: Cohort, beta: Floats) -> int:
    counts = np.diff(cohort.offsets)
    seen, residual, z = counts > 0, cohort.y - cohort.rows("x") @ beta, cohort.rows("z")
    if not (spare := counts[seen] > z.shape[1]).any():
        return 0
    first, counts = cohort.offsets[:-1][seen], counts[seen]
    inverse = np.linalg.pinv(np.add.reduceat(z[:, :, None] * z[:, None, :], first), hermitian=True)
    effects = np.einsum("iab,ib->ia", inverse, np.add.reduceat(z * residual[:, None], first))
    squares = np.add.reduceat((residual - np.sum(z * np.repeat(effects, counts, axis=0), axis=1)) ** 2, first)
    return int(np.sum((squares / counts)[spare] < 1e-12 * np.mean(residual**2)))


def log_variance_ranges(shard: Shard, tau: Floats) -> Floats:
    """(owners + terms, 2): the least and the greatest over the readings of each w'tau, and then of each term."""
    packer = shard.packer
    owners = range(packer.layout.n_variances)
    each = [_ranges(packer.cohort.of_biomarker(m), tau[packer.layout.owner["w"] == m]) for m in owners]
    return np.concatenate([[one[0] for one in each], *(one[1:] for one in each)])


def _ranges(cohort: Cohort, tau: Floats) -> Floats:
    counts, whole, ranges = np.diff(cohort.offsets), np.zeros(len(cohort.time)), []
    for coefficient, column, per_subject in zip(tau, cohort.w.columns, cohort.w.per_subject, strict=True):
        term = coefficient * (np.repeat(column, counts) if per_subject else column)
        whole += term
        ranges.append([term.min(initial=np.inf), term.max(initial=-np.inf)])
    return np.array([[whole.min(initial=np.inf), whole.max(initial=-np.inf)], *ranges])
