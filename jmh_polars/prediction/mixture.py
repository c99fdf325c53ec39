"""Subjects' posteriors as mixtures: in each component omega is known, and b is about normal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.channels import Column
from jmh_polars.cohort import Cohort
from jmh_polars.estimation.solution import Solution
from jmh_polars.kernels.machine.lanes import WIDTH
from jmh_polars.kernels.prediction.modes import find_modes
from jmh_polars.kernels.prediction.moments import moments_by_node
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.parameters import Layout, Parameters
from jmh_polars.prediction.posterior import Posterior, by_subject

_OMEGA_REACH = 0.6  # so that a subject without visits has nodes enough for the variance of a future one


@dataclass(frozen=True)
class Mixture:
    """Of theta, for some subjects."""

    weight: Floats  # (subjects, components), adding to 1
    mean: Floats  # (subjects, components, effects)
    covariance: Floats  # (subjects, components, effects, effects)
    shifts: Floats  # (subjects, components, 2, biomarkers): those of its site, in the mean and the log variance

    @classmethod
    def of(cls, posterior: Posterior, chunk: Chunk, root: Floats | None = None) -> "Mixture":
        """`root` gives the effects from the kernels' point. By default they are theta."""
        root = posterior.integrand.predictors.root if root is None else root
        parts = [cls._given_shifts(posterior, one, root) for one in posterior.by_shifts(chunk)]
        weight, *rest = (np.concatenate(same, axis=1) for same in zip(*parts, strict=True))
        return cls(weight / len(parts), *rest)

    @staticmethod
    def _given_shifts(posterior: Posterior, chunk: Chunk, root: Floats) -> tuple[Floats, ...]:
        moments = by_subject(chunk, _moments(posterior, chunk))
        weight, layout = moments[:, :, 0, 0], posterior.solution.layout
        moments = moments / np.maximum(weight, 1e-300)[:, :, None, None]
        mean, squares = moments[:, :, 1:, 0], moments[:, :, 1:, 1:]
        covariance = squares + np.tril(squares, -1).mT - mean[..., :, None] * mean[..., None, :]
        shifts = np.zeros((*weight.shape, 2 * layout.biomarkers + layout.n_causes))
        if chunk.shifts is not None:
            shifts[:, :, layout.sited] = chunk.shifts[: len(weight), None]
        shifts = shifts[:, :, : 2 * layout.biomarkers].reshape(*weight.shape, 2, -1)
        return weight / weight.sum(axis=1, keepdims=True), mean @ root.T, root @ covariance @ root.T, shifts

    def mean_and_sd(self) -> tuple[Floats, Floats]:
        """Each (subjects, effects)."""
        return mixed(self.weight[:, :, None], self.mean, np.einsum("scee->sce", self.covariance))

    def biomarker(self, parameters: Parameters, owner: Ints, designs: Mapping[str, Sequence[Column]]) -> "Biomarker":
        """At points with these subjects and these columns of x, z, w and v."""
        x, z, w, v = (matrix(designs[letter], len(owner)) for letter in "xzwv")
        b, omega = slice(z.shape[1]), slice(z.shape[1], None)
        return Biomarker(
            self.weight[owner],
            (x * parameters.beta).sum(axis=1)[:, None] + np.einsum("pce,pe->pc", self.mean[owner, :, b], z),
            np.maximum(np.einsum("pcef,pe,pf->pc", self.covariance[owner, :, b, b], z, z), 0),
            np.exp((w * parameters.tau).sum(axis=1)[:, None] + np.einsum("pce,pe->pc", self.mean[owner, :, omega], v)),
        )

    def reading(self, solution: Solution, owner: Ints, designs: Mapping[str, Sequence[Column]], m: int) -> "Biomarker":
        """One reading of biomarker m, from the designs of all, with its site's shifts and its noise within a visit."""
        layout = solution.layout
        value, *noise = (
            self.biomarker(solution.parameters, owner, own_terms(layout, designs, k))
            for k in range(m, layout.n_variances, layout.biomarkers)
        )
        of_mean, of_variance = np.moveaxis(self.shifts[owner, :, :, m], -1, 0)
        variance = value.within_variance * np.exp(of_variance) + sum(one.within_variance for one in noise)
        return replace(value, mean=value.mean + of_mean, within_variance=variance)

    def given_residuals(
        self, value: "Biomarker", owner: Ints, z: Sequence[Column], offset: Floats, loadings: Floats, left: Floats
    ) -> "Biomarker":
        """`value` with a `CarryOver` added, so that its mean is that of a new measurement."""
        b, sd = slice(len(z)), np.sqrt(value.within_variance)
        slopes = matrix(z, len(owner))[:, None] - sd[:, :, None] * loadings
        return Biomarker(
            value.weight,
            value.mean + sd * (offset - np.einsum("pce,pce->pc", loadings, self.mean[owner, :, b])),
            np.maximum(np.einsum("pcef,pce,pcf->pc", self.covariance[owner, :, b, b], slopes, slopes), 0),
            value.within_variance * left[:, None],
        )


@dataclass(frozen=True)
class Biomarker:
    """The biomarker at some points, in each component of their subjects' mixtures. All are (points, components)."""

    weight: Floats
    mean: Floats
    mean_variance: Floats
    within_variance: Floats

    def mean_and_sd(self) -> tuple[Floats, Floats]:
        """Of the subject's true mean."""
        return mixed(self.weight, self.mean, self.mean_variance)

    def within_sd(self) -> Floats:
        """The root of the posterior mean of the within-subject variance."""
        return np.sqrt((self.weight * self.within_variance).sum(axis=1))

    def with_mixture(self, weights: Floats, variances: Floats) -> "Biomarker":
        """Where the standardised residuals are a mixture of normal ones."""
        weight, mean, variance, within = (np.repeat(part, len(weights), axis=1) for part in vars(self).values())
        repeats = self.weight.shape[1]
        return Biomarker(weight * np.tile(weights, repeats), mean, variance, within * np.tile(variances, repeats))

    def quantile(self, normal: float) -> Floats:
        """Of a new measurement, at the probability of this standard normal quantile.

        It lies between the components' own quantiles, and Newton's steps are kept within what is left of that range.
        """
        from scipy.special import ndtr

        sd = np.sqrt(self.mean_variance + self.within_variance)
        own, counts = self.mean + normal * sd, self.weight > 0
        low, high = own.min(axis=1, where=counts, initial=np.inf), own.max(axis=1, where=counts, initial=-np.inf)
        value = (self.weight * own).sum(axis=1)
        for _ in range(100):
            score = (value[:, None] - self.mean) / sd
            excess = (self.weight * ndtr(score)).sum(axis=1) - ndtr(normal)
            moving = np.abs(excess) > 1e-11
            if not moving.any():
                break
            low, high = np.where(excess < 0, value, low), np.where(excess > 0, value, high)
            step = value - excess * np.sqrt(2 * np.pi) / (self.weight * np.exp(-0.5 * score**2) / sd).sum(axis=1)
            value = np.where(moving, np.where((step > low) & (step < high), step, (low + high) / 2), value)
        return value


def mixed(weight: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """A mixture's mean and SD, from its components' along the second axis."""
    overall = (weight * mean).sum(axis=1)
    return overall, np.sqrt(np.maximum((weight * (variance + (mean - overall[:, None]) ** 2)).sum(axis=1), 0))


def modes(posterior: Posterior, chunk: Chunk, root: Floats | None = None) -> Floats:
    """(subjects, effects): the joint posterior modes."""
    integrand = posterior.integrand

    def given_shifts(chunk: Chunk) -> Floats:
        points = np.empty((len(chunk.weights), integrand.size, WIDTH))
        find_modes(integrand.inputs(chunk), posterior.rule(chunk), points)
        return by_subject(chunk, points)[:, 1:] @ (integrand.predictors.root if root is None else root).T

    return posterior.averaged(given_shifts, chunk)


def _moments(posterior: Posterior, chunk: Chunk) -> Floats:
    integrand, rule = posterior.integrand, posterior.rule(chunk, _OMEGA_REACH)
    most = rule.most[:, : posterior.solution.layout.n_omega].prod(axis=1).max()
    out = np.zeros((len(chunk.weights), most, integrand.size, integrand.size, WIDTH))
    moments_by_node(integrand.inputs(chunk), rule, out)
    return out


def matrix(columns: Sequence[Column], rows: int) -> Floats:
    matrix = np.empty((rows, len(columns)))
    for j, column in enumerate(columns):
        matrix[:, j] = column
    return matrix


def designs_of_visits(cohort: Cohort, subjects: Ints, visits: Ints) -> dict[str, list[Column]]:
    """x, z, w and v at these visits of these subjects."""
    designs = {letter: getattr(cohort, letter) for letter in "xzwv"}
    return {
        letter: [column[subjects if one else visits] for column, one in zip(d.columns, d.per_subject, strict=True)]
        for letter, d in designs.items()
    }


def own_terms(layout: Layout, designs: Mapping[str, Sequence[Column]], biomarker: int) -> dict[str, list[Column]]:
    """The designs with the other biomarkers' columns at zero."""
    return {
        letter: [
            column if owner == biomarker else 0.0 for column, owner in zip(columns, layout.owner[letter], strict=True)
        ]
        for letter, columns in designs.items()
    }
