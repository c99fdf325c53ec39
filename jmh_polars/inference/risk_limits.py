"""Confidence limits for validation tables."""

import polars as pl

from jmh_polars.inference.intervals import normal_quantile


def incidence_limits(column: str, level: float) -> list[pl.Expr]:
    """Limits from the column `std_error`, symmetric in log(-log F) so that they stay in (0, 1); null at 0 and 1."""
    incidence = pl.when(pl.col(column).is_between(0, 1, closed="none")).then(column)
    power = (normal_quantile(level) * pl.col("std_error") / (incidence * -incidence.log())).exp()
    return [incidence.pow(power).alias("conf_low"), incidence.pow(1 / power).alias("conf_high")]
