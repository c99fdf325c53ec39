"""The cause column as codes: 0 for censored and k for the k-th cause."""

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort.checking.columns import Tally, as_text, codes, is_blank, is_text
from jmh_polars.cohort.notes import counted
from jmh_polars.errors import DataError

MAX_CAUSES = 100
_BLANK = "A blank cause counts as unknown, so give the censored subjects a code of their own."
_NO_EVENT = ("censored", "alive", "none", "no event", "no")  # only to make an error's example fit the data


def cause_label(value: object) -> str:
    """A cause as the tables of results spell it: 2, 2.0 and "2" are "2", and True is "1"."""
    if isinstance(value, bool | np.bool_) or (isinstance(value, float | np.floating) and float(value).is_integer()):
        return str(int(value))
    return str(value)


def find_causes(tally: Tally, name: str, censored: str | int | None) -> tuple[str, ...]:
    """The causes' labels: those that an Enum declares, in its order, or else those that occur, sorted."""
    series = tally.values
    if isinstance(series.dtype, pl.Enum):
        labels = series.dtype.categories.to_list()
    else:
        labels = sorted(labels_in(series.unique(), name).drop_nulls().to_list())
    labels = [label for label in labels if label.strip()]
    if not labels and len(series):
        raise DataError(f"Column {name!r} is empty in every row, but must hold the causes. {_BLANK}")
    numbered = all(label.removeprefix("-").isdecimal() for label in labels)
    if len(labels) > MAX_CAUSES or not (numbered or is_text(series)):
        raise DataError(
            f"Column {name!r} must hold causes (whole numbers, Booleans or labels, at most {MAX_CAUSES} kinds), but "
            f"has {len(labels):,} values such as {', '.join(labels[:5])}. The order is Surv(exit, cause)."
        )
    blanks = f" {_BLANK}" if series.has_nulls() or (series.dtype == pl.String and "" in series) else ""
    if censored is None and not numbered:
        likely = next((label for label in labels if label.casefold() in _NO_EVENT), "alive")
        raise DataError(
            f'Column {name!r} holds the labels {labels[:10]}. Say which means no event, as in censored="{likely}".'
            + blanks
        )
    if labels and censored is not None and _censoring(censored) not in [*labels, "0" if numbered else None]:
        raise DataError(
            f"censored={censored!r} does not occur in column {name!r}. Choose from {labels[:10]}, or if nobody is "
            f"censored, cast the column to an Enum that lists it.{blanks}"
        )
    causes = [label for label in labels if label != _censoring(censored)]
    for label in causes:
        if label.strip().casefold() == _censoring(censored).strip().casefold():
            raise DataError(f"Column {name!r} holds {label!r} beside censored={censored!r}. Spell them alike.")
    if numbered and (negative := [label for label in causes if label.startswith("-")]):
        count = tally.rows(labels_in(series, name).is_in(negative))
        raise DataError(
            f"Column {name!r} is negative ({', '.join(negative[:5])}) in {counted(count, 'row')}. "
            "Causes are 1, 2, ... and 0 is censored. Recode these rows, or make them null if the cause is unknown."
        )
    return tuple(sorted(causes, key=int) if numbered and series.dtype != pl.Enum else causes)


def cause_codes(series: pl.Series, name: str, censored: str | int | None, causes: tuple[str, ...]) -> Floats:
    """NaN where the cause is missing."""
    labels = (_censoring(censored), *causes)
    if series.dtype.is_integer() and labels == tuple(map(str, range(len(labels)))):
        values = series.cast(pl.Float64).to_numpy()
        if not ((values < 0) | (values > len(causes))).any():
            return values
    return codes(labels_in(series, name), name, labels)


def _censoring(censored: str | int | None) -> str:
    return "0" if censored is None else cause_label(censored)


def labels_in(series: pl.Series, name: str) -> pl.Series:
    if is_blank(series):
        return series.cast(pl.String)
    return as_text(series.cast(pl.Int8) if series.dtype == pl.Boolean else series, name)
