"""The model's parameters, on the user's scale, and their order in a vector."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.association import BoundFeatures
from jmh_polars.cohort import Encoding
from jmh_polars.formula.course import Graph
from jmh_polars.likelihood.baselines import Baselines, baselines_of
from jmh_polars.likelihood.frailties import Frailties
from jmh_polars.likelihood.ranges import Range
from jmh_polars.likelihood.residuals import Residuals


@dataclass(frozen=True)
class Parameters:
    """Everything but the jumps of unspecified baselines."""

    beta: Floats
    tau: Floats
    hazard: Floats  # (causes, covariates + features): each row is (gamma_k, alpha_k)
    sigma: Floats  # (effects, effects), for theta = (b, omega)
    residual: Floats = field(default_factory=lambda: np.zeros(0))  # those of `Layout.residuals`
    baseline: Floats = field(default_factory=lambda: np.zeros(0))  # those of `Layout.baselines`, at covariates of zero
    skew: Floats = field(default_factory=lambda: np.zeros(0))  # of `Layout.skewed`. Sigma is then of s z, and not of b
    site: Floats = field(default_factory=lambda: np.eye(0))  # the covariance of a site's shifts, `Layout.sited`
    frailty: Floats = field(default_factory=lambda: np.zeros(0))  # the variances and coefficients of `Layout.frailties`

    def vector(self) -> Floats:
        """beta, tau, each cause's (gamma, alpha), Sigma's lower triangle by rows, and so on as in `Layout`."""
        sigma, site = (matrix[triangle_of(len(matrix))] for matrix in (self.sigma, self.site))
        coefficients = self.beta, self.tau, self.hazard.ravel()
        return np.concatenate([*coefficients, sigma, self.skew, site, self.baseline, self.frailty, self.residual])


@dataclass(frozen=True)
class Layout:
    """A model's parts and sizes, and where each block lies in `Parameters.vector`."""

    owners: tuple[tuple[int, ...], ...]  # of each term of x, w, z and v; see `Spec.owners`
    residuals: Residuals
    skewed: tuple[int, ...] = ()  # the effects that are skewed levels
    n_causes: int = 0
    n_gamma: int = 0
    n_alpha: int = 0
    lacking: tuple[tuple[int, int], ...] = ()  # (cause, column) of the terms that a cause lacks, which stay at zero
    baselines: Baselines = field(default_factory=Baselines)
    sited: tuple[int, ...] = ()  # which of the means, log variances and log hazards a site shifts
    n_sites: int = 0
    graph: Graph = field(default_factory=Graph)

    @classmethod
    def of(cls, encoding: Encoding, features: BoundFeatures | None, residuals: Residuals | None = None) -> "Layout":
        layout = cls(tuple(map(encoding.owners, "xwzv")), residuals or Residuals(), encoding.skewed)
        layout = replace(layout, sited=tuple(encoding.shifts), n_sites=len(encoding.sites))
        if features is None:
            return layout
        lacking: list[tuple[int, int]] = []
        for k, cause in enumerate(encoding.causes):
            own = encoding.of_cause(cause).u_names
            has = [name in own for name in encoding.u_names] + [name in features.by_cause[k] for name in features.names]
            lacking += [(k, column) for column, there in enumerate(has) if not there]
        layout = replace(layout, graph=encoding.graph)
        sizes: dict[str, Any] = {"n_causes": len(encoding.causes), "n_gamma": len(encoding.u_names)}
        layout = replace(layout, graph=encoding.graph)
        return replace(
            layout, **sizes, n_alpha=len(features.names), lacking=tuple(lacking), baselines=baselines_of(encoding)
        )

    def without_hazard(self) -> "Layout":
        sited = tuple(place for place in self.sited if place < 2 * self.biomarkers)
        none: dict[str, Any] = {"lacking": (), "baselines": Baselines(), "graph": Graph()}
        return replace(self, n_causes=0, n_gamma=0, n_alpha=0, sited=sited, **none)

    @cached_property
    def biomarkers(self) -> int:
        return self.owners[0][-1] + 1

    @cached_property
    def within_visit(self) -> bool:
        """Whether tau and omega end with the coefficients and the effects (kappa) of that formula."""
        return self.owners[1][-1] >= self.biomarkers

    @cached_property
    def n_variances(self) -> int:
        """The owners of the terms of w."""
        return self.owners[1][-1] + 1

    @cached_property
    def owner(self) -> dict[str, Ints]:
        """By letter, the biomarker of each term."""
        return {letter: np.array(own, np.int64) for letter, own in zip("xwzv", self.owners, strict=True)}

    @cached_property
    def n_beta(self) -> int:
        return len(self.owners[0])

    @cached_property
    def n_tau(self) -> int:
        return len(self.owners[1])

    @cached_property
    def n_b(self) -> int:
        return len(self.owners[2])

    @cached_property
    def n_omega(self) -> int:
        return len(self.owners[3])

    @cached_property
    def omega(self) -> slice:
        """Among the effects."""
        return slice(self.n_b, self.n_b + self.n_omega)

    @cached_property
    def n_effects(self) -> int:
        return self.n_b + self.n_omega

    @cached_property
    def n_positions(self) -> int:
        """Of the kernels' point."""
        count = self.n_effects + len(self.frailties)
        return 1 + count + len(self.skewed) * (2 + count)

    @cached_property
    def frailties(self) -> Frailties:
        """They are not counted among the effects, and have no part in Sigma."""
        return Frailties(self.graph.frailties, self.n_causes)

    @cached_property
    def normal(self) -> bool:
        """Whether the mean's effects are normal given omega and the visits. Else all of them need nodes."""
        return self.residuals.normal and not self.skewed

    @cached_property
    def size(self) -> int:
        blocks = self.of_effects, self.site, self.baseline, self.frailty
        return self.before_sigma + sum(map(len, blocks)) + len(self.residuals.terms)

    @cached_property
    def held(self) -> Ints:
        """The positions that are no parameters, but stay at zero."""
        return np.array([self.hazard[place] for place in self.lacking], np.int64)

    @cached_property
    def estimated(self) -> Bools:
        return ~np.isin(np.arange(self.size), self.held)

    @cached_property
    def n_parameters(self) -> int:
        return self.size - len(self.held)

    @cached_property
    def beta(self) -> Ints:
        return np.arange(self.n_beta)

    @cached_property
    def tau(self) -> Ints:
        return self.n_beta + np.arange(self.n_tau)

    @cached_property
    def hazard(self) -> Ints:
        """(causes, covariates + features) positions."""
        width = self.n_gamma + self.n_alpha
        return self.n_beta + self.n_tau + np.arange(self.n_causes * width).reshape(self.n_causes, width)

    @cached_property
    def gamma(self) -> Ints:
        return self.hazard[:, : self.n_gamma]

    @cached_property
    def alpha(self) -> Ints:
        return self.hazard[:, self.n_gamma :]

    @cached_property
    def triangle(self) -> tuple[Ints, ...]:
        """The row and column of each entry of Sigma in the vector."""
        return triangle_of(self.n_effects)

    @cached_property
    def before_sigma(self) -> int:
        return self.n_beta + self.n_tau + self.hazard.size

    @cached_property
    def sigma(self) -> Ints:
        return self.before_sigma + np.arange(len(self.triangle[0]))

    @cached_property
    def skew(self) -> Ints:
        return self.before_sigma + len(self.sigma) + np.arange(len(self.skewed))

    @cached_property
    def of_effects(self) -> Ints:
        """The parameters of the effects' distribution."""
        return np.append(self.sigma, self.skew)

    @cached_property
    def site(self) -> Ints:
        """The lower triangle of the sites' covariance."""
        return self.before_sigma + len(self.of_effects) + np.arange(len(self.sited) * (len(self.sited) + 1) // 2)

    @cached_property
    def variances(self) -> Ints:
        """The diagonals of both covariances."""
        return np.append(self.sigma[np.equal(*self.triangle)], self.site[np.equal(*triangle_of(len(self.sited)))])

    @cached_property
    def baseline(self) -> Ints:
        return self.before_sigma + len(self.of_effects) + len(self.site) + np.arange(len(self.baselines.coefficients))

    @cached_property
    def frailty(self) -> Ints:
        first = self.before_sigma + len(self.of_effects) + len(self.site) + len(self.baseline)
        return first + np.arange(len(self.frailties.is_variance))

    @cached_property
    def residual(self) -> Ints:
        return np.arange(self.size - len(self.residuals.terms), self.size)

    @cached_property
    def ranges(self) -> Ints:
        """The `Range` of each position."""
        ranges = np.full(self.size, Range.COEFFICIENT)
        ranges[self.variances], ranges[self.baseline] = Range.POSITIVE, Range.UNTESTED
        ranges[self.frailty[self.frailties.is_variance]] = Range.POSITIVE
        ranges[self.residual] = [term.range for term in self.residuals.terms]
        return ranges

    def unpack(self, vector: Floats) -> Parameters:
        sigma, site = (own + np.tril(own, -1).T for own in (lower(vector[self.sigma]), lower(vector[self.site])))
        rest = vector[self.residual], vector[self.baseline], vector[self.skew], site, vector[self.frailty]
        return Parameters(vector[self.beta], vector[self.tau], vector[self.hazard], sigma, *rest)

    def effects(self, parameters: Parameters, normal: Floats) -> Floats:
        """theta (..., effects), from values of N(0, Sigma). They differ where a level is skewed."""
        theta = normal.copy()
        for effect, skew in zip(self.skewed, parameters.skew, strict=True):
            if rate := skew / np.sqrt(max(parameters.sigma[effect, effect], 1e-300)):
                theta[..., effect] = np.expm1(rate * normal[..., effect]) / rate
        return theta

    def covariance(self, parameters: Parameters) -> Floats:
        """Of theta itself. It is Sigma unless a level is skewed, and then follows from the log-normal's moments."""
        skew, sigma = np.zeros(self.n_effects), parameters.sigma
        skew[list(self.skewed)] = parameters.skew
        rate, growth = skew / np.sqrt(np.maximum(np.diag(sigma), 1e-300)), np.exp(skew**2 / 2)
        x = np.outer(rate, rate) * sigma
        return sigma * np.outer(growth, growth) * np.divide(np.expm1(x), x, np.ones_like(x), where=x != 0)


@cache
def triangle_of(size: int) -> tuple[Ints, ...]:
    """The rows and columns of a lower triangle, by rows. They must not be changed."""
    return np.tril_indices(size)


def lower(entries: Floats) -> Floats:
    """The lower triangular matrix that has these entries, by rows."""
    matrix = np.zeros((int((2 * len(entries)) ** 0.5),) * 2)
    matrix[triangle_of(len(matrix))] = entries
    return matrix
