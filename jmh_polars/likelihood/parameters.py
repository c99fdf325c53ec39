"""The model's parameters, on the user's scale, and their order in a vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Floats, Ints


@dataclass(frozen=True)
class Parameters:
    """Everything but the baselines."""

    beta: Floats
    tau: Floats
    hazard: Floats  # (causes, covariates + features): each row is (gamma_k, alpha_k)
    sigma: Floats  # (effects, effects), for theta = (b, omega)

    def vector(self) -> Floats:
        """beta, tau, each cause's (gamma, alpha), then Sigma's lower triangle by rows."""
        return np.concatenate([self.beta, self.tau, self.hazard.ravel(), self.sigma[np.tril_indices(len(self.sigma))]])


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

    @property
    def n_effects(self) -> int:
        return self.n_b + self.n_omega

    @property
    def size(self) -> int:
        return self.n_beta + self.n_tau + self.hazard.size + len(self.sigma)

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

    @cached_property
    def sigma(self) -> Ints:
        return self.n_beta + self.n_tau + self.hazard.size + np.arange(len(self.triangle[0]))

    def unpack(self, vector: Floats) -> Parameters:
        rows, columns = self.triangle
        sigma = np.zeros((self.n_effects, self.n_effects))
        sigma[rows, columns] = sigma[columns, rows] = vector[self.sigma]
        return Parameters(vector[self.beta], vector[self.tau], vector[self.hazard], sigma)
