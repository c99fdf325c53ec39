"""Divide the tables by ranges of ids, so that all of a subject's rows meet, in whichever files they lie."""

import itertools
from dataclasses import dataclass
from typing import Any

import polars as pl

from jmh_polars.cohort.checking.bare_cohort import Tables
from jmh_polars.cohort.checking.numeric_tables import homes
from jmh_polars.cohort.checking.opening import open_tables
from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.cohort.ids import distinct_ids
from jmh_polars.distributed.client import Parcel, Tasks
from jmh_polars.files.frames import InputTable, TableLike, reading

_SAMPLE = 100_000  # ids from which the ranges are chosen


@dataclass(frozen=True)
class _Source:
    title: str
    frame: pl.DataFrame | pl.LazyFrame
    key: pl.Expr  # equal for the rows of one subject, in both tables


class Division:
    """A lazy table is filtered where it is read, on a worker. One in memory is cut here, and its pieces sent."""

    def __init__(self, selection: Selection, visits: TableLike, subjects: TableLike | None) -> None:
        opened = open_tables(selection, visits, subjects)
        homes(selection, *opened)  # a missing column is refused before any task runs
        tables, id_name = [table for table in opened if table], selection.spec.id
        dtypes = [table.frame.collect_schema()[id_name] for table in tables]
        for dtype in dtypes:
            distinct_ids(pl.Series(dtype=dtype))  # and so is a dtype that cannot be an id
        self._plain = all(dtype.is_integer() for dtype in dtypes) or all(dtype == pl.String for dtype in dtypes)
        names = [id_name, *(key.name for key in selection.keys)]
        self._sources = [
            _Source(table.title, _columns(table, names), self._key(dtype))
            for table, dtype in zip(tables, dtypes, strict=True)
        ]

    def _key(self, dtype: pl.DataType) -> pl.Expr:
        """From the first column. Plain ids let a scan skip row groups; others must meet their spellings, as 7 "07"."""
        if self._plain:
            return pl.first()
        text = (pl.first().bin.encode("hex") if dtype == pl.Binary else pl.first()).cast(pl.String)
        number = text.str.strip_chars().cast(pl.Float64, strict=False)
        return pl.coalesce(pl.when(number == 0).then(0.0).otherwise(number).cast(pl.String), text)

    def ranges(self, tasks: Tasks) -> list[Tables]:
        """A pair of tables for each worker, of about equally many subjects. Rows without an id go to the first."""
        source, count = self._sources[-1], len(tasks.workers)
        if isinstance(source.frame, pl.DataFrame) or count == 1:
            cuts = _cuts(source, count)
        else:
            (cuts,) = tasks.results([tasks.submit(_survey, Parcel(source), count)])
        return [
            self._pair([_within(source.key, low, high) for source in self._sources])
            for low, high in itertools.pairwise([None, *cuts, None])
        ]

    def of_subjects(self, ids: list[pl.Series]) -> Tables:
        keys = [key for some in ids for key in some.to_frame().select(self._key(some.dtype)).to_series()]
        return self._pair([pl.any_horizontal(source.key == key for key in keys) for source in self._sources])

    def _pair(self, filters: list[pl.Expr]) -> Tables:
        frames = [source.frame.filter(keep) for source, keep in zip(self._sources, filters, strict=True)]
        return frames[0], frames[1] if len(frames) > 1 else None


def _columns(table: InputTable, names: list[str]) -> pl.DataFrame | pl.LazyFrame:
    return table.frame.select(pl.nth(table.names.index(name)) for name in dict.fromkeys(names) if name in table)


def _within(key: pl.Expr, low: Any, high: Any) -> pl.Expr:
    if low is None:
        return pl.lit(True) if high is None else (key < high) | key.is_null()
    return key >= low if high is None else (key >= low) & (key < high)


def _survey(source: Parcel, count: int) -> list[Any]:
    return _cuts(source.open(), count)


def _cuts(source: _Source, count: int) -> list[Any]:
    if count == 1:
        return []
    keys = source.frame.lazy().select(source.key)
    with reading(source.title):
        stride = max(keys.select(pl.len()).collect(engine="streaming").item() // _SAMPLE, 1)
        sample = keys.gather_every(stride).collect(engine="streaming").to_series().drop_nulls().sort()
    return [sample[len(sample) * j // count] for j in range(1, count)] if len(sample) else []
