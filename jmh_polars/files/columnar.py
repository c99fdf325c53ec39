"""Parquet and Arrow files, which carry their own types and can stay on disk, as one table."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl
import pyarrow as pa

from jmh_polars.errors import DataError
from jmh_polars.files import arrow
from jmh_polars.files.categories import common_order, spell
from jmh_polars.files.part import FILE, Part
from jmh_polars.files.paths import Found, typed_labels
from jmh_polars.files.table_file import TableFile
from jmh_polars.files.text.column_types import retype

_Partition = tuple[dict[Part, int], pl.Series]  # each part's place among the values
_LABELS = (pl.String, pl.Categorical, pl.Enum)
_SAME = "Files that are read as one table need the same columns and types."


def scan_columnar(files: list[Found], source: TableFile) -> pl.LazyFrame:
    parts = []
    for found in files:
        with _naming(found if len(files) > 1 else None, str(found.kind), source):
            parts.append(Part(found))
    if not (parts := [part for part in parts if part.names]):
        raise source.error("it has no columns. Write it again.")
    names = _choose(parts, source)
    quantities = {old for old, new in names.items() if new in (*source.numbers, *source.quantities)}
    labels = {old: _partition(parts, old, new in source.text, old in quantities, source) for old, new in names.items()}
    frames = {}
    for run in _runs(parts):
        first = run[0]
        with _naming(first.found if len(run) == 1 and len(files) > 1 else None, str(first.found.kind), source):
            stored = {old: new for old, new in names.items() if old in first.names}
            frame = first.scan(stored, quantities, run[1:]).with_columns(
                _by_file(run, *labels[old]).alias(new) for old, new in names.items() if old not in stored
            )
            order = frame.collect_schema().names()
            frames[first.found.name] = frame.select(pl.nth(order.index(name)) for name in names.values())
    return _with_options(_stack(frames, source), source)


def scan_remote(source: TableFile) -> pl.LazyFrame:
    """Parquet at an address such as s3://, which only Polars can list and open."""
    try:
        frame = pl.scan_parquet(source.path)
        names = frame.collect_schema().names()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise source.unreadable("Parquet", error) from error
    return _with_options(frame.select(pl.nth(at[0]).alias(name) for name, at in source.locate(names).items()), source)


def _with_options(frame: pl.LazyFrame, source: TableFile) -> pl.LazyFrame:
    schema = frame.collect_schema()
    as_numbers = [name for name, dtype in schema.items() if name in source.numbers and dtype in _LABELS]
    return retype(frame, as_numbers, source)


@contextmanager
def _naming(found: Found | None, kind: str, source: TableFile) -> Iterator[None]:
    """Errors say which of several files is at fault."""
    where = source.within(found.name) if found else source
    try:
        yield
    except DataError as error:
        raise where.error(str(error)) from None
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, pa.ArrowException, OSError) as error:
        raise where.unreadable(kind, error) from error


def _choose(parts: list[Part], source: TableFile) -> dict[str, str]:
    """The files' name for each column to read, and ours. Parts may differ in any other."""
    known = list(dict.fromkeys(name for part in parts for name in (*part.names, *part.found.labels)))
    if source.columns is None:
        for name in dict.fromkeys(name for part in parts for name in part.index if not part.has_index(name)):
            source.notice(arrow.lost_index(name))
            known.remove(name)
    names = {}
    for new, positions in source.locate(known).items():
        if len(positions) > 1:
            raise source.error(f"two columns are called {new!r}, but for their spacing. Rename or remove one.")
        names[known[positions[0]]] = new
    for name in names:
        has = {name in part.names or name in part.found.labels: part.found.name for part in reversed(parts)}
        if False in has:
            raise source.error(f"{has[True]} and {has[False]} differ in the column {name!r}: one lacks it. {_SAME}")
    return names


def _partition(parts: list[Part], name: str, as_text: bool, quantity: bool, source: TableFile) -> _Partition:
    """A column's value for each part that has it only in the name of a folder."""
    named = [part for part in parts if name not in part.names]
    labels = [part.found.labels[name] for part in named]
    note = named[0].notes.get(name, {}) if named else {}
    kind = note.get("pandas_type")
    values = pl.Series(labels, dtype=pl.String) if as_text or kind == "unicode" else typed_labels(labels)
    if kind == "categorical" and values.dtype.is_numeric() and not quantity:
        levels = pl.Enum([spell(level) for level in values.drop_nulls().unique().sort()])
        values = pl.Series([None if value is None else spell(value) for value in values], dtype=levels)
    elif kind == "categorical" and values.dtype == pl.String and not as_text and note["metadata"].get("ordered"):
        source.notice(
            f"the column {name!r} was ordered, but the names of folders keep no order, so its labels are sorted. "
            "For another reference level, cast it to an Enum."
        )
    return {part: j for j, part in enumerate(named)}, values


def _by_file(run: list[Part], places: dict[Part, int], values: pl.Series) -> pl.Expr:
    files, own = [part.found.file.as_posix() for part in run], values.gather([places[part] for part in run])
    return pl.col(FILE).replace_strict(files, own, return_dtype=values.dtype)


def _runs(parts: list[Part]) -> list[list[Part]]:
    """Neighbours that one scan can read. A union of a thousand scans would take Polars seconds."""

    def key(part: Part) -> object:
        kinds = {name: note.get("pandas_type") for name, note in part.notes.items()}
        fields = [(field, field.metadata) for field in part.schema]
        return (fields, part.names, part.int96, kinds) if fields else part

    return [list(run) for _, run in itertools.groupby(parts, key)]


def _stack(frames: dict[str, pl.LazyFrame], source: TableFile) -> pl.LazyFrame:
    schemas = {file: frame.collect_schema() for file, frame in frames.items()}
    dtypes = {
        name: _common_type(name, {schema[name]: file for file, schema in reversed(schemas.items())}, source)
        for name in next(iter(schemas.values()))
    }
    alike = [
        frame.select(_cast(pl.nth(j), schemas[file][name], dtype) for j, (name, dtype) in enumerate(dtypes.items()))
        for file, frame in frames.items()
    ]
    return pl.concat(alike) if len(alike) > 1 else alike[0]


def _cast(column: pl.Expr, have: pl.DataType, want: pl.DataType) -> pl.Expr:
    if have == want:
        return column
    return (column.cast(pl.String) if have in (*_LABELS, pl.Float32) else column).cast(want)


def _common_type(name: str, files: dict[pl.DataType, str], source: TableFile) -> pl.DataType:
    """The type that holds every part's values: pandas writes whole numbers as floats in a part that has a gap."""
    dtypes = sorted((dtype for dtype in files if dtype != pl.Null), key=files.__getitem__) or [pl.Null()]
    remedy = _SAME
    if len(dtypes) == 1:
        return dtypes[0]
    if all(dtype == pl.Enum for dtype in dtypes):
        levels = common_order(dtype.categories.to_list() for dtype in dtypes if isinstance(dtype, pl.Enum))
        if levels is not None:
            return pl.Enum(levels)
        remedy = "Give its levels one order."
    elif all(dtype in (pl.String, pl.Categorical) for dtype in dtypes):
        return pl.String()
    elif all(dtype.is_integer() for dtype in dtypes):
        return pl.Int128() if pl.UInt64 in dtypes or pl.Int128 in dtypes else pl.Int64()
    elif all(dtype.is_numeric() for dtype in dtypes):
        return pl.Float64()
    elif all(dtype == pl.Datetime for dtype in dtypes):
        zones = {dtype.time_zone for dtype in dtypes if isinstance(dtype, pl.Datetime)}
        if len(zones) == 1:
            return pl.Datetime("us", zones.pop())
    first = dtypes[0]
    other = next((dtype for dtype in dtypes if dtype.is_numeric() != first.is_numeric()), dtypes[1])
    raise source.error(
        f"{files[first]} and {files[other]} differ in the column {name!r}: {first} and {other}. {remedy}"
    )
