"""The model's parameters, on the user's scale, and their order in a vector."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.association import BoundFeatures
from jmh_polars.cohort import Encoding
from jmh_polars.cohort.design.baselines import Shape


@dataclass(frozen=True)
class Parameters:
    """Everything but the jumps of unspecified baselines."""

    beta: Floats
    tau: Floats
    hazard: Floats  # (causes, covariates + features): each row is (gamma_k, alpha_k)
    sigma: Floats  # (effects, effects), for theta = (b, omega)
    residual: Floats = field(default_factory=lambda: np.zeros(0))  # see `Layout.residual_terms`
    baseline: Floats = field(default_factory=lambda: np.zeros(0))  # the coefficients of each of `Hazards.shapes`

    def vector(self) -> Floats:
        """beta, tau, each cause's (gamma, alpha), Sigma's lower triangle by rows, the baselines, the residuals' law."""
        triangle = self.sigma[np.tril_indices(len(self.sigma))]
        return np.concatenate([self.beta, self.tau, self.hazard.ravel(), triangle, self.baseline, self.residual])


@dataclass(frozen=True)
class Hazards:
    """How the hazards depart from Cox's model with the same terms for every cause."""

    held: tuple[tuple[int, int], ...] = ()  # (cause, column) of the terms that a cause lacks, whose coefficients are 0
    shared: tuple[tuple[int, ...], ...] = ()  # `Encoding.shared_strata`, if the causes' strata differ
    shapes: tuple[Shape, ...] = ()  # of smooth baselines
    grouped: bool = False

    @classmethod
    def of(cls, encoding: Encoding, features: BoundFeatures | None) -> "Hazards":
        if features is None:
            return cls()
        held: list[tuple[int, int]] = []
        for k, cause in enumerate(encoding.causes):
            own = encoding.of_cause(cause).u_names
            has = [name in own for name in encoding.u_names] + [name in features.by_cause[k] for name in features.names]
            held += [(k, column) for column, there in enumerate(has) if not there]
        differ = any((own != np.arange(len(own))).any() for own in encoding.shared_strata)
        shared = tuple(tuple(own.tolist()) for own in encoding.shared_strata) if differ else ()
        return cls(tuple(held), shared, encoding.shapes, encoding.spec.ties == "grouped")

    def stratum_of(self, cause: int | Ints, stratum: Ints) -> Ints:
        """The stratum whose baseline serves."""
        return np.array(self.shared)[cause, stratum] if self.shared else stratum


@dataclass(frozen=True)
class Structure:
    """What a model says that its cohort's designs and its features do not."""

    n_causes: int
    residual_terms: tuple[str, ...] = ()
    hazards: Hazards = Hazards()


@dataclass(frozen=True)
class Layout:
    """The model's sizes, and where each block lies in `Parameters.vector`."""

    n_beta: int
    n_tau: int
    n_causes: int
    n_gamma: int
    n_alpha: int
    n_b: int
    n_omega: int
    residual_terms: tuple[str, ...] = ()  # those it has of serial, same_time, range and df; then cor(a, b) by pairs
    owners: tuple[tuple[int, ...], ...] = ()  # with several biomarkers, that of each term of x, w, z and v
    hazards: Hazards = Hazards()

    @property
    def structure(self) -> Structure:
        return Structure(self.n_causes, self.residual_terms, self.hazards)

    @property
    def correlated(self) -> bool:
        return bool({"serial", "same_time"} & set(self.residual_terms))

    @property
    def joined(self) -> bool:
        """Whether the errors of different biomarkers are correlated."""
        return any(term.startswith("cor(") for term in self.residual_terms)

    @property
    def biomarkers(self) -> int:
        return self.owners[0][-1] + 1 if self.owners else 1

    @cached_property
    def owner(self) -> dict[str, Ints]:
        """By letter, the biomarker of each term."""
        owners = self.owners or [(0,) * count for count in (self.n_beta, self.n_tau, self.n_b, self.n_omega)]
        return {letter: np.array(own, np.int64) for letter, own in zip("xwzv", owners, strict=True)}

    def law(self, parameters: Parameters) -> dict[str, float]:
        return dict(zip(self.residual_terms, map(float, parameters.residual), strict=True))

    @property
    def heavy_tailed(self) -> bool:
        return "df" in self.residual_terms

    @property
    def n_effects(self) -> int:
        return self.n_b + self.n_omega

    @property
    def size(self) -> int:
        return self.before_sigma + len(self.sigma) + len(self.baseline) + len(self.residual_terms)

    @cached_property
    def held(self) -> Ints:
        """The positions that are no parameters, but stay at zero."""
        return np.array([self.hazard[place] for place in self.hazards.held], np.int64)

    @cached_property
    def estimated(self) -> Bools:
        return ~np.isin(np.arange(self.size), self.held)

    @property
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

    @property
    def gamma(self) -> Ints:
        return self.hazard[:, : self.n_gamma]

    @property
    def alpha(self) -> Ints:
        return self.hazard[:, self.n_gamma :]

    @cached_property
    def triangle(self) -> tuple[Ints, ...]:
        """The row and column of each entry of Sigma in the vector."""
        return np.tril_indices(self.n_effects)

    @property
    def before_sigma(self) -> int:
        return self.n_beta + self.n_tau + self.hazard.size

    @cached_property
    def sigma(self) -> Ints:
        return self.before_sigma + np.arange(len(self.triangle[0]))

    @cached_property
    def baseline(self) -> Ints:
        return self.before_sigma + len(self.sigma) + np.arange(sum(len(shape.terms) for shape in self.hazards.shapes))

    @cached_property
    def residual(self) -> Ints:
        return np.arange(self.size - len(self.residual_terms), self.size)

    def unpack(self, vector: Floats) -> Parameters:
        rows, columns = self.triangle
        sigma = np.zeros((self.n_effects, self.n_effects))
        sigma[rows, columns] = sigma[columns, rows] = vector[self.sigma]
        rest = vector[self.residual], vector[self.baseline]
        return Parameters(vector[self.beta], vector[self.tau], vector[self.hazard], sigma, *rest)
