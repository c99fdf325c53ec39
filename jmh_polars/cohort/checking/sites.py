"""The column of sites, as codes. Numbers are labels too, so 7, 7.0 and "7" are one site."""

import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort.checking.columns import as_text
from jmh_polars.errors import DataError, ModelWarning, warn

NEW_SITES = "The fit never saw"


def site_labels(series: pl.Series, name: str) -> tuple[str, ...]:
    labels = tuple(label for label in as_text(series.unique(), name).drop_nulls().unique().sort() if label.strip())
    if len(labels) < 3:
        raise DataError(
            f"Column {name!r} has {len(labels)} sites, which say nothing of how sites vary. Write factor({name}) in "
            f"place of (1 | {name})."
        )
    return labels


def site_codes(series: pl.Series, name: str, labels: tuple[str, ...], unnamed: bool) -> Floats:
    """A new site has the code after the last. A missing label is one if `unnamed`, and else stays missing."""
    text = as_text(series, name)
    codes, named = text.cast(pl.Enum(labels), strict=False).to_physical().cast(pl.Float64), text.str.strip_chars() != ""
    if len(unseen := text.filter(codes.is_null() & named).unique().sort()):
        warn(
            f"{NEW_SITES} {len(unseen):,} of the sites in column {name!r}, such as {unseen[0][:40]!r}, so their "
            f"subjects are taken to be at new sites. It knows {list(labels[:3])} and {len(labels) - 3:,} more.",
            ModelWarning,
        )
    return codes.fill_null(len(labels)).set(~(named.fill_null(False) | unnamed), None).to_numpy()
