"""The parameters of correlated and heavy-tailed residuals, and the angles by which the iteration moves them.

Each lies between two limits, and stands the share sin(angle)^2 of the way from one to the other. So a limit is an
ordinary point, as a variance of zero is. `same_time` is a share of what `serial` leaves. The range moves on the scale
of its logarithm, and df on that of its reciprocal.
"""

import math
from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Bools, Floats
from jmh_polars.errors import ModelError
from jmh_polars.kernels.workspace import Law

DF_LIMITS = 1.0, 100_000.0
_AT_A_LIMIT = 0.05  # standard errors
_CORRELATIONS, _FAMILIES = ("serial", "same_time"), ("normal", "t")
_ALL = ("serial", "same_time", "range", "df")


def residual_terms(correlation: object, family: object) -> tuple[str, ...]:
    """The parameters that `JointModel`'s arguments of these names ask for."""
    parts = [] if correlation is None else [correlation] if isinstance(correlation, str) else correlation
    if not isinstance(parts, list | tuple | set | frozenset) or not all(part in _CORRELATIONS for part in parts):
        raise ModelError(
            f"There is no correlation={correlation!r}. Give 'serial', 'same_time', a list of both, or None."
        )
    if family not in _FAMILIES:
        raise ModelError(f"There is no family={family!r}. Choose 'normal' or 't'.")
    wanted = {*parts, *["range"] * ("serial" in parts), *["df"] * (family == "t")}
    return tuple(term for term in _ALL if term in wanted)


@dataclass(frozen=True)
class Angles:
    terms: tuple[str, ...] = ()
    ranges: tuple[float, float] = (1e-300, 1e300)  # the shortest and the longest
    most_serial: float = 1.0  # 0 where the visits cannot tell this part
    most_same_time: float = 1.0

    def _all(self, angles: Floats) -> tuple[Floats, Floats]:
        """serial, same_time, range and df, whether the model has them or not, and their (4, angles) derivatives."""
        places = [_ALL.index(term) for term in self.terms]
        share, slope = np.zeros((2, 4))
        share[places], slope[places] = np.sin(angles) ** 2, np.sin(2 * angles)
        (low, high), (few, many) = np.log(self.ranges), DF_LIMITS
        serial, room = self.most_serial * share[0], self.most_same_time * (1 - self.most_serial * share[0])
        range_, df = np.exp(low + (high - low) * share[2]), 1 / (1 / many + (1 / few - 1 / many) * share[3])
        by_share = np.diag([self.most_serial, room, range_ * (high - low), -df * df * (1 / few - 1 / many)])
        by_share[1, 0] = -self.most_serial * self.most_same_time * share[1]
        return np.array([serial, room * share[1], range_, df]), (by_share * slope)[:, places]

    def values(self, angles: Floats) -> Floats:
        return self._all(angles)[0][[_ALL.index(term) for term in self.terms]]

    def jacobian(self, angles: Floats) -> Floats:
        return self._all(angles)[1][[_ALL.index(term) for term in self.terms]]

    def of(self, values: Floats) -> Floats:
        """The angles of these values, each brought within its limits."""
        given = {"serial": 0.0, "same_time": 0.0, "range": 1.0, "df": 1.0} | dict(zip(self.terms, values, strict=True))
        (low, high), (few, many) = np.log(self.ranges), DF_LIMITS
        shares = {
            "serial": given["serial"] * self.most_serial,
            "same_time": given["same_time"] * self.most_same_time / max(1 - given["serial"], 1e-300),
            "range": (math.log(max(given["range"], 1e-300)) - low) / (high - low),
            "df": (1 / max(given["df"], few) - 1 / many) / (1 / few - 1 / many),
        }
        return np.arcsin(np.sqrt(np.clip([shares[term] for term in self.terms], 0, 1)))

    def at_limits(self, angles: Floats, errors: Floats) -> Bools:
        """Which have no standard error, given the angles': those at a limit, and a range without a correlation."""
        found = np.abs(np.sin(2 * angles)) / 2 < _AT_A_LIMIT * errors
        if "serial" in self.terms and found[0] and self.values(angles)[0] < 0.5:
            found[self.terms.index("range")] = True
        return found

    def law(self, angles: Floats, first: int, dimensions: int) -> Law | None:
        """For the kernels. `dimensions` is at least the most readings that share a time."""
        if not self.terms:
            return None
        (serial, same_time, range_, df), chain = self._all(angles)
        rate = 1 / range_ if "range" in self.terms else 0.0
        chain[2] *= -rate * rate
        df = df if "df" in self.terms else 0.0
        constants = _t_constants(df, dimensions) if df else np.zeros((2, 1))
        return Law(self.terms != ("df",), serial, same_time, rate, df, constants, chain.T.copy(), first)


def _t_constants(df: float, dimensions: int) -> Floats:
    """log Gamma((df + k) / 2) - log Gamma((df + k - 1) / 2) - log(df / 2) / 2 and its derivative; zeros for k = 0."""
    from scipy.special import digamma, gammaln

    halves = (df + np.arange(max(dimensions, 1) + 1)) / 2
    steps = [np.diff(gammaln(halves)) - math.log(df / 2) / 2, (np.diff(digamma(halves)) - 1 / df) / 2]
    return np.pad(steps, ((0, 0), (1, 0)))
