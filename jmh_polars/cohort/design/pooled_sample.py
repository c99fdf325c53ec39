"""A sample that lies in parts, from which levels, knots and centres are learnt without gathering its values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.parts import Parts, Whole
from jmh_polars.formula.sample import CountedValues, Values

_WAYS = 256  # each round of the search for a quantile narrows it this many times


def pooled(parts: Parts[CountedValues]) -> Values:
    return parts.value if isinstance(parts, Whole) else _Pooled(parts)


@dataclass(frozen=True)
class _Pooled(Values):
    parts: Parts[CountedValues]

    @cached_property
    def size(self) -> int:
        return sum(self.parts.ask(getattr, "size"))

    def extremes(self) -> tuple[float, float]:
        lows, highs = zip(*self.parts.ask(CountedValues.extremes), strict=True)
        return min(lows), max(highs)

    def between(self, low: float, high: float) -> Values:
        return _Pooled(self.parts.then(CountedValues.between, low, high))

    def total(self, terms: Callable[[Floats], Floats]) -> Any:
        return sum(self.parts.ask(CountedValues.total, terms))

    def distinct(self, most: int | None = None) -> Floats:
        return np.unique(np.concatenate(self.parts.ask(CountedValues.distinct, most)))[:most]

    def ranked(self, ranks: Ints) -> Floats:
        """Exactly, by searching the 2^64 floats in their order for the first with more than `rank` values up to it."""
        spans = [tuple(map(_place, self.extremes()))] * len(ranks)
        while any(low < high for low, high in spans):
            trials = [[low + (high - low) * j // _WAYS for j in range(_WAYS + 1)] for low, high in spans]
            counts = sum(self.parts.ask(_count_up_to, np.array([list(map(_float_at, row)) for row in trials])))
            firsts = np.argmax(counts > ranks[:, None], axis=1)
            spans = [(row[j - 1] + 1 if j else row[0], row[j]) for row, j in zip(trials, firsts, strict=True)]
        return np.array([_float_at(low) for low, _ in spans])


def _count_up_to(sample: CountedValues, limits: Floats) -> Ints:
    edges, index = np.unique(limits, return_inverse=True)
    counts = np.bincount(np.searchsorted(edges, sample.values), sample.counts, minlength=len(edges))
    return np.cumsum(counts)[index]


def _place(value: float) -> int:
    """A float's position among all floats, counted from zero."""
    bits = int(np.float64(abs(value)).view(np.int64))
    return -bits if value < 0 else bits


def _float_at(place: int) -> float:
    size = float(np.int64(abs(place)).view(np.float64))
    return -size if place < 0 else size
