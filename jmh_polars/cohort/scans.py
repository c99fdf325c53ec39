"""The two scans behind every sum over a risk set or over past event times, as Polars expressions."""

from collections.abc import Sequence

import polars as pl

IntoExpr = str | pl.Expr


def forward_scan(value: pl.Expr) -> pl.Expr:
    """On rows in time order: the sum up to and including each row."""
    return value.cum_sum()


def reverse_scan(value: pl.Expr) -> pl.Expr:
    """On rows in time order: the sum from each row on."""
    return value.cum_sum(reverse=True)


def risk_set_sum(value: IntoExpr, time: IntoExpr, *, by: IntoExpr | Sequence[IntoExpr] = ()) -> pl.Expr:
    """For each row, the sum of `value` over the rows whose `time` is the same or later, within groups `by`.

    Rows may come in any order. A null value counts as zero, and a row with a null time is in no sum and gets null.
    """
    return _tied_scan(value, time, by, reverse=True)


def cumulative_sum(value: IntoExpr, time: IntoExpr, *, by: IntoExpr | Sequence[IntoExpr] = ()) -> pl.Expr:
    """For each row, the sum of `value` over the rows whose `time` is the same or earlier; else as `risk_set_sum`."""
    return _tied_scan(value, time, by, reverse=False)


def _tied_scan(value: IntoExpr, time: IntoExpr, by: IntoExpr | Sequence[IntoExpr], reverse: bool) -> pl.Expr:
    """Scan in time order, and read a reverse scan at the first row of each tie and a forward one at the last."""
    value, time = (pl.col(e) if isinstance(e, str) else e for e in (value, time))
    time = pl.when(time.to_physical().cast(pl.Float64).is_not_nan()).then(time)
    ordered = value.cast(pl.Float64).fill_null(0).sort_by(time, nulls_last=True, maintain_order=True).head(time.count())
    scan = (reverse_scan if reverse else forward_scan)(ordered)
    sums = scan.gather(time.rank("min" if reverse else "max") - 1)
    groups = [by] if isinstance(by, str | pl.Expr) else list(by)
    return sums.over(groups) if groups else sums
