"""Bursts of visits, such as those of a hospital stay: whether there are any, by their times alone."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.likelihood.residuals.distribution import opens_time
from jmh_polars.records.bursts import in_burst

_WINDOWS = 0.03 * 2.0 ** (np.arange(-12, 1) / 2)  # shares of the usual time from a subject's first visit to its last
_NEARLY_ALL = 0.97  # of the excess of close visits
_LEAST_SHARE, _MOST_SHARE = 0.01, 0.6  # of the visits that end a burst. With more, bursts are the study's design
_CLEAR = 5.0  # Poisson standard errors, which are too small since one burst has several such visits


class Bursts(NamedTuple):
    window: float  # to two digits
    late: Ints  # the rows that open a burst's third visit or a later one

    @classmethod
    def of(cls, cohort: Cohort) -> "Bursts | None":
        """The shortest window that holds nearly all triples of visits beyond those of chance. None if there are few.

        By chance, two of the k gaps between visits that are uniform over a span add up to a Beta(2, k - 2) share of it.
        """
        owner = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))
        opens = np.flatnonzero(opens_time(owner, cohort.time))
        owner, time = owner[opens], cohort.time[opens]
        third = np.flatnonzero(owner[2:] == owner[:-2]) + 2
        if not len(third):
            return None
        counts = np.bincount(owner)
        last, gaps = np.cumsum(counts)[counts > 2] - 1, counts[counts > 2] - 1
        spans, lengths = time[last] - time[last - gaps], time[third] - time[third - 2]
        windows = np.array([float(f"{window:.2g}") for window in _WINDOWS * np.quantile(spans, 0.75)])
        seen = np.searchsorted(np.sort(lengths), windows * (1 + 1e-9), side="right")
        excess = seen - (expected := _by_chance(windows, spans, gaps))
        j = int(np.argmax(excess >= _NEARLY_ALL * excess.max()))
        clear = excess[j] > max(_LEAST_SHARE * len(opens), expected[j] / 2, _CLEAR * np.sqrt(seen[j]))
        if not clear or seen[j] > _MOST_SHARE * len(opens):
            return None
        return cls(float(windows[j]), opens[third[lengths <= windows[j] * (1 + 1e-9)]])

    def inside(self, cohort: Cohort) -> Bools:
        """By reading, as `clean_visits` finds them."""
        owner = pl.Series(np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets)))
        return in_burst(owner, pl.Series(cohort.time), self.window).to_numpy()


def _by_chance(windows: Floats, spans: Floats, gaps: Ints) -> Floats:
    share = np.minimum(windows[:, None] / spans, 1 - 1e-12)
    return ((gaps - 1) * (1 - (1 - share) ** (gaps - 2) * (1 + (gaps - 2) * share))).sum(axis=1)
