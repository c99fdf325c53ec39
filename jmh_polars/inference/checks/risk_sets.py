"""The numbers of events and of subjects at risk at each event time of each stratum. Weights are ignored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.likelihood.packing.timegrid import Jumps
from jmh_polars.likelihood.shard import Backend, Shard

_THIN = 20  # at risk
_STILL_TO_ENTER = 5  # times as many


@dataclass(frozen=True)
class RiskSets:
    """In order of stratum and time."""

    time: Floats
    events: Ints
    at_risk: Ints
    later: Ints  # subjects of the stratum who have yet to enter

    @classmethod
    def of(cls, backend: Backend, jumps: Jumps) -> "RiskSets":
        if not len(jumps):
            return cls(jumps.time, *np.zeros((3, 0), np.int64))
        times, rank = np.unique(jumps.time, return_inverse=True)
        keys = np.sort(jumps.stratum * (len(times) + 1) + rank + 1)
        keys = keys[np.diff(keys, prepend=0) > 0]  # np.unique hashes integers, which is many times slower
        counts = np.array(backend.run(_count, times, keys)).sum(axis=0, dtype=np.int64)
        return cls(times[keys % (len(times) + 1) - 1], *counts)

    @cached_property
    def thin(self) -> Bools:
        """The times at which few are at risk because most have yet to enter."""
        return (self.at_risk < _THIN) & (self.later > _STILL_TO_ENTER * self.at_risk)

    @property
    def thin_until(self) -> float:
        return float(self.time[self.thin].max(initial=-np.inf))


def _count(shard: Shard, times: Floats, keys: Ints) -> np.ndarray:
    """A key is stratum * (times + 1) + the number of event times up to and including one."""
    rows = shard.packer.cohort.follow_up
    assert rows is not None
    base, first = rows.stratum * (len(times) + 1), rows.offsets[:-1]

    def passed(ranks: Ints | int) -> Ints:
        if len(keys) == len(times) == keys[-1] and not base.any():  # one stratum, whose keys are the ranks
            return base + ranks
        return np.searchsorted(keys, base + ranks, side="right")

    def covering(low: Ints, high: Ints) -> Ints:
        return np.cumsum(np.bincount(low, minlength=len(keys) + 1) - np.bincount(high, minlength=len(keys) + 1))[:-1]

    start, stop = (passed(np.searchsorted(times, time, side="right")) for time in (rows.start, rows.stop))
    events = np.bincount(stop[rows.event > 0] - 1, minlength=len(keys))
    return np.array([events, covering(start, stop), covering(passed(0)[first], start[first])], dtype=np.int32)
