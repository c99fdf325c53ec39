"""Hide the small counts of a study's tables."""

from collections.abc import Sequence

import polars as pl

_HIDDEN = "hidden"
_BLOCKS = {  # a table's counts, and the columns within which they add up to a total that is shown somewhere
    "subgroups": (["subjects", "events"], ["cause", "by"]),
    "two_stage": (["subjects", "events"], ["cause", "measure"]),
}


def disclosed(name: str, table: pl.DataFrame, least: int | None) -> pl.DataFrame:
    """Counts from 1 to `least` - 1 become "<least". Those that would give them away by subtraction become "hidden"."""
    if least is None:
        return table
    if name == "checks":  # its sentences count readings and events
        return table.drop("measured")
    if name == "flow_chart":
        return table.with_columns(_of_flow(count, least) for count in ("rows", "subjects"))
    if name == "table_one":
        return _table_one(table, least)
    counts, block = _BLOCKS.get(name, ([], []))
    block = [*block, *(key for key in ("biomarker", "time") if key in table.columns)]
    return table.with_columns(_shown(count, _with_partner(count, block, least), least) for count in counts)


def _small(count: str, least: int) -> pl.Expr:
    """A count that is averaged over imputed sets may be a fraction."""
    return pl.col(count).is_between(0, least, closed="none").fill_null(False)


def _with_partner(count: str, block: Sequence[str], least: int) -> pl.Expr:
    """The least of a block's other counts, where just one is small."""
    others = pl.when(pl.col(count) >= least).then(count)
    return ((_small(count, least).sum() == 1) & (others.rank("ordinal") == 1)).over(block).fill_null(False)


def _shown(count: str, hidden: pl.Expr, least: int) -> pl.Expr:
    masked = pl.when(_small(count, least)).then(pl.lit(f"<{least}")).when(hidden).then(pl.lit(_HIDDEN))
    return masked.otherwise(pl.col(count).cast(pl.String)).alias(count)


def _of_flow(count: str, least: int) -> pl.Expr:
    """Any two totals might differ by a few, so those before the fit's are rounded, as the report's are."""
    step = 10 ** len(str(5 * least - 1))
    near = ((pl.col(count) / step).round() * step).cast(pl.Int64)
    rounded = pl.when(pl.col(count) < step).then(pl.lit(f"under {step}")).otherwise(pl.format("about {}", near))
    total = (pl.col("status") != "left out") & ~pl.col("step").str.starts_with("Model:")
    return pl.when(total).then(rounded).otherwise(_shown(count, pl.lit(False), least)).alias(count)


def _table_one(table: pl.DataFrame, least: int) -> pl.DataFrame:
    """A variable's counts add up across its levels and across the groups, so one small count hides them all."""
    few = _small("count", least)
    size = (pl.col("variable") == "subjects") & (pl.col("group") == "all")
    hidden = (few | _small("missing", least)).any().over("variable")
    hidden = (hidden | (few & (pl.col("variable") == "subjects")).any()) & ~size
    counted = pl.col("median").is_null()  # the text of the others holds quartiles
    text = pl.when(few & counted).then(pl.lit(f"<{least}")).when(few | (hidden & counted)).then(pl.lit(_HIDDEN))
    return table.with_columns(
        *(_shown(count, hidden & pl.col(count).is_not_null(), least) for count in ("count", "missing")),
        *(pl.when(~few).then(name).alias(name) for name in ("mean", "sd", "median", "q1", "q3")),
        *(pl.when(~hidden).then(name).alias(name) for name in ("percent", "standardised_difference")),
        text=text.otherwise("text"),
    )
