"""What a model of the residuals may have beyond independent normal ones. Each component owns its parameters.

A parameter between two limits stands the share sin(angle)^2 of the way from one to the other. So a limit is an
ordinary point, as a variance of zero is.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.kernels.residuals.innovations import BY_DF, BY_PAIRS, BY_RATE, BY_SAME_TIME, BY_SERIAL
from jmh_polars.likelihood.ranges import Range
from jmh_polars.likelihood.residuals.spacing import read_apart, read_together, refuse_duplicates, size_of, spacing

Ask = Callable[..., list[Any]]  # ask(function, *arguments) gives function(cohort, *arguments) for each part of a cohort
_AT_A_LIMIT = 0.05  # standard errors
_SHORT_GAPS = 0.05  # a quantile. A range of a third of it leaves hardly any pair of visits correlated


class Term(NamedTuple):
    name: str
    range: Range
    place: int  # among the kernels' derivatives
    meaning: str
    adjective: str = ""  # of residuals that have it


_SERIAL = Term(
    "serial",
    Range.SHARE,
    BY_SERIAL,
    "serial is the share of the variance that nearby readings have in common",
    "serially correlated",
)
_SAME_TIME = Term(
    "same_time",
    Range.SHARE,
    BY_SAME_TIME,
    "same_time is the further share of readings at one time",
    "correlated at one time",
)
_RANGE = Term("range", Range.POSITIVE, BY_RATE, "the serial correlation falls to 37% over one range")
_DF = Term(
    "df",
    Range.DEGREES_OF_FREEDOM,
    BY_DF,
    "fewer df mean heavier tails, and the log variance above is of the t's squared scale",
    "heavy-tailed (Student t)",
)


class Component(ABC):
    """`Residuals` says what each method is for."""

    needs_times: ClassVar[bool] = False
    normal: ClassVar[bool] = True

    @property
    @abstractmethod
    def terms(self) -> tuple[Term, ...]: ...

    @property
    @abstractmethod
    def start(self) -> Sequence[float]: ...

    @abstractmethod
    def values(self, angles: Floats) -> Floats: ...

    @abstractmethod
    def angles(self, values: Floats) -> Floats: ...

    def surveyed(self, ask: Ask, biomarkers: int) -> "Component":
        return self

    def unsurveyed(self) -> "Component":
        return self

    def fields(self, values: Floats) -> dict[str, Any]:
        """Of a `Distribution`."""
        return {term.name: float(value) for term, value in zip(self.terms, values, strict=True)}

    def without_errors(self, angles: Floats, errors: Floats) -> Bools:
        return np.abs(np.sin(2 * angles)) / 2 < _AT_A_LIMIT * errors

    def cautions(self, values: Floats) -> list[str]:
        return []


@dataclass(frozen=True)
class CorrelationInTime(Component):
    """`same_time` is a share of what `serial` leaves, and the range moves on the scale of its logarithm."""

    serial: bool
    same_time: bool
    ranges: tuple[float, float] = field(default=(1e-300, 1e300), compare=False)  # the shortest and the longest
    usual_gap: float = field(default=1.0, compare=False)
    has_gaps: bool = field(default=True, compare=False)  # whether the visits can tell the serial share
    has_repeats: bool = field(default=True, compare=False)  # and the other
    needs_times = True

    @property
    def _has(self) -> list[bool]:
        return [self.serial, self.same_time, self.serial]

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(itertools.compress([_SERIAL, _SAME_TIME, _RANGE], self._has))

    @property
    def start(self) -> Sequence[float]:
        return list(itertools.compress([0.3, 0.2, min(self.usual_gap, self.ranges[1] / 2)], self._has))

    def values(self, angles: Floats) -> Floats:
        shares, (low, high) = np.zeros(3, angles.dtype), np.log(self.ranges)
        shares[self._has] = np.sin(angles) ** 2
        serial = shares[0] * self.has_gaps
        same_time = shares[1] * (1 - serial) * self.has_repeats
        return np.array([serial, same_time, np.exp(low + (high - low) * shares[2])])[self._has]

    def angles(self, values: Floats) -> Floats:
        given, (low, high) = np.zeros(3), np.log(self.ranges)
        given[self._has] = values
        of_same_time = given[1] * self.has_repeats / max(1 - given[0], 1e-300)
        of_range = (math.log(max(given[2], 1e-300)) - low) / (high - low)
        return _angles_of(np.array([given[0] * self.has_gaps, of_same_time, of_range])[self._has])

    def surveyed(self, ask: Ask, biomarkers: int) -> Component:
        each = [ask(spacing, m) for m in range(biomarkers)]
        for parts in each:
            refuse_duplicates(parts)
        gaps, differences, spans, _ = zip(*itertools.chain(*each), strict=True)
        counts = np.cumsum(sum(gaps))
        short, usual = (size_of(int(np.searchsorted(counts, share * counts[-1]))) for share in (_SHORT_GAPS, 0.5))
        ranges = (short / 3, max(spans)) if counts[-1] else (0.5, 2.0)
        return replace(
            self, ranges=ranges, usual_gap=usual, has_gaps=bool(counts[-1]), has_repeats=bool(np.any(differences))
        )

    def unsurveyed(self) -> Component:
        return CorrelationInTime(self.serial, self.same_time)

    def fields(self, values: Floats) -> dict[str, Any]:
        return super().fields(values) | {"in_time": True, "at_one_time": self.same_time}

    def without_errors(self, angles: Floats, errors: Floats) -> Bools:
        found = super().without_errors(angles, errors)
        if self.serial and found[0] and self.values(angles)[0] < 0.5:  # a range without a correlation
            found[-1] = True
        return found

    def cautions(self, values: Floats) -> list[str]:
        cautions = []
        if self.same_time and not self.has_repeats:
            cautions.append("No two readings of a subject share a time, so same_time is held at zero. Leave it out.")
        if self.serial and not self.has_gaps:
            cautions.append("No subject has visits at two times, so serial is held at zero. Leave it out.")
        if self.serial and values[0] > 0.05 and values[-1] > 0.98 * self.ranges[1]:
            cautions.append(
                "The serial correlation's range reached the span of the visits, where it stands in for a random "
                "effect. Add a random intercept or slope to the mean, and read the range as 'very long'."
            )
        return cautions


@dataclass(frozen=True)
class HeavyTails(Component):
    """Student's t. Its degrees of freedom move on the scale of their reciprocal, between these limits."""

    fewest, most = 1.0, 100_000.0
    normal = False

    @property
    def terms(self) -> tuple[Term, ...]:
        return (_DF,)

    @property
    def start(self) -> Sequence[float]:
        return [8.0]

    def values(self, angles: Floats) -> Floats:
        return 1 / (1 / self.most + (1 / self.fewest - 1 / self.most) * np.sin(angles) ** 2)

    def angles(self, values: Floats) -> Floats:
        return _angles_of((1 / np.maximum(values, self.fewest) - 1 / self.most) / (1 / self.fewest - 1 / self.most))

    def cautions(self, values: Floats) -> list[str]:
        if values[0] < 1.02 * self.fewest:
            return ["The degrees of freedom fell to their limit of 1. Look for gross errors with fit.outliers()."]
        return []


@dataclass(frozen=True)
class AcrossBiomarkers(Component):
    """The correlations of the residuals of one visit. They come from partial correlations, each sin(angle)."""

    responses: tuple[str, ...]
    unpaired: tuple[str, ...] = field(default=(), compare=False)  # the terms of those that are never read together

    @property
    def terms(self) -> tuple[Term, ...]:
        names = [f"cor({earlier}, {later})" for m, later in enumerate(self.responses) for earlier in self.responses[:m]]
        words = "cor is the correlation of two biomarkers' residuals at one visit", "correlated between biomarkers"
        return tuple(Term(name, Range.CORRELATION, BY_PAIRS + j, *words) for j, name in enumerate(names))

    @property
    def start(self) -> Sequence[float]:
        return [0.0] * len(self.terms)

    def values(self, angles: Floats) -> Floats:
        """Each row of their Cholesky factor gives each earlier biomarker a share of the length that it has left."""
        factor, cosines = unit_lower(np.sin(angles)), unit_lower(np.cos(angles))
        factor[:, 1:] *= np.cumprod(cosines, axis=1)[:, :-1]
        return (factor @ factor.T)[np.tril_indices(len(factor), -1)]

    def angles(self, values: Floats) -> Floats:
        matrix = unit_lower(values)
        roots, vectors = np.linalg.eigh(matrix + np.tril(matrix, -1).T)
        factor = np.linalg.cholesky((vectors * np.maximum(roots, 1e-10)) @ vectors.T)
        later = np.sqrt(np.cumsum(factor[:, :0:-1] ** 2, axis=1))[:, ::-1]
        return np.arctan2(factor[:, :-1], later)[np.tril_indices(len(factor), -1)]

    def surveyed(self, ask: Ask, biomarkers: int) -> Component:
        if len(apart := pl.concat(ask(read_apart))):
            raise offence(
                "Two biomarkers were read at one time but lie in different rows, so their residuals cannot be paired",
                "time",
                apart,
                "Put them in one row, as jmh.pivot_visits() does, or give correlated_markers=False.",
            )
        together = np.any(ask(read_together), axis=0)
        return replace(self, unpaired=tuple(term.name for term in itertools.compress(self.terms, ~together)))

    def unsurveyed(self) -> Component:
        return AcrossBiomarkers(self.responses)

    def cautions(self, values: Floats) -> list[str]:
        remedy = " Give correlated_markers=False." * (len(self.unpaired) == len(self.terms))
        lacking = (
            f"No row of visits has both biomarkers of {' or '.join(self.unpaired)}, so the data say nothing of it."
        )
        return [lacking + remedy] * bool(self.unpaired)

    def fields(self, values: Floats) -> dict[str, Any]:
        return {"across": tuple(values.tolist())}

    def without_errors(self, angles: Floats, errors: Floats) -> Bools:
        return errors > 1  # two biomarkers that are never read together


def _angles_of(shares: Floats) -> Floats:
    return np.arcsin(np.sqrt(np.clip(shares, 0, 1)))


def unit_lower(pairs: Floats) -> Floats:
    """Ones on the diagonal, and these below it by rows."""
    matrix = np.eye(round((1 + (1 + 8 * len(pairs)) ** 0.5) / 2), dtype=pairs.dtype)
    matrix[np.tril_indices(len(matrix), -1)] = pairs
    return matrix


def t_constants(df: float, dimensions: int) -> Floats:
    """log Gamma((df + k) / 2) - log Gamma((df + k - 1) / 2) - log(df / 2) / 2 and its derivative; zeros for k = 0."""
    from scipy.special import digamma, gammaln

    halves = (df + np.arange(max(dimensions, 1) + 1)) / 2
    steps = [np.diff(gammaln(halves)) - math.log(df / 2) / 2, (np.diff(digamma(halves)) - 1 / df) / 2]
    return np.pad(steps, ((0, 0), (1, 0)))
