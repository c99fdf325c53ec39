"""Each subject's variability as a plain summary of the visits: the two-stage practice that joint models replace."""

import polars as pl


def cv(values: str | pl.Expr) -> pl.Expr:
    """Coefficient of variation: the sample standard deviation over the mean, as a fraction.

    For `group_by(id).agg(...)` or `.over(id)`. Nulls and NaN are skipped. The result is null with fewer than two
    values, or a mean of zero.
    """
    observed = _floats(values)
    return observed.std() / pl.when(observed.mean() != 0).then(observed.mean())


def arv(values: str | pl.Expr, *, order_by: str | pl.Expr) -> pl.Expr:
    """Average real variability: the mean absolute difference between successive values, in the order of `order_by`.

    For `group_by(id).agg(...)` or `.over(id)`. Visits without a value or a time are skipped, and the result is null
    with fewer than two left. Repeats at one time are taken from the lowest value to the highest, so that the order of
    the rows never matters.
    """
    time = _column(order_by)
    observed = pl.when(time.to_physical().is_not_nan()).then(_floats(values))
    return observed.sort_by(time, observed).drop_nulls().diff().abs().mean()


def vim(sd: str | pl.Expr, mean: str | pl.Expr, *, exponent: float | None = None) -> pl.Expr:
    """Variability independent of the mean: sd * (the average of the means / mean) ^ exponent, in the biomarker's units.

    It compares subjects, so it is for a table with a row for each, and takes their SDs and means. By default the
    exponent is the least-squares slope of log(sd) on log(mean), over the subjects in whom both are positive. The result
    is null where the SD is missing or the mean is not positive, and for everyone if those means are all equal.
    """
    return weighted_vim(_floats(sd), _floats(mean), pl.lit(1.0), exponent)


def weighted_vim(spread: pl.Expr, level: pl.Expr, weight: pl.Expr, exponent: float | None = None) -> pl.Expr:
    def average(values: pl.Expr) -> pl.Expr:
        return (weight * values).sum() / (weight * values.is_not_null()).sum()

    level = pl.when(level > 0, level.is_finite(), spread >= 0, spread.is_finite()).then(level)
    x = pl.when(spread > 0).then(level.log())
    y = pl.when(x.is_not_null()).then(spread.log())
    slope = average((x - average(x)) * (y - average(y))) / average((x - average(x)) ** 2)
    power = pl.when(x.max() > x.min()).then(slope) if exponent is None else exponent
    return spread * ((average(level) / level).log() * power).exp()


def _column(column: str | pl.Expr) -> pl.Expr:
    return pl.col(column) if isinstance(column, str) else column


def _floats(column: str | pl.Expr) -> pl.Expr:
    return _column(column).cast(pl.Float64).fill_nan(None)
