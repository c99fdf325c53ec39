"""Means in bins, so that a plot of millions of visits has a few dozen points."""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.ids import distinct_ids, locate
from jmh_polars.errors import DataError

FEWEST = 5  # subjects or clusters in a bin that is drawn


class Means(NamedTuple):
    value: Floats
    std_error: Floats


class BinnedMeans:
    """Rows of a cohort in bins of `x`, of equal width or of equal count. `owner` is each row's subject."""

    def __init__(self, x: Floats, cohort: Cohort, owner: Ints, *, most: int, equal_width: bool = False) -> None:
        self._count = count = int(np.clip(len(x) // 50, 2, most))
        if equal_width:
            self._bin = _by_width(x, count)
        else:
            self._bin = np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
        unit = owner if cohort.cluster is None else locate(cohort.cluster, distinct_ids(cohort.cluster))[owner]
        self._cell, self._units = unit * count + self._bin, int(unit.max()) + 1
        self._weight = np.ones(len(x)) if cohort.weights is None else cohort.weights[owner]
        self._mass = self._by_unit(self._weight)
        self._sizes = np.count_nonzero(self._mass, axis=0)
        self._kept = self._sizes >= FEWEST
        if not self._kept.any():
            raise DataError(f"No bin of this plot has {FEWEST} subjects (or clusters). Give it more of them.")
        self.x = self.means(x).value

    def _by_unit(self, values: Floats) -> Floats:
        sums = np.bincount(self._cell, values, self._units * self._count)
        return sums.reshape(self._units, self._count).astype(np.float64, copy=False)

    def means(self, values: Floats) -> Means:
        """Weighted, with errors that allow for a subject's or a cluster's several rows in one bin."""
        sums, mass = self._by_unit(self._weight * values)[:, self._kept], self._mass[:, self._kept]
        total, sizes = mass.sum(axis=0), self._sizes[self._kept]
        mean = sums.sum(axis=0) / total
        return Means(mean, np.sqrt(((sums - mass * mean) ** 2).sum(axis=0) * sizes / (sizes - 1)) / total)


def _by_width(x: Floats, count: int) -> Ints:
    """Each row's bin. Neighbours whose means are close are joined, so that an edge does not split a wave of visits."""
    low, high = np.quantile(x, [0.001, 0.999])
    edges = np.linspace(low, high, count + 1)
    bins = np.searchsorted(edges[1:-1], x)
    sizes = np.bincount(bins, minlength=count)
    means = np.where(sizes > 0, np.bincount(bins, x, count) / np.maximum(sizes, 1), np.nan)
    joined = np.diff(means) < 0.6 * (edges[1] - edges[0])
    return np.append(0, np.cumsum(~joined))[bins]
