"""The values from which levels, knots and centres are learnt."""

from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Sample:
    """Finite values with how often each occurs, so that a subject's value need not be repeated for each visit."""

    values: Floats
    counts: Ints | None = None  # positive; None where each value occurs once

    @property
    def size(self) -> int:
        return len(self.values) if self.counts is None else int(self.counts.sum())

    def where(self, keep: Bools) -> "Sample":
        return Sample(self.values[keep], None if self.counts is None else self.counts[keep])

    def total(self, terms: Floats) -> float:
        """The sum over the sample of `terms`, which has one entry a value."""
        return float((terms if self.counts is None else terms * self.counts).sum())

    def distinct(self) -> Floats:
        return np.unique(self.values) + 0.0  # adding zero turns -0.0 into 0.0

    def quantiles(self, shares: Floats) -> Floats:
        """R's default quantiles (type 7)."""
        position = shares * (self.size - 1)
        ranks = np.stack([np.floor(position), np.ceil(position)]).astype(np.int64)
        if self.counts is None:
            below, above = np.sort(self.values)[ranks]
        else:
            order = np.argsort(self.values)
            below, above = self.values[order[np.searchsorted(np.cumsum(self.counts[order]), ranks, side="right")]]
        return below + (position - ranks[0]) * (above - below)
