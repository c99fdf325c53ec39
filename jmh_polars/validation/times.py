"""The landmarks and horizons that are asked about: how many there may be, and where they may fall."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort.ties import TIE_TOLERANCE
from jmh_polars.errors import ModelError, ModelWarning, warn
from jmh_polars.formula import Spec

_SHORT = 0.01  # of the span of the exit times; it hardly matters where a time falls in a shorter interval


def at_most(times: Any, limit: int, argument: str) -> Any:
    """The times, of which no more are read than it takes to refuse too many."""
    if isinstance(times, str) or not isinstance(times, Iterable) or getattr(times, "ndim", 1) == 0:
        return times
    if len(first := list(islice(times, limit + 1))) > limit:
        raise ModelError(f"{argument}= holds more than the limit of {limit:,} times. Give fewer.")
    return first


def warn_of_split_intervals(spec: Spec, exits: Floats, times: Floats) -> None:
    """Under grouped ties it is not known on which side of such a time the events of its interval lie."""
    if spec.ties != "grouped" or not len(exits):
        return
    ends = np.unique(np.append(exits, 0.0))
    times = np.unique(times[(times > ends[0]) & (times < ends[-1])])
    after = np.searchsorted(ends, times)
    start, end = ends[after - 1], ends[after]
    first = (after == 1) & (spec.entry is not None)  # under delayed entry it does not begin at zero
    inside = np.minimum(times - start, end - times) > TIE_TOLERANCE * times
    if len(split := np.flatnonzero(inside & ~first & (end - start > _SHORT * np.ptp(exits)))):
        j = split[0]
        warn(
            f"With ties='grouped', the time {times[j]:g} lies inside the interval from {start[j]:g} to {end[j]:g}. All "
            "the events of that interval count as later, though some came before it. Choose landmarks and horizons "
            "at the ends of intervals.",
            ModelWarning,
        )
