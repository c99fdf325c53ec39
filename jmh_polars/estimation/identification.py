"""Variances that the visits cannot tell apart, whatever their values.

Two readings of a subject have the covariance z' Sigma z~, and one has w'tau more for its variance. If some change of
Sigma and tau leaves all those as they are, then only the model's shape, and not the data, can choose between them.
"""

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.least_squares import LeastSquares
from jmh_polars.likelihood.likelihood import Likelihood
from jmh_polars.likelihood.shard import Shard, add_up

_FIRST_LOOK = 300  # subjects. If these tell the variances apart, so do all


def unidentified_variances(likelihood: Likelihood, moments: LeastSquares, names: Names) -> str | None:
    return next(filter(None, (_of_biomarker(likelihood, moments, names, m) for m in range(len(moments.each)))), None)


def _of_biomarker(likelihood: Likelihood, moments: LeastSquares, names: Names, m: int) -> str | None:
    layout, counts = likelihood.layout, likelihood.counts
    if layout.n_b <= 1 and layout.n_omega <= 1 and layout.biomarkers == 1 and counts.visits > counts.subjects:
        return None
    roots = [moments.each[m].root(letter) for letter in "zvw"]
    for stride in dict.fromkeys([max(counts.subjects // _FIRST_LOOK, 1), 1]):
        of_mean, of_variance = map(_is_singular, add_up(likelihood.backend.run(_gram_matrices, m, stride, *roots)))
        if not (of_mean or of_variance):
            return None
    own = np.flatnonzero(layout.owner["z" if of_mean else "v"] == m) + (0 if of_mean else layout.n_b)
    effects = ", ".join(names.effects[j] for j in own)
    return (
        f"The visits cannot tell the variances of {effects} apart{', or from the within-subject variance' * of_mean}: "
        "subjects have too few visits, or too little variety in them. Those estimates and their associations are "
        "arbitrary, so use fewer random effects."
    )


def _gram_matrices(
    shard: Shard, m: int, stride: int, of_z: Floats, of_v: Floats, of_w: Floats
) -> tuple[Floats, Floats]:
    """Of the covariances' slopes by the mean's Sigma and tau, and of the log variances' by their Sigma."""
    cohort = shard.packer.cohort.take(np.arange(0, len(shard.packer.cohort), stride)).of_biomarker(m)
    z, v, w = (_rows(cohort, letter) @ root for letter, root in (("z", of_z), ("v", of_v), ("w", of_w)))
    rows, columns = np.tril_indices(z.shape[1])
    crossed = np.einsum("ja,jb->ab", z[:, rows] * z[:, columns], w)
    of_mean = np.block([[_of_sigma(cohort, z), crossed], [crossed.T, np.einsum("ja,jb->ab", w, w)]])
    return of_mean if z.shape[1] else np.zeros((0, 0)), _of_sigma(cohort, v)


def _rows(cohort: Cohort, letter: str) -> Floats:
    design, counts = getattr(cohort, letter), np.diff(cohort.offsets)
    pairs = zip(design.columns, design.per_subject, strict=True)
    columns = [np.repeat(column, counts) if one else column for column, one in pairs]
    return np.reshape(columns, (len(columns), len(cohort.time))).T


def _of_sigma(cohort: Cohort, z: Floats) -> Floats:
    """The sum over subjects of trace(A E A E~), with A = Z'Z and E the symmetric slope of Sigma by an entry."""
    (a, b), first = np.tril_indices(z.shape[1]), cohort.offsets[:-1][np.diff(cohort.offsets) > 0]
    if not len(first):
        return np.zeros((len(a), len(a)))
    own = np.add.reduceat(z[:, :, None] * z[:, None, :], first)
    return (own[:, a[:, None], a] * own[:, b[:, None], b] + own[:, a[:, None], b] * own[:, b[:, None], a]).sum(
        axis=0
    ) / 2


def _is_singular(gram: Floats) -> bool:
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-12 * gram.max(initial=1e-100)))
    return bool(len(gram) and np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] < 1e-10)
