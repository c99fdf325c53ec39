"""Confidence limits for validation tables."""

from numbers import Real
from statistics import NormalDist

import polars as pl

from jmh_polars.errors import ModelError


def normal_quantile(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def incidence_limits(column: str, level: float) -> list[pl.Expr]:
    """Limits from the column `std_error`, symmetric in log(-log F) so that they stay in (0, 1); null at 0 and 1."""
    incidence = pl.when(pl.col(column).is_between(0, 1, closed="none")).then(column)
    power = (normal_quantile(level) * pl.col("std_error") / (incidence * -incidence.log())).exp()
    return [incidence.pow(power).alias("conf_low"), incidence.pow(1 / power).alias("conf_high")]
