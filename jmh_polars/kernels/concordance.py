"""Weighted counts of ordered pairs, for the C-index."""

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.compile import kernel


@kernel
def weight_ranked_below(rank: Ints, weight: Floats, query_rank: Ints, query_end: Ints) -> Floats:
    """For each query q, the weight of the items [0, query_end[q]) that rank below query_rank[q]. Ties count half.

    `query_end` must not decrease, and every rank lies in [0, len(rank)). A Fenwick tree makes this O(n log n).
    """
    tree = np.zeros(len(rank) + 1)
    tied = np.zeros(len(rank))
    below = np.empty(len(query_rank))
    item = 0
    for query in range(len(query_rank)):
        while item < query_end[query]:
            tied[rank[item]] += weight[item]
            node = rank[item] + 1
            while node < len(tree):
                tree[node] += weight[item]
                node += node & -node
            item += 1
        node = query_rank[query]
        total = 0.5 * tied[node]
        while node > 0:
            total += tree[node]
            node -= node & -node
        below[query] = total
    return below
