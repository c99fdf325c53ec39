"""One table column as floats, with NaN for missing. Labels become their index in a dictionary."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort.notes import counted
from jmh_polars.errors import DataError
from jmh_polars.formula.coder import BOOLEAN

_MOST_NUMBERED_LEVELS = 20  # text such as "1", "2", "3" is taken for labels up to this many


class Tally(NamedTuple):
    """A column's values, each with the number of rows that hold it. Without counts, it is the column itself."""

    values: pl.Series
    counts: pl.Series | None = None

    @classmethod
    def of(cls, series: pl.Series) -> "Tally":
        if series.dtype.is_nested() or series.dtype == pl.Object:  # refused for its dtype, unless it is blank
            return cls(series.drop_nulls().head(1))
        values, counts = series.alias("").value_counts()
        return cls(values, counts.cast(pl.Int64))

    @classmethod
    def pooled(cls, tallies: list["Tally"]) -> "Tally":
        if len(tallies) == 1:
            return tallies[0]
        counts = [tally.counts for tally in tallies if tally.counts is not None]
        return cls(pl.concat([tally.values for tally in tallies]), pl.concat(counts) if counts else None)

    def rows(self, which: pl.Series) -> int:
        """How many rows hold the values flagged."""
        return int((which if self.counts is None else self.counts.filter(which)).sum())


def is_text(series: pl.Series) -> bool:
    return series.dtype in (pl.String, pl.Categorical, pl.Enum)


def is_blank(series: pl.Series) -> bool:
    """Whether there is no value at all, in which case the dtype means nothing."""
    return series.null_count() == len(series)


def numbers(series: pl.Series, name: str, counts: pl.Series | None = None) -> Floats:
    """A column that must hold numbers. Float64 in one chunk is not copied."""
    if is_blank(series):
        return np.full(len(series), np.nan)
    if series.dtype.is_numeric() or series.dtype == pl.Boolean:
        return series.cast(pl.Float64).to_numpy()
    if isinstance(series.dtype, pl.Enum):  # numbered categories, such as the years of yearly visits
        levels = series.dtype.categories.cast(pl.Float64, strict=False)
        if not levels.has_nulls():
            return levels.gather(series.to_physical()).to_numpy()
    if is_text(series):
        raise _text_for_numbers(Tally(series, counts), name, "")
    advice = "Convert it to numbers or labels."
    if series.dtype.is_temporal():
        since = f"pl.col({name!r})" if series.dtype == pl.Duration else f"(pl.col({name!r}) - pl.col('origin'))"
        advice = f"Give it as time since an origin, in years for example: {since}.dt.total_days() / 365.25."
    raise DataError(f"Column {name!r} has dtype {series.dtype}, but must hold numbers. {advice}")


def find_dictionary(tally: Tally, name: str, declared: bool) -> tuple[str, ...] | None:
    """The labels that occur, in an Enum's order or else sorted; None for a column of numbers.

    Text that looks like numbers is refused unless the formula has `declared` it a factor.
    """
    series = tally.values
    if series.dtype == pl.Boolean:
        return BOOLEAN
    if not is_text(series):
        return None
    labels = series.unique().drop_nulls()
    if series.dtype == pl.Enum:
        return tuple(labels.sort().to_list())
    labels = labels.cast(pl.String).sort()
    if not declared and _looks_numeric(tally, labels):
        raise _text_for_numbers(tally, name, f" If these are categories, write factor({name}).")
    return tuple(label for label in labels.to_list() if label.strip())


def codes(series: pl.Series, name: str, dictionary: tuple[str, ...]) -> Floats:
    """Each label's index in the dictionary. Blank text is missing, and any other label an error."""
    if is_blank(series) or (series.dtype == pl.Boolean and dictionary == BOOLEAN):
        return numbers(series, name)
    text = as_text(series, name)
    if dictionary == BOOLEAN and series.dtype.is_numeric():
        text = text.replace({"0": BOOLEAN[0], "1": BOOLEAN[1]})
    indices = text.cast(pl.Enum(dictionary), strict=False).to_physical()
    if indices.null_count() > text.null_count():
        unseen = text.filter(indices.is_null() & (text.str.strip_chars() != ""))
        if len(unseen):
            raise DataError(
                f"Column {name!r} has the level {_listed(unseen)} in {counted(len(unseen), 'row')}, "
                f"which the fit never saw. It knows {list(dictionary[:10])}. Recode or remove those rows."
            )
    return indices.cast(pl.Float64).to_numpy()


def as_text(series: pl.Series, name: str) -> pl.Series:
    """Labels as String, with 2.0 spelled "2"."""
    if is_text(series) or series.dtype == pl.Boolean or series.dtype.is_integer():
        return series.cast(pl.String)
    return pl.Series(numbers(series, name), nan_to_null=True).cast(pl.String).str.strip_suffix(".0")


def _is_number(text: pl.Series) -> pl.Series:
    """Decimal commas and thousands separators count."""
    return text.str.contains(r"^\s*[-+]?[.,]?[0-9][0-9.,]*([eE][-+]?[0-9]+)?\s*$")


def _looks_numeric(tally: Tally, labels: pl.Series) -> bool:
    numeric = labels.filter(_is_number(labels))
    if len(numeric) == 0:
        return False
    if len(numeric) == len(labels):
        return len(labels) > _MOST_NUMBERED_LEVELS or labels.cast(pl.Int64, strict=False).has_nulls()
    if 2 * len(numeric) > len(labels):
        return True
    return 2 * tally.rows(_is_number(tally.values.cast(pl.String))) > tally.rows(tally.values.is_not_null())


def _text_for_numbers(tally: Tally, name: str, alternative: str) -> DataError:
    text = tally.values.cast(pl.String)
    wordy = ~_is_number(text)
    words, text, known = text.filter(wordy), text.drop_nulls(), tally.rows(text.is_not_null())
    if len(words):
        return DataError(
            f"Column {name!r} is text, not numbers: {tally.rows(wordy):,} of its {known:,} values are words such as "
            f"{_listed(words)}. Correct them or read them as missing, then cast the column to Float64.{alternative}"
        )
    return DataError(
        f"Column {name!r} holds numbers as text, such as {_listed(text)}. Cast it to Float64.{alternative}"
    )


def _listed(text: pl.Series) -> str:
    return ", ".join(repr(value[:40]) for value in text.unique().sort().head(5))
