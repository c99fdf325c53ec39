"""A table with the account of what was left out of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True, eq=False, repr=False)
class Records:
    """`table` is the result. `left_out` has a row for each subject or record not in it: the id first, `reason` last."""

    table: pl.DataFrame
    left_out: pl.DataFrame

    def counts(self) -> pl.DataFrame:
        """Each `reason`, with its number of `rows` and of `subjects`, commonest first."""
        counts = self.left_out.group_by("reason").agg(rows=pl.len(), subjects=pl.first().n_unique())
        return counts.sort("rows", "reason", descending=[True, False])

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """So that it stands for its `table` wherever a table is taken."""
        return self.table.__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        reasons = [f"\n{rows:>9,}  {reason}" for reason, rows, _ in self.counts().iter_rows()]
        return f"{self.table.height:,} rows in .table, {self.left_out.height:,} in .left_out" + "".join(reasons)


def first_reason(frame: pl.DataFrame, rules: Mapping[str, pl.Expr]) -> pl.Series:
    """For each row, the first of the rules that holds, or null."""
    reasons = pl.coalesce(pl.when(rule).then(pl.lit(reason)) for reason, rule in rules.items())
    return frame.with_columns(reasons.alias("reason"))["reason"]


def split(table: pl.DataFrame, reason: pl.Series, identifiers: Sequence[str]) -> Records:
    """Keep the rows without a reason, and list the others by their `identifiers`."""
    left_out = table.select(identifiers).with_columns(reason).filter(reason.is_not_null())
    return Records(table.filter(reason.is_null()), left_out)


def whole(table: pl.DataFrame, id: str) -> Records:
    """Of a step that leaves nothing out."""
    return split(table, pl.Series("reason", dtype=pl.String).extend_constant(None, table.height), [id])
