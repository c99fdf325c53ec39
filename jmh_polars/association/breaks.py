"""The stretches of time over which a feature is smooth, subject by subject: the bookkeeping of an area."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.association import timing
from jmh_polars.association.channels import Column
from jmh_polars.association.language import Feature
from jmh_polars.cohort import Encoding
from jmh_polars.cohort.cohort import Cohort


@dataclass(frozen=True)
class Breaks:
    """Time zero, the knots and the changes of covariates, sorted by subject and time."""

    subject: Ints
    time: Floats
    is_change: Bools

    @classmethod
    def of(cls, cohort: Cohort, subjects: Ints, encoding: Encoding, feature: Feature) -> "Breaks":
        wanted = np.zeros(len(cohort), dtype=np.bool_)
        wanted[subjects] = True
        present = np.flatnonzero(wanted)
        common = np.array(sorted({0.0, *timing.knots(feature, encoding)}))
        changed, when = timing.changes((feature,), encoding, cohort)
        subject = np.concatenate([np.repeat(present, len(common)), changed[wanted[changed]]])
        time = np.concatenate([np.tile(common, len(present)), when[wanted[changed]]])
        order = np.lexsort((time, subject))
        return cls(subject[order], time[order], order >= len(present) * len(common))

    @property
    def previous(self) -> Floats:
        """The start of the stretch that ends at each break. A subject's first stretch is empty."""
        return self.time[np.maximum(np.arange(len(self.time)) - 1, self._first)]

    def anchor(self, subject: Ints, time: Floats, as_of: Floats) -> Ints:
        """The break nearest before `time`, among those between the subject's two changes that enclose `as_of`."""
        branch = np.cumsum(self.is_change | (np.arange(len(self.time)) == self._first))
        own = branch[self._last_before(subject, as_of)]
        lowest, highest = np.searchsorted(branch, own), np.searchsorted(branch, own, side="right") - 1
        return np.clip(self._last_before(subject, time), lowest, highest)

    def since_zero(self, stretches: Column) -> Floats:
        """The signed sum of the stretches between time zero and each break."""
        total = np.full(len(self.time), stretches)
        place = np.arange(len(total)) - self._first
        reach = 1
        while len(rows := np.flatnonzero(place >= reach)):  # by doubling, so that no subject's rounding reaches another
            total[rows] += total[rows - reach]
            reach *= 2
        zero = np.flatnonzero(self.time == 0)
        return total - total[zero[np.searchsorted(self.subject[zero], self.subject)]]

    @cached_property
    def _first(self) -> Ints:
        return np.searchsorted(self.subject, self.subject)

    def _last_before(self, subject: Ints, time: Floats) -> Ints:
        """The subject's last break strictly before the time, or else its first."""
        distinct = np.unique(self.time)
        width = len(distinct) + 1
        keys = self.subject * width + np.searchsorted(distinct, self.time)
        after = np.searchsorted(keys, subject * width + np.searchsorted(distinct, time))
        return np.maximum(after - 1, np.searchsorted(self.subject, subject))
