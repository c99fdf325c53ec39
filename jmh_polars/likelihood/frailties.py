"""The frailties of recurrent causes: normal effects that belong to no biomarker, and are independent of all others.

A frailty is u = s xi, for a standard normal xi. It adds u to its own cause's log hazard, and c u to another's. Users
see the variance s^2 and the coefficients c. The iteration moves the loadings s and c s, for which s = 0 is an ordinary
point. A frailty has no coefficient in an earlier recurrent cause, as the data could not tell it from the reverse one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints

_FIRST_VARIANCE, _LEAST_VARIANCE = 0.4, 0.01  # at a start; zero is a saddle that no step leaves


@dataclass(frozen=True)
class Frailties:
    causes: tuple[int, ...] = ()  # that have one
    n_causes: int = 0

    def __len__(self) -> int:
        return len(self.causes)

    @cached_property
    def terms(self) -> tuple[Ints, Ints]:
        """Each parameter's frailty and cause. A frailty's variance comes before its coefficients."""
        pairs = [
            (j, k)
            for j, own in enumerate(self.causes)
            for k in (own, *(k for k in range(self.n_causes) if k not in self.causes[: j + 1]))
        ]
        frailty, cause = np.array(pairs, np.int64).reshape(-1, 2).T
        return frailty, cause

    @cached_property
    def is_variance(self) -> Bools:
        return np.diff(self.terms[0], prepend=-1) > 0

    @cached_property
    def _variance(self) -> Ints:
        """For each parameter, where its frailty's variance is."""
        return np.flatnonzero(self.is_variance)[self.terms[0]]

    def start(self, given: Floats) -> Floats:
        """An earlier fit's values, if it had frailties that mattered."""
        usable = len(given) == len(self.is_variance) and (given[self.is_variance] > _LEAST_VARIANCE).all()
        return given if usable else np.where(self.is_variance, _FIRST_VARIANCE, 0.0)

    def loadings(self, values: Floats) -> Floats:
        return np.sqrt(np.maximum(values[self._variance], 0)) * np.where(self.is_variance, 1, values)

    def values(self, loadings: Floats) -> Floats:
        return np.where(self.is_variance, loadings**2, loadings / self._sd(loadings))

    def jacobian(self, loadings: Floats) -> Floats:
        """Of `values`."""
        sd, others = self._sd(loadings), np.flatnonzero(~self.is_variance)
        jacobian = np.diag(np.where(self.is_variance, 2 * sd, 1 / sd))
        jacobian[others, self._variance[others]] = -(loadings / sd**2)[others]
        return jacobian

    def _sd(self, loadings: Floats) -> Floats:
        own = loadings[self._variance]
        return np.copysign(np.maximum(np.abs(own), 1e-12), own)
