"""The parameters of correlated and heavy-tailed residuals, and the angles by which the iteration moves them.

Each lies between two limits, and stands the share sin(angle)^2 of the way from one to the other. So a limit is an
ordinary point, as a variance of zero is. `same_time` is a share of what `serial` leaves. The range moves on the scale
of its logarithm, and df on that of its reciprocal. The correlations of biomarkers come from partial ones, sin(angle).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Bools, Floats
from jmh_polars.errors import ModelError
from jmh_polars.kernels.workspace import Law

DF_LIMITS = 1.0, 100_000.0
_AT_A_LIMIT = 0.05  # standard errors
_CORRELATIONS, _FAMILIES = ("serial", "same_time"), ("normal", "t")
_ALL = ("serial", "same_time", "range", "df")


def residual_terms(
    responses: Sequence[str], correlation: object, family: object, correlated_markers: object
) -> tuple[str, ...]:
    """The parameters that `JointModel`'s arguments of these names ask for."""
    parts = [] if correlation is None else [correlation] if isinstance(correlation, str) else correlation
    if not isinstance(parts, list | tuple | set | frozenset) or not all(part in _CORRELATIONS for part in parts):
        raise ModelError(
            f"There is no correlation={correlation!r}. Give 'serial', 'same_time', a list of both, or None."
        )
    if family not in _FAMILIES:
        raise ModelError(f"There is no family={family!r}. Choose 'normal' or 't'.")
    if not isinstance(correlated_markers, bool | np.bool_):
        raise ModelError(f"correlated_markers is True or False, not {correlated_markers!r}.")
    joined = responses if correlated_markers else ()
    wanted = {*parts, *["range"] * ("serial" in parts), *["df"] * (family == "t")}
    pairs = [f"cor({earlier}, {later})" for m, later in enumerate(joined) for earlier in joined[:m]]
    return (*(term for term in _ALL if term in wanted), *pairs)


@dataclass(frozen=True)
class Angles:
    terms: tuple[str, ...] = ()
    ranges: tuple[float, float] = (1e-300, 1e300)  # the shortest and the longest
    most_serial: float = 1.0  # 0 where the visits cannot tell this part
    most_same_time: float = 1.0

    @property
    def _places(self) -> list[int]:
        """Of the terms among serial, same_time, range, df and the pairs of biomarkers."""
        own = [_ALL.index(term) for term in self.terms if term in _ALL]
        return own + list(range(4, 4 + len(self.terms) - len(own)))

    def _all(self, angles: Floats) -> tuple[Floats, Floats]:
        """serial, same_time, range and df, whether the model has them or not, and the pairs; and their derivatives."""
        places = [place for place in self._places if place < 4]
        angles, of_pairs = np.split(angles, [len(places)])
        share, slope = np.zeros((2, 4))
        share[places], slope[places] = np.sin(angles) ** 2, np.sin(2 * angles)
        (low, high), (few, many) = np.log(self.ranges), DF_LIMITS
        serial, room = self.most_serial * share[0], self.most_same_time * (1 - self.most_serial * share[0])
        range_, df = np.exp(low + (high - low) * share[2]), 1 / (1 / many + (1 / few - 1 / many) * share[3])
        by_share = np.diag([self.most_serial, room, range_ * (high - low), -df * df * (1 / few - 1 / many)])
        by_share[1, 0] = -self.most_serial * self.most_same_time * share[1]
        jacobian = np.zeros((4 + len(of_pairs), len(self.terms)))
        jacobian[:4, : len(places)] = (by_share * slope)[:, places]
        for j, step in enumerate(1e-30j * np.eye(len(of_pairs)), start=len(places)):
            jacobian[4:, j] = 1e30 * _correlations(of_pairs + step).imag  # a complex step has no rounding error
        return np.array([serial, room * share[1], range_, df, *_correlations(of_pairs)]), jacobian

    def values(self, angles: Floats) -> Floats:
        return self._all(angles)[0][self._places]

    def jacobian(self, angles: Floats) -> Floats:
        return self._all(angles)[1][self._places]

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
        own = [shares[term] for term in self.terms if term in _ALL]
        return np.append(np.arcsin(np.sqrt(np.clip(own, 0, 1))), _partial_angles(values[len(own) :]))

    def at_limits(self, angles: Floats, errors: Floats) -> Bools:
        """Which have no standard error, given the angles': those at a limit, and a range without a correlation."""
        found = np.abs(np.sin(2 * angles)) / 2 < _AT_A_LIMIT * errors
        found = np.where(np.array(self._places) < 4, found, errors > 1)  # two biomarkers that are never read together
        if "serial" in self.terms and found[0] and self.values(angles)[0] < 0.5:
            found[self.terms.index("range")] = True
        return found

    def law(self, angles: Floats, first: int, dimensions: int, biomarkers: int, paired: bool) -> Law | None:
        """For the kernels. `dimensions` is at least the most readings that share a time."""
        if not self.terms and biomarkers == 1:
            return None
        (serial, same_time, range_, df, *pairs), chain = self._all(angles)
        rate = 1 / range_ if "range" in self.terms else 0.0
        chain[2] *= -rate * rate
        df = df if "df" in self.terms else 0.0
        constants = _t_constants(df, dimensions) if df else np.zeros((2, 1))
        correlated, across = bool(set(_CORRELATIONS) & set(self.terms)), _matrix(np.array(pairs))
        return Law(
            correlated, serial, same_time, rate, df, across, bool(pairs), paired, constants, chain.T.copy(), first
        )


def _matrix(pairs: Floats) -> Floats:
    """Ones on the diagonal, and these below it by rows."""
    matrix = np.eye(round((1 + (1 + 8 * len(pairs)) ** 0.5) / 2), dtype=pairs.dtype)
    matrix[np.tril_indices(len(matrix), -1)] = pairs
    return matrix


def _correlations(angles: Floats) -> Floats:
    """Each row of their Cholesky factor gives each earlier biomarker a share of the length that it has left."""
    if not len(angles):
        return angles
    factor, cosines = _matrix(np.sin(angles)), _matrix(np.cos(angles))
    factor[:, 1:] *= np.cumprod(cosines, axis=1)[:, :-1]
    return (factor @ factor.T)[np.tril_indices(len(factor), -1)]


def _partial_angles(pairs: Floats) -> Floats:
    if not len(pairs):
        return pairs
    matrix = _matrix(pairs)
    values, vectors = np.linalg.eigh(matrix + np.tril(matrix, -1).T)
    factor = np.linalg.cholesky((vectors * np.maximum(values, 1e-10)) @ vectors.T)
    later = np.sqrt(np.cumsum(factor[:, :0:-1] ** 2, axis=1))[:, ::-1]
    return np.arctan2(factor[:, :-1], later)[np.tril_indices(len(factor), -1)]


def _t_constants(df: float, dimensions: int) -> Floats:
    """log Gamma((df + k) / 2) - log Gamma((df + k - 1) / 2) - log(df / 2) / 2 and its derivative; zeros for k = 0."""
    from scipy.special import digamma, gammaln

    halves = (df + np.arange(max(dimensions, 1) + 1)) / 2
    steps = [np.diff(gammaln(halves)) - math.log(df / 2) / 2, (np.diff(digamma(halves)) - 1 / df) / 2]
    return np.pad(steps, ((0, 0), (1, 0)))
