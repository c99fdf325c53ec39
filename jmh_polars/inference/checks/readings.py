"""A cohort's readings on the scale of a fit, and least squares within each subject.

Rows are divided by exp(w'tau / 2), and z is multiplied by a root of b's covariance. So r = z'u + exp(v'omega / 2) e,
with u standard normal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.cohort import Cohort, Design
from jmh_polars.estimation.solution import Solution
from jmh_polars.likelihood.residuals.distribution import Distribution, opens_time

_FLAT = 1e-7  # a prior precision of u that leaves it free
_SOME_DIFFERENCES = 0.3  # the var(omega) assumed where the model has none, and a third of it the least that is


def linear(design: Design, coefficients: Floats, counts: Ints) -> Floats:
    """At each visit."""
    constant = np.zeros(len(counts))
    terms = list(zip(coefficients, design.columns, design.per_subject, strict=True))
    for coefficient, column, per_subject in terms:
        if per_subject:
            constant += coefficient * column
    values = np.repeat(constant, counts)
    for coefficient, column, per_subject in terms:
        if not per_subject:
            values += coefficient * column
    return values


def variance_at(w: Design, tau: Floats, counts: Ints) -> tuple[Floats, Floats | None]:
    """A reading's variance where the effects are zero and, under within_visit, the part that is the reading's own."""
    if not any(w.biomarker):
        return np.exp(linear(w, tau, counts)), None
    between, own = (np.exp(linear(w, tau * (np.array(w.biomarker) == owner), counts)) for owner in (0, 1))
    return between + own, own


def z_of(scores: Floats, variance: float) -> float:
    """From subjects' scores. Few of them may show too small a variance, so the model's is the least that is used."""
    return float(scores.sum() / np.sqrt(max(np.sum((scores - scores.mean()) ** 2), variance)))


def loadings(design: Design, covariance: Floats, counts: Ints) -> Floats:
    """(effects, visits): the design times a root of its effects' covariance."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return np.array([linear(design, column, counts) for column in root.T]).reshape(len(root), counts.sum())


class Readings:
    def __init__(self, cohort: Cohort, solution: Solution) -> None:
        parameters, n_b = solution.parameters, solution.layout.n_b
        self.cohort, self.solution, self.counts = cohort, solution, np.diff(cohort.offsets)
        self.owner = np.repeat(np.arange(len(cohort)), self.counts)
        variance, own = variance_at(cohort.w, parameters.tau, self.counts)
        self.sd, self._own_share = np.sqrt(variance), None if own is None else own / variance
        self.r = (cohort.y - linear(cohort.x, parameters.beta, self.counts)) / self.sd
        self.z = loadings(cohort.z, parameters.sigma[:n_b, :n_b], self.counts) / self.sd

    def sums(self, values: Floats) -> Floats:
        """By subject."""
        sums, seen = np.zeros(len(self.counts)), self.counts > 0
        sums[seen] = np.add.reduceat(values, self.cohort.offsets[:-1][seen])
        return sums

    def each(self, values: np.ndarray) -> np.ndarray:
        """From subjects to their visits."""
        return np.repeat(values, self.counts)

    @cached_property
    def _omega(self) -> tuple[Floats, Floats]:
        """By subject, the prior variances of its average v'omega, and of v'omega about that average."""
        n_b, counts = self.solution.layout.n_b, np.maximum(self.counts, 1)
        between, within = np.zeros((2, len(counts)))
        own = np.flatnonzero(self.solution.layout.owner["v"] == 0)  # and not kappa
        sigma, v = self.solution.parameters.sigma[np.ix_(n_b + own, n_b + own)], self.cohort.v.of_biomarker(0)
        for row in loadings(v, sigma, self.counts):
            mean = self.sums(row) / counts
            between += mean**2
            if not all(v.per_subject):
                within += self.sums((row - self.each(mean)) ** 2) / counts
        return between, within

    @property
    def drift(self) -> Floats:
        """By subject: how much slopes in omega make its log variance vary over its visits."""
        return self._omega[1]

    @cached_property
    def prior(self) -> tuple[Floats, Floats]:
        """By subject, the degrees of freedom and the sum of squares of the inverse gamma law nearest to exp(omega)."""
        least = _SOME_DIFFERENCES / 3 if self.solution.layout.n_omega else _SOME_DIFFERENCES
        df = 1 + 2 / np.maximum(self._omega[0], least)
        return df, df * np.exp(-1 / df) * shown_variance(self.solution.residuals)

    def basis(self, z: Floats, precision: float, kept: Floats | float = 1.0) -> Floats:
        """B with B'B = z' (z diag(kept) z' + precision I)^-1 z within each subject, by Gram and Schmidt."""
        basis, penalty = z.copy(), np.eye(len(z))[:, :, None] * np.full(len(self.counts), np.sqrt(precision))
        for a in range(len(z)):
            for b in range(a):
                overlap = self.sums(kept * basis[a] * basis[b]) + (penalty[a] * penalty[b]).sum(axis=0)
                basis[a] -= self.each(overlap) * basis[b]
                penalty[a] -= overlap * penalty[b]
            length = np.sqrt(self.sums(kept * basis[a] ** 2) + (penalty[a] ** 2).sum(axis=0))
            basis[a] /= self.each(length)
            penalty[a] /= length
        return basis

    def left_by(self, basis: Floats, values: Floats, kept: Floats | float = 1.0) -> Floats:
        """The residuals of `values` on a basis."""
        return values - sum(row * self.each(self.sums(kept * row * values)) for row in basis)

    @cached_property
    def opens(self) -> Bools:
        """Whether each reading is the first of its time."""
        return opens_time(self.owner, self.cohort.time)

    @property
    def correlated(self) -> bool:
        return self.solution.residuals.in_time or self._own_share is not None

    def independent(self, rows: Floats) -> Floats:
        """(columns, visits), with the fit's correlation taken out.

        Under within_visit, a visit's first row has its standardised mean and the others have zeros, since the spread
        about that mean has a variance of the subject's own.
        """
        if self._own_share is None:
            return self.solution.residuals.whitened(rows, self.owner, self.cohort.time)
        first, means = np.flatnonzero(self.opens), np.zeros_like(rows)
        size, own = np.diff(first, append=len(self.owner)), self._own_share[first]
        means[:, first] = np.add.reduceat(rows, first, axis=1) / size / np.sqrt(1 - own + own / size)
        return means

    @cached_property
    def within(self) -> "Within":
        return self.within_of(self.r)

    def within_of(self, values: Floats, whiten: bool = True) -> "Within":
        rows = np.vstack([values, self.z])
        rows = self.independent(rows) if whiten else rows
        basis = self.basis(rows[1:], _FLAT)
        residual = self.left_by(basis, rows[0])
        room = (self.opens if whiten and self._own_share is not None else 1) - (basis**2).sum(axis=0)
        df, squares = self.sums(room), self.sums(residual**2)
        usable = (df > 1.5) & (squares > 1e-8 * df)
        scale = np.sqrt(np.where(usable, squares, np.inf) / np.maximum(df, 1))
        return Within(basis, residual, residual / self.each(scale), room, np.where(usable, df, 0), squares)


@dataclass(frozen=True)
class Within:
    """Residuals about each subject's own least-squares curve.

    Under the model their direction is uniform on a sphere of `df` dimensions, whatever b and omega's intercept are, and
    so whatever the subject's outcome is. Any contrast c'unit then has the mean square c'(I - B'B)c, exactly.
    """

    basis: Floats
    residual: Floats
    unit: Floats  # the residual over the subject's own SD
    room: Floats  # one less the leverage
    df: Floats  # by subject; 0 where there are too few to show a direction
    squares: Floats  # by subject


def shown_variance(residuals: Distribution) -> float:
    """Their variance, but no more than a few readings would show."""
    return min(residuals.variance, 3)
