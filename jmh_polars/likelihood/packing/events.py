"""Where a chunk's events lie: in which lane, of which cause, and at which jump of its baseline."""

from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Floats, Ints


@dataclass(frozen=True)
class Events:
    """One entry an event. Those of one subject and cause are together."""

    block: Ints
    cause: Ints
    lane: Ints
    jump: Ints  # from 1; 0 for a new subject's event before the baseline's first jump

    @classmethod
    def none(cls) -> "Events":
        return cls(*np.zeros((4, 0), np.int64))

    @property
    def places(self) -> tuple[Ints, Ints, Ints]:
        return self.block, self.cause, self.lane

    @property
    def _firsts(self) -> Ints:
        return np.flatnonzero(np.diff(self.places, prepend=-1).any(axis=0))

    def repeats(self) -> Ints:
        """For each event, how many of its cause the subject has."""
        counts = np.diff(self._firsts, append=len(self.jump))
        return np.repeat(counts, counts)

    def add_to(self, sums: Floats, values: Floats) -> None:
        """Add `values` (events, ...) to `sums` (blocks, causes, WIDTH, ...)."""
        first = self._firsts
        own = values if len(first) == len(values) else np.add.reduceat(values, first)
        sums[tuple(index[first] for index in self.places)] += own
