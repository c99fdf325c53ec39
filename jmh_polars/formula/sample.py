"""The values from which levels, knots and centres are learnt."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints


class Values(ABC):
    """All that may be asked of a sample. None of it needs the values to be in one place."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value."""

    @abstractmethod
    def between(self, low: float, high: float) -> "Values":
        """The values in a closed range."""

    @abstractmethod
    def total(self, terms: Callable[[Floats], Floats]) -> Any:
        """The sum over the sample of terms(values), whose last axis has one entry a value."""

    @abstractmethod
    def distinct(self, most: int | None = None) -> Floats:
        """The distinct values, rising; or any `most` of them."""

    @abstractmethod
    def ranked(self, ranks: Ints) -> Floats:
        """The values at these places in the sorted sample."""

    def quantiles(self, shares: Floats) -> Floats:
        """R's default quantiles (type 7)."""
        position = shares * (self.size - 1)
        ranks = np.stack([np.floor(position), np.ceil(position)]).astype(np.int64)
        below, above = self.ranked(ranks.ravel()).reshape(ranks.shape)
        return below + (position - ranks[0]) * (above - below)


@dataclass(frozen=True)
class CountedValues(Values):
    """Finite values with how often each occurs, so that a subject's value need not be repeated for each visit."""

    values: Floats
    counts: Ints | None = None  # positive; None where each value occurs once

    @property
    def size(self) -> int:
        return len(self.values) if self.counts is None else int(self.counts.sum())

    def where(self, keep: Bools) -> "CountedValues":
        return CountedValues(self.values[keep], None if self.counts is None else self.counts[keep])

    def extremes(self) -> tuple[float, float]:
        return float(self.values.min(initial=np.inf)), float(self.values.max(initial=-np.inf))

    def between(self, low: float, high: float) -> "CountedValues":
        return self.where((self.values >= low) & (self.values <= high))

    def total(self, terms: Callable[[Floats], Floats]) -> Any:
        return (terms(self.values) if self.counts is None else terms(self.values) * self.counts).sum(axis=-1)

    def distinct(self, most: int | None = None) -> Floats:
        found = np.unique(self.values[: None if most is None else 100 * most])
        if most is not None and len(found) < most:
            found = np.unique(self.values)
        return found[:most] + 0.0  # adding zero turns -0.0 into 0.0

    def ranked(self, ranks: Ints) -> Floats:
        if self.counts is None:
            return np.sort(self.values)[ranks]
        order = np.argsort(self.values)
        return self.values[order[np.searchsorted(np.cumsum(self.counts[order]), ranks, side="right")]]
