"""What the visits cannot tell apart, whatever the estimates.

Two readings of a subject have the covariance z' Sigma z~, and their residuals' correlation times exp(w'tau) more. If
some change of the parameters leaves all those as they are, then only the model's shape, and not the data, can choose
between them.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.errors import DataError
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.least_squares import LeastSquares
from jmh_polars.likelihood.likelihood import Likelihood
from jmh_polars.likelihood.products import total
from jmh_polars.likelihood.residuals import Residuals
from jmh_polars.likelihood.residuals.distribution import opens_time
from jmh_polars.likelihood.shard import Backend, Shard, add_up

_FIRST_LOOK = 300  # subjects. If these tell the variances apart, so do all
_LAGS = (0, 1, 2, 3, 4, 8, 16, 64)  # between the readings of a pair
_EXACT, _NEARLY = 1e-10, 2e-3  # shares of a biomarker's variance that the others leave. Rounding leaves the second
_ENOUGH_ROWS = 30


def unidentified_variances(likelihood: Likelihood, moments: LeastSquares, names: Names) -> str | None:
    each = range(len(moments.each))
    found = itertools.chain(
        (_of_biomarker(likelihood, moments, names, m) for m in each), [_of_residuals(likelihood, moments, names)]
    )
    return next(filter(None, found), None)


def _strides(subjects: int) -> list[int]:
    return list(dict.fromkeys([max(subjects // _FIRST_LOOK, 1), 1]))


def _sample(shard: Shard, stride: int) -> Cohort:
    return shard.packer.cohort.take(np.arange(0, len(shard.packer.cohort), stride))


def _of_biomarker(likelihood: Likelihood, moments: LeastSquares, names: Names, m: int) -> str | None:
    layout, counts = likelihood.layout, likelihood.counts
    if layout.n_b <= 1 and layout.n_omega <= 1 and layout.n_variances == 1 and counts.visits > counts.subjects:
        return None
    roots = [moments.each[m].root(letter) for letter in "zvw"]
    for stride in _strides(counts.subjects):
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
    cohort = _sample(shard, stride).of_biomarker(m)
    if shard.packer.layout.within_visit:  # a visit's further readings tell only of the variance within it
        cohort = cohort.with_visits(np.flatnonzero(opens_time(_owners(cohort), cohort.time)))
    z, v, w = (cohort.rows(letter) @ root for letter, root in (("z", of_z), ("v", of_v), ("w", of_w)))
    rows, columns = np.tril_indices(z.shape[1])
    crossed = np.einsum("ja,jb->ab", z[:, rows] * z[:, columns], w)
    of_mean = np.block([[_of_sigma(cohort, z), crossed], [crossed.T, np.einsum("ja,jb->ab", w, w)]])
    return of_mean if z.shape[1] else np.zeros((0, 0)), _of_sigma(cohort, v)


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
    return bool(_confounded(gram).any())


def _confounded(gram: Floats) -> Bools:
    """Which parameters take part in a change that has no effect."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-12 * gram.max(initial=1e-100)))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return np.linalg.norm(vectors[:, values < 1e-10], axis=1) > 1e-3


def _of_residuals(likelihood: Likelihood, moments: LeastSquares, names: Names) -> str | None:
    """The biomarkers share the correlation in time, so one whose visits tell it is enough."""
    layout, residuals = likelihood.layout, likelihood.layout.residuals
    in_time = [one.needs_times for one in residuals.components for _ in one.terms]
    lost, acts = np.array(in_time, bool), np.zeros(len(in_time), bool)
    for stride, (m, one) in itertools.product(_strides(likelihood.counts.subjects), enumerate(moments.each)):
        if lost.any():
            gram = total(likelihood.backend.run(_gram_of_pairs, m, stride, one.root("z"), one.root("w"), residuals))
            lost &= _confounded(gram)[: len(lost)]
            acts |= np.diag(gram)[: len(lost)] > 0
    if not (lost := lost & acts).any():  # a term that no pair has is held, with a caution of its own
        return None
    effects = f" or from the variance of {', '.join(names.effects[: layout.n_b])}" * bool(layout.n_b)
    return (
        f"The visits cannot tell the residuals' terms ({', '.join(itertools.compress(residuals.names, lost))}) from "
        f"each other{effects}: a subject's readings lie at too few different distances in time. Those estimates, the "
        "within-subject variance and its associations are arbitrary, so leave that out of correlation=."
    )


def _gram_of_pairs(shard: Shard, m: int, stride: int, of_z: Floats, of_w: Floats, residuals: Residuals) -> Floats:
    """Of the slopes of the covariances of pairs of readings: by the residuals' parameters, Sigma and tau."""
    cohort, angles = _sample(shard, stride).of_biomarker(m), residuals.angles(residuals.start(np.zeros(0)))
    z, w, owner = cohort.rows("z") @ of_z, cohort.rows("w") @ of_w, _owners(cohort)
    (a, b), steps = np.tril_indices(z.shape[1]), np.vstack([0 * angles, 1e-3 * np.eye(len(angles))])
    laws, gram = [residuals.at(residuals.values(angles + step)) for step in steps], np.zeros(())
    for lag in _LAGS:
        j = np.flatnonzero(owner[lag:] == owner[: max(len(owner) - lag, 0)])
        k = j + lag
        here, *moved = (law.correlation(cohort.time[k] - cohort.time[j]) if lag else np.ones(len(j)) for law in laws)
        of_sigma = z[j][:, a] * z[k][:, b] + z[j][:, b] * z[k][:, a]
        slopes = np.column_stack([1e3 * (moved - here).T, of_sigma, (w[j] + w[k]) * here[:, None]])
        gram = gram + np.einsum("ja,jb->ab", slopes, slopes)
    return gram


def _owners(cohort: Cohort) -> Ints:
    return np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))


def redundant_biomarkers(backend: Backend, subjects: int, names: Names) -> str | None:
    """Biomarkers of which one follows from the others, in all or within subjects. If it does exactly, it is refused."""
    for some in _sets(len(names.biomarkers)):
        for stride in _strides(subjects):
            rows, left = _left_by_others(*add_up(backend.run(_gram_of_readings, some, stride)))
            if rows >= _ENOUGH_ROWS and left > _NEARLY:
                break
        if rows >= _ENOUGH_ROWS and left <= _NEARLY:
            *others, last = (names.biomarkers[m] for m in some)
            which = f"The biomarkers {', '.join(others)} and {last} determine one another"
            remedy = "Leave one of them out, such as a difference or a ratio that was computed from the others."
            if left < _EXACT:
                raise DataError(f"{which}, so no model of them all can be fitted. {remedy}")
            return f"{which} to within {100 * left**0.5:.1g}% of an SD, so their effects cannot be told apart. {remedy}"
    return None


def _sets(count: int) -> Iterator[tuple[int, ...]]:
    """The smallest first, so that the fewest are named."""
    for size in sorted({2, 3, count} & set(range(2, count + 1))):
        yield from itertools.combinations(range(count), size)


def _gram_of_readings(shard: Shard, some: tuple[int, ...], stride: int) -> tuple[Floats, Floats, Floats]:
    """Of (1, readings) in the rows that have them all: as they are, as ranks, and less their subject's mean."""
    cohort = _sample(shard, stride)
    rows = pl.DataFrame({"owner": _owners(cohort)} | {str(m): cohort.readings[m] for m in some}).drop_nans()
    readings, ones = pl.exclude("owner"), pl.repeat(1.0, pl.len())
    forms = (
        (ones, readings),
        (ones, (readings.rank() - 0.5) / pl.len()),
        ((1 - 1 / pl.len().over("owner")).sqrt(), readings - readings.mean().over("owner")),  # squares sum to the df
    )
    whole, ranks, within = (np.einsum("ja,jb->ab", *[rows.select(*form).to_numpy()] * 2) for form in forms)
    return whole, ranks, within


def _left_by_others(whole: Floats, ranks: Floats, within: Floats) -> tuple[float, float]:
    """The rows, and the least share of a biomarker's variance that a regression on the others leaves."""
    left, rows = 1.0, whole[0, 0]
    forms = [(gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / max(rows, 1), gram) for gram in (whole, ranks)]
    for products, raw in forms + [(within[1:, 1:], whole)] * bool(within[0, 0] >= _ENOUGH_ROWS):
        if (np.diag(products) > 1e-13 * np.diag(raw)[1:]).all():
            values, vectors = np.linalg.eigh(products / np.sqrt(np.outer(np.diag(products), np.diag(products))))
            left = min(left, 1 / (vectors**2 / np.maximum(values, 1e-16)).sum(axis=1).max())
    return rows, left
