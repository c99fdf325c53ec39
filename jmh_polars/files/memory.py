"""pandas and Arrow tables in memory as Polars frames. Only the columns in use are converted."""

from collections.abc import Collection, Iterable
from typing import Any

import polars as pl
import pyarrow as pa

from jmh_polars.errors import DataError
from jmh_polars.files import arrow
from jmh_polars.files.categories import as_enum, spell

Converted = tuple[pl.DataFrame, list[str]]  # with the names of all the table's columns


def from_pandas(table: Any, title: str, columns: Collection[str] | None, quantities: Collection[str]) -> Converted:
    """A named index counts as a column."""
    found = [(str(name), table.index.get_level_values(name)) for name in table.index.names if name is not None]
    found = [pair for pair in found if pair[0] not in table.columns] + [(str(n), c) for n, c in table.items()]
    names = [name for name, _ in found]
    try:
        converted = {
            name: _of_pandas(name, column, name in quantities) for name, column in _wanted(found, columns).items()
        }
    except DataError as error:
        raise DataError(f"{title}: {error}") from None
    return pl.DataFrame(converted), names


def from_arrow(stream: Any, title: str, columns: Collection[str] | None, quantities: Collection[str]) -> Converted:
    try:
        reader = pa.RecordBatchReader.from_stream(stream)
        schema = reader.schema
        positions = _wanted(zip(schema.names, range(len(schema)), strict=True), columns)
        batches = [batch.select(list(positions.values())) for batch in reader]
        if not batches and not hasattr(stream, "__len__"):
            raise DataError(
                "this Arrow stream gave no rows. A stream can be read only once, so keep pa.table(stream) and pass "
                "that. If there really are no rows, pass an empty table."
            )
        notes, index, converted = arrow.pandas_notes(schema), arrow.counted_index(schema), {}
        for name, position in positions.items():
            field = schema.field(position)
            column = pa.chunked_array([batch.column(name) for batch in batches], field.type)
            converted[name] = _of_arrow(column, field, notes.get(name, {}), name in quantities)
        for name, values in _wanted(index.items(), columns).items():
            if len(values) == sum(batch.num_rows for batch in batches):
                converted[name] = pl.Series(values, dtype=pl.Int64)
            elif columns is not None:
                raise DataError(arrow.lost_index(name))
    except DataError as error:
        raise DataError(f"{title}: {error}") from None
    except (pl.exceptions.PolarsError, pa.ArrowException, OSError, TypeError, ValueError) as problem:
        raise DataError(f"The Arrow data given as {title} is not a table that Polars can read: {problem}") from None
    return pl.DataFrame(converted), [*schema.names, *(name for name in index if name in converted)]


def _wanted(found: Iterable[tuple[str, Any]], columns: Collection[str] | None) -> dict[str, Any]:
    wanted: dict[str, Any] = {}
    for name, column in found:
        if name in wanted:
            raise DataError(f"it has two columns called {name!r}. Rename or remove one.")
        if columns is None or name in columns:
            wanted[name] = column
    return wanted


def _of_arrow(column: pa.ChunkedArray, field: pa.Field, note: dict[str, Any], quantity: bool) -> pl.Series:
    levels = arrow.levels_of(column.chunks, field) if arrow.is_category(field, note, quantity) else None
    return arrow.to_series(column, field, levels)


def _of_pandas(name: str, column: Any, quantity: bool) -> pl.Series:
    dtype = column.dtype
    if hasattr(dtype, "fill_value"):  # sparse, as pd.get_dummies may make them
        column = column.astype(dtype.subtype) if not hasattr(column, "sparse") else column.sparse.to_dense()
    elif hasattr(dtype, "categories") and _has_levels(dtype, quantity):
        levels = [spell(level) for level in dtype.categories.to_numpy()]
        codes = pl.Series(column.array.codes, dtype=pl.Int64)
        return as_enum(levels, codes.set(codes < 0, None), levels)
    elif hasattr(dtype, "pyarrow_dtype") or hasattr(dtype, "tz"):
        values = pa.array(column)
        values = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
        return _of_arrow(values, pa.field(name, values.type), {}, quantity)
    try:
        return pl.Series("", pl.from_pandas(column))
    except (TypeError, ValueError):  # Python objects of mixed types: as text, a stray word is named later
        return pl.Series([None if gap else str(v) for v, gap in zip(column, column.isna(), strict=True)])


def _has_levels(dtype: Any, quantity: bool) -> bool:
    """Whether a categorical keeps its order. Text that is not ordered sorts like any text, and dates stay dates."""
    kind = dtype.categories.inferred_type
    if kind in ("integer", "floating", "mixed-integer-float"):
        return not quantity
    if kind in ("boolean", "date", "datetime", "datetime64", "timedelta64"):
        return False
    return bool(dtype.ordered) or kind not in ("string", "empty")
