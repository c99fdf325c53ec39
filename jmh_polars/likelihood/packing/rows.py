"""Lay items that belong to subjects down the rows of their blocks."""

import numpy as np

from jmh_polars.arrays import Bools, Ints
from jmh_polars.cohort.cohort import ranges
from jmh_polars.kernels.machine.lanes import WIDTH


def lay_rows(first: Ints, counts: Ints) -> tuple[Ints, Ints, Bools]:
    """Lay each lane's items down the rows of its block: the blocks' offsets, each place's item, and whether it is real.

    Padding repeats the lane's last item.
    """
    first, counts = first.reshape(-1, WIDTH), counts.reshape(-1, WIDTH)
    heights = np.maximum(counts.max(axis=1), 1)
    depth, offsets = ranges(np.zeros_like(heights), heights)
    index, last = np.repeat(first, heights, axis=0), np.repeat(first + counts - 1, heights, axis=0)
    index += depth[:, None]
    present = index <= last
    return offsets, np.minimum(index, last, out=index), present
