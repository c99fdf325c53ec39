"""Arrow columns as Polars series, where Polars alone would lose something: categories, an index, a time zone."""

import datetime
import functools
import json
import re
from collections.abc import Iterable
from typing import Any

import polars as pl
import pyarrow as pa

from jmh_polars.errors import DataError
from jmh_polars.files.categories import as_enum, common_order, spell

INTERVAL_NAMES = (b"pandas.interval", b"pandas_interval")  # its own, and one of the same length that pandas ignores
_OFFSET = re.compile(r"([+-])(\d\d):?(\d\d)")


def pandas_notes(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    """What pandas recorded about each column, if it wrote the table."""
    return {note.get("field_name") or note["name"]: note for note in _of_pandas(schema).get("columns", [])}


def counted_index(schema: pa.Schema) -> dict[str, range]:
    """Of a named index in equal steps, such as the ids 1 to n, pandas stores the ends and no column."""
    return {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in _of_pandas(schema).get("index_columns", [])
        if isinstance(index, dict) and index.get("name") is not None and str(index["name"]) not in schema.names
    }


def lost_index(name: str) -> str:
    return (
        f"the column {name!r} was the index of a pandas table, which stored only its ends, and rows have since been "
        "added, removed or divided. Write the table again after reset_index()."
    )


def _of_pandas(schema: pa.Schema) -> dict[str, Any]:
    return json.loads((schema.metadata or {}).get(b"pandas", b"{}"))


def is_category(field: pa.Field, note: dict[str, Any], quantity: bool) -> bool:
    """Whether the column has an order of levels to keep. Numbers in a dictionary may only have been compressed."""
    if not pa.types.is_dictionary(field.type) or any(key.startswith(b"_PL_ENUM") for key in field.metadata or ()):
        return False
    values = field.type.value_type
    if is_number(values):
        return not quantity and (field.type.ordered or note.get("pandas_type") == "categorical")
    return _closed_side(field) is not None or (field.type.ordered and is_text(values))


def is_number(dtype: pa.DataType) -> bool:
    return bool(pa.types.is_integer(dtype) or pa.types.is_floating(dtype))


def is_text(dtype: pa.DataType) -> bool:
    return dtype in (pa.string(), pa.large_string(), pa.string_view())


def levels_of(chunks: Iterable[pa.Array], field: pa.Field) -> list[str]:
    """The levels of a category. Parquet keeps no dictionary of numbers, so these rise."""
    orders = []
    for chunk in chunks:
        values = chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk.unique().sort()
        orders.append([label for label in _labels(values, field) if label is not None])
    if (levels := common_order(orders)) is None:
        raise DataError(
            f"the column {field.name!r} is ordered, but its pieces order the levels differently. "
            "Give it one list of levels."
        )
    return levels


def to_series(column: pa.ChunkedArray, field: pa.Field, levels: list[str] | None = None) -> pl.Series:
    """`levels` are those of a category."""
    if levels is not None:
        coded = (chunk if pa.types.is_dictionary(chunk.type) else chunk.dictionary_encode() for chunk in column.chunks)
        pieces = [as_enum(_labels(c.dictionary, field), pl.Series(c.indices.cast(pa.int64())), levels) for c in coded]
        return pl.concat([pl.Series(dtype=pl.Enum(levels)), *pieces])
    dtype = column.type
    if pa.types.is_timestamp(dtype) and not suits_polars(dtype) and (offset := _OFFSET.fullmatch(dtype.tz)):
        shift = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3]))  # to the clock time, as in text files
        return pl.Series(column.cast(pa.timestamp(dtype.unit))) + (shift if offset[1] == "+" else -shift)
    if pa.types.is_decimal256(dtype):
        return pl.Series(column.cast(pa.string())).cast(pl.Float64)
    if not suits_polars(dtype):
        raise DataError(f"the column {field.name!r} has the type {dtype}, which Polars lacks. Convert or leave it out.")
    alone = pa.Table.from_arrays([column], schema=pa.schema([pa.field("x", dtype, metadata=field.metadata)]))
    return pl.DataFrame(alone).to_series()


def suits_polars(dtype: pa.DataType) -> bool:
    """Polars panics at a file that has a type it lacks, even in a column that is not asked for."""
    if isinstance(dtype, pa.BaseExtensionType):
        return suits_polars(dtype.storage_type)
    if pa.types.is_timestamp(dtype):
        return dtype.tz is None or _is_known_zone(dtype.tz)
    if pa.types.is_dictionary(dtype):
        return suits_polars(dtype.value_type)
    kinds = pa.types
    lacking = (kinds.is_decimal256, kinds.is_union, kinds.is_run_end_encoded, kinds.is_interval, kinds.is_list_view)
    if any(test(dtype) for test in (*lacking, kinds.is_large_list_view)):
        return False
    return all(suits_polars(dtype.field(j).type) for j in range(dtype.num_fields))


@functools.cache
def _is_known_zone(zone: str) -> bool:
    try:
        pl.Series(dtype=pl.Datetime("us")).dt.replace_time_zone(zone)
    except pl.exceptions.PolarsError:
        return False
    return True


def _closed_side(field: pa.Field) -> str | None:
    """Of the intervals that `pd.cut` makes. Their type is known to Arrow only once pandas has registered it."""
    values, notes = field.type.value_type, field.metadata or {}
    if getattr(values, "extension_name", None) == "pandas.interval":
        return str(values.closed)
    if notes.get(b"ARROW:extension:name") in INTERVAL_NAMES:
        return str(json.loads(notes[b"ARROW:extension:metadata"])["closed"])
    return None


def _labels(values: pa.Array, field: pa.Field) -> list[str | None]:
    if (closed := _closed_side(field)) is not None:
        left, right = "[" if closed in ("left", "both") else "(", "]" if closed in ("right", "both") else ")"
        return [f"{left}{v['left']}, {v['right']}{right}" for v in getattr(values, "storage", values).to_pylist()]
    if pa.types.is_float32(values.type):
        values = values.cast(pa.string()).cast(pa.float64())
    return [None if value is None else spell(value) for value in values.to_pylist()]
