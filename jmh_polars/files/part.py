"""Parquet or Arrow files of one schema as a lazy frame: by Polars where it is faithful, or else by PyArrow."""

import base64
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from polars.io.plugins import register_io_source

from jmh_polars.errors import DataError
from jmh_polars.files import arrow
from jmh_polars.files.paths import Found

FILE = "\0file"  # the column that says which file a row is from
_BATCH = 1 << 18  # rows


class Part:
    """What the file's footer says. `names` are its columns, and last any index that pandas stored without one."""

    def __init__(self, found: Found) -> None:
        self.found = found
        self.int96: set[str] = set()
        self._undictionaried: set[str] = set()
        self._rows: int | None = None
        with open(found.file, "rb") as stream:
            self._is_stream = stream.read(1) == b"\xff"  # Arrow's streaming format has no index to scan by
        try:
            self.schema = self._parquet_schema() if found.kind == "Parquet" else self._arrow_schema()
            self.names = self.schema.names
        except pa.ArrowNotImplementedError:  # a type that only Polars has, such as Int128
            self.schema = pa.schema([])
            self.names = self._scan([found], None).collect_schema().names()
        self.notes, self.index = arrow.pandas_notes(self.schema), arrow.counted_index(self.schema)
        self.names = [*self.names, *self.index]

    def _parquet_schema(self) -> pa.Schema:
        """With the dictionaries that the writer declared. PyArrow restores only those of text that it wrote itself."""
        with pq.ParquetFile(self.found.file) as file:
            schema, footer = file.schema_arrow, file.metadata
        self._rows = footer.num_rows
        leaves = [footer.schema.column(j) for j in range(footer.num_columns)]
        self.int96 = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
        if stored := (footer.metadata or {}).get(b"ARROW:schema"):
            declared = {field.name: field.type for field in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))}
        else:
            declared = {
                name: pa.dictionary(pa.int32(), schema.field(name).type, bool((note["metadata"] or {}).get("ordered")))
                for name, note in arrow.pandas_notes(schema).items()
                if note.get("pandas_type") == "categorical" and name in schema.names
            }
        coded = {name: dtype for name, dtype in declared.items() if pa.types.is_dictionary(dtype)}
        groups = [footer.row_group(g) for g in range(footer.num_row_groups if coded else 0)]
        self._undictionaried = {
            leaf.path
            for j, leaf in enumerate(leaves)
            if leaf.path in coded and any(g.num_rows and not g.column(j).has_dictionary_page for g in groups)
        }
        return pa.schema([field.with_type(coded.get(field.name, field.type)) for field in schema], schema.metadata)

    def _arrow_schema(self) -> pa.Schema:
        with _opened_arrow(self.found.file) as reader:
            if self._is_stream:  # only so does it show whether the file is whole
                self._rows = sum(batch.num_rows for batch in reader)
            return reader.schema

    def has_index(self, name: str) -> bool:
        """Whether the index still has a value for each row."""
        if self._rows is None:
            self._rows = sum(batch.num_rows for batch in _batches(self.found, self.schema.names[:1], []))
        return len(self.index[name]) == self._rows

    def is_plain(self, names: Collection[str], quantities: Collection[str]) -> bool:
        """Whether Polars reads these columns as they were written."""
        fields = [field for field in self.schema if field.name in names]
        return not self.schema.names or not (
            self._is_stream
            or len(set(self.names)) < len(self.names)
            or not all(arrow.suits_polars(field.type) for field in self.schema)
            or any(name in self.int96 or name in self.index for name in names)
            or any(self._is_category(field, quantities) for field in fields)
        )

    def _is_category(self, field: pa.Field, quantities: Collection[str]) -> bool:
        return arrow.is_category(field, self.notes.get(field.name, {}), field.name in quantities)

    def scan(self, names: Mapping[str, str], quantities: Collection[str], alike: list["Part"]) -> pl.LazyFrame:
        """The file's columns `names` under their new names, and FILE. `alike` are further parts of this schema."""
        parts = [self, *alike]
        if all(part.is_plain(names, quantities) for part in parts):
            frame = self._scan([part.found for part in parts], FILE)
            return frame.select(*(pl.nth(self.names.index(old)).alias(new) for old, new in names.items()), FILE)
        for name in names:
            if self.names.count(name) > 1:
                raise DataError(f"two columns are called {name!r}. Rename or remove one.")
            if name in self.index and not all(part.has_index(name) for part in parts):
                raise DataError(arrow.lost_index(name))
        fields = {name: self.schema.field(name) for name in names if name not in self.index}
        fields |= {name: fields[name].with_type(pa.timestamp("us")) for name in self.int96 & set(fields)}
        levels = {
            name: arrow.levels_of((chunk for part in parts for chunk in part._chunks(field)), field)
            for name, field in fields.items()
            if self._is_category(field, quantities)
        }
        files = [(part.found, part.index) for part in parts]
        reader = _Reader(files, dict(names), fields, levels, self.schema.names[:1])
        return register_io_source(reader, schema=reader.schema())

    def _chunks(self, field: pa.Field) -> Iterator[pa.Array]:
        text = [field.name] if arrow.is_text(field.type.value_type) else []
        if text and field.name in self._undictionaried:
            raise DataError(
                f"the column {field.name!r} is ordered, but was written without the dictionary that holds its order. "
                "Write it again with dictionaries, or as plain text."
            )
        return (batch.column(0) for batch in _batches(self.found, [field.name], text))

    def _scan(self, files: list[Found], origin: str | None) -> pl.LazyFrame:
        paths = [found.file.as_posix() for found in files]
        if self._is_stream:
            frames = (pl.read_ipc_stream(found.file.read_bytes()) for found in files)
            marks = ({origin: pl.lit(path)} if origin else {} for path in paths)
            return pl.concat(frame.with_columns(**mark) for frame, mark in zip(frames, marks, strict=True)).lazy()
        scan = pl.scan_parquet if self.found.kind == "Parquet" else pl.scan_ipc
        return scan(paths, glob=False, hive_partitioning=False, include_file_paths=origin)


@dataclass(frozen=True)
class _Reader:
    """A source for Polars that can travel to a worker, and holds one batch of a file at a time."""

    files: list[tuple[Found, dict[str, range]]]  # each with its index from pandas
    names: dict[str, str]
    fields: dict[str, pa.Field]
    levels: dict[str, list[str]]
    first: list[str]  # read to count the rows when no other column is

    def schema(self) -> dict[str, pl.DataType]:
        empty = {name: self._series(name, pa.chunked_array([], field.type)) for name, field in self.fields.items()}
        dtypes = {new: empty[old].dtype if old in empty else pl.Int64() for old, new in self.names.items()}
        return dtypes | {FILE: pl.String()}

    def __call__(
        self, columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None, batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        for frame in self._frames(columns or [*self.names.values(), FILE]):
            if n_rows is not None:
                frame, n_rows = frame.head(n_rows), max(n_rows - frame.height, 0)
            yield frame if predicate is None else frame.filter(predicate)
            if n_rows == 0:
                return

    def _frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        stored = [name for name in self.fields if self.names[name] in columns]
        coded = [name for name in stored if pa.types.is_dictionary(self.fields[name].type)]
        text = [name for name in coded if arrow.is_text(self.fields[name].type.value_type)]
        for found, index in self.files:
            start = 0
            for batch in _batches(found, stored or self.first, text):
                rows, start = slice(start, start + batch.num_rows), start + batch.num_rows
                series = {self.names[name]: self._series(name, pa.chunked_array([batch[name]])) for name in stored}
                series |= {new: pl.Series(index[old][rows]) for old, new in self.names.items() if old in index}
                series[FILE] = pl.repeat(found.file.as_posix(), batch.num_rows, eager=True)
                yield pl.DataFrame({name: series[name] for name in columns})

    def _series(self, name: str, column: pa.ChunkedArray) -> pl.Series:
        return arrow.to_series(column, self.fields[name], self.levels.get(name))


def _batches(found: Found, names: list[str], dictionaries: list[str]) -> Iterator[pa.RecordBatch]:
    if found.kind == "Parquet":  # in nanoseconds, INT96 would end with the year 2262
        with pq.ParquetFile(found.file, read_dictionary=dictionaries, coerce_int96_timestamp_unit="us") as file:
            for group in range(file.num_row_groups):  # each has a dictionary of its own
                yield from file.iter_batches(_BATCH, [group], names)
        return
    with _opened_arrow(found.file) as reader:
        indexed = hasattr(reader, "get_batch")
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if indexed else reader:
            yield batch.select([batch.schema.names.index(name) for name in names])


@contextmanager
def _opened_arrow(path: Path) -> Iterator[Any]:
    with pa.OSFile(str(path)) as file:
        opener = pa.ipc.open_stream if file.read(1) == b"\xff" else pa.ipc.open_file
        file.seek(0)
        try:
            reader = opener(file)
        except TypeError:  # once imported, pandas fails to restore the type of pd.cut, so that type is renamed
            reader = opener(pa.py_buffer(path.read_bytes().replace(*arrow.INTERVAL_NAMES)))
        yield reader
