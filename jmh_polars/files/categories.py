"""Categories that pandas or Arrow declare, as Enums in their order."""

import heapq
import itertools
from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from numbers import Real

import polars as pl


def spell(level: object) -> str:
    """2.0 is "2", as it is in factor(x)."""
    return str(level).removesuffix(".0") if isinstance(level, Real) else str(level)


def as_enum(labels: Sequence[str | None], indices: pl.Series, levels: Iterable[str]) -> pl.Series:
    return pl.Series(labels, dtype=pl.Enum(list(dict.fromkeys(levels)))).gather(indices)


def common_order(orders: Iterable[Sequence[str]]) -> list[str] | None:
    """One order that keeps each of these, or None. Where they leave it open, numbers rise and text comes as it came."""
    distinct = list(dict.fromkeys(tuple(dict.fromkeys(order)) for order in orders))
    if len(distinct) == 1:
        return list(distinct[0])
    levels = list(dict.fromkeys(itertools.chain(*distinct)))
    numbers = pl.Series(levels, dtype=pl.String).cast(pl.Float64, strict=False)
    rank = dict(zip(levels, range(len(levels)) if numbers.has_nulls() else numbers, strict=True))
    sorter: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(levels, ()))
    for order in distinct:
        for earlier, later in itertools.pairwise(order):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        return None
    ready: list[tuple[float, str]] = []
    merged = []
    while sorter.is_active():
        for level in sorter.get_ready():
            heapq.heappush(ready, (rank[level], level))
        merged.append(heapq.heappop(ready)[1])
        sorter.done(merged[-1])
    return merged
