"""Times that are equal but for rounding, made equal once so that all later comparisons can be exact."""

from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort.checking.rows import equals_previous

TIE_TOLERANCE = 1.5e-8  # the square root of float64's precision, as in R's survival package


def distinct_times(times: Floats) -> Floats:
    """In rising order. Unlike `np.unique`, it takes linear time on a few runs that are each in order."""
    times = np.sort(times, kind="stable")
    return times[~equals_previous(times)]


@dataclass(frozen=True)
class Ties:
    """Groups of times in which each lies within `gap` of the one before. The earliest stands for its group."""

    gap: float
    earliest: Floats  # of each group, rising
    latest: Floats
    merged: int  # how many distinct times were joined to an earlier one

    @classmethod
    def among(cls, *times: Floats, tolerance: float = TIE_TOLERANCE) -> "Ties":
        """The gap is `tolerance` times the median size of the distinct finite times, so units do not matter."""
        distinct = distinct_times(np.concatenate(times))
        distinct = distinct[np.isfinite(distinct)]
        if not len(distinct):
            return cls(0.0, distinct, distinct, 0)
        gap = tolerance * float(np.median(np.abs(distinct)))
        apart = np.diff(distinct) > gap
        return cls(gap, distinct[np.append(True, apart)], distinct[np.append(apart, True)], int((~apart).sum()))

    def snap(self, times: Floats) -> Floats:
        """Move each time that lies in a group, or within the gap of one, to the group's earliest. Order is kept."""
        if not len(self.earliest):
            return times
        group = np.maximum(np.searchsorted(self.earliest, times + self.gap, side="right") - 1, 0)
        near = (times >= self.earliest[group] - self.gap) & (times <= self.latest[group] + self.gap)
        return np.where(near, self.earliest[group], times)

    def merge(self, times: Floats) -> Floats:
        """`snap` for the times from which the groups were found. It looks only at the few groups of several."""
        several = self.latest > self.earliest
        return Ties(0.0, self.earliest[several], self.latest[several], self.merged).snap(times)
