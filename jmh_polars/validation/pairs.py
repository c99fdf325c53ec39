"""Weighted counts of ordered pairs, for the C-index.

This is NumPy rather than a kernel because starting numba takes longer than scoring 100,000 subjects.
"""

import numpy as np

from jmh_polars.arrays import Floats, Ints


def weight_in_ranges(weight: Floats, start: Ints, stop: Ints) -> Floats:
    cumulative = np.append(0.0, np.cumsum(weight))
    return cumulative[stop] - cumulative[start]


def weight_ranked_below(rank: Ints, weight: Floats, query: Ints, start: Ints, stop: Ints) -> Floats:
    """For each query, the weight of the items [start, stop) whose rank is below it. Equal ranks count half.

    A wavelet matrix, O(n log n). From the highest bit down, items with that bit clear move to the front, keeping their
    order. Each range follows the items that have agreed with its query so far, and any it loses to the front are lower.
    """
    below = np.zeros(len(query))
    for bit in reversed(range(int(max(rank.max(initial=0), query.max(initial=0))).bit_length())):
        is_clear, query_is_set = rank & (1 << bit) == 0, query & (1 << bit) != 0
        clear_before = np.append(0, np.cumsum(is_clear))
        order = np.argsort(~is_clear, kind="stable")
        rank, weight = rank[order], weight[order]
        front_start, front_stop, front = clear_before[start], clear_before[stop], clear_before[-1]
        below += query_is_set * weight_in_ranges(weight[:front], front_start, front_stop)
        start = np.where(query_is_set, front + start - front_start, front_start)
        stop = np.where(query_is_set, front + stop - front_stop, front_stop)
    return below + weight_in_ranges(weight, start, stop) / 2
