"""One Parquet or Arrow file as a lazy frame. Polars scans it where it does so faithfully, and otherwise PyArrow."""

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

_BATCH = 1 << 18  # rows


class Part:
    """What the file's footer says. `names` are its columns, and last any index that pandas stored without one."""

    def __init__(self, found: Found) -> None:
        self.found = found
        self._int96: set[str] = set()
        self._undictionaried: set[str] = set()
        self._rows: int | None = None
        with open(found.file, "rb") as stream:
            self._is_stream = stream.read(1) == b"\xff"  # Arrow's streaming format has no index to scan by
        try:
            self.schema = self._parquet_schema() if found.kind == "Parquet" else self._arrow_schema()
            self.names = self.schema.names
        except pa.ArrowNotImplementedError:  # a type that only Polars has, such as Int128
            self.schema = pa.schema([])
            self.names = self._scan([found.file]).collect_schema().names()
        self.notes, self.index = arrow.pandas_notes(self.schema), arrow.counted_index(self.schema)
        self.names = [*self.names, *self.index]

    def _parquet_schema(self) -> pa.Schema:
        """With the dictionaries that the writer declared. PyArrow restores only those of text that it wrote itself."""
        with pq.ParquetFile(self.found.file) as file:
            schema, footer = file.schema_arrow, file.metadata
        self._rows = footer.num_rows
        leaves = [footer.schema.column(j) for j in range(footer.num_columns)]
        self._int96 = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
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
            or any(name in self._int96 or name in self.index for name in names)
            or any(self._is_category(field, quantities) for field in fields)
        )

    def _is_category(self, field: pa.Field, quantities: Collection[str]) -> bool:
        return arrow.is_category(field, self.notes.get(field.name, {}), field.name in quantities)

    def scan(self, names: Mapping[str, str], quantities: Collection[str], alike: list["Part"]) -> pl.LazyFrame:
        """The file's columns `names`, under their new names. `alike` are plain parts of this schema that follow."""
        if self.is_plain(names, quantities):
            frame = self._scan([part.found.file for part in (self, *alike)])
            return frame.select(pl.nth(self.names.index(old)).alias(new) for old, new in names.items())
        for name in names:
            if self.names.count(name) > 1:
                raise DataError(f"two columns are called {name!r}. Rename or remove one.")
            if name in self.index and not self.has_index(name):
                raise DataError(arrow.lost_index(name))
        fields = {name: self.schema.field(name) for name in names if name not in self.index}
        fields |= {name: fields[name].with_type(pa.timestamp("us")) for name in self._int96 & set(fields)}
        levels = {name: self._levels(field) for name, field in fields.items() if self._is_category(field, quantities)}
        reader = _Reader(self.found, dict(names), fields, levels, self.index, self.schema.names[:1])
        return register_io_source(reader, schema=reader.schema())

    def _levels(self, field: pa.Field) -> list[str]:
        text = [field.name] if arrow.is_text(field.type.value_type) else []
        if text and field.name in self._undictionaried:
            raise DataError(
                f"the column {field.name!r} is ordered, but was written without the dictionary that holds its order. "
                "Write it again with dictionaries, or as plain text."
            )
        return arrow.levels_of((batch.column(0) for batch in _batches(self.found, [field.name], text)), field)

    def _scan(self, files: list[Path]) -> pl.LazyFrame:
        if self.found.kind == "Parquet":
            return pl.scan_parquet(files, glob=False, hive_partitioning=False)
        if self._is_stream:
            return pl.concat(pl.read_ipc_stream(file.read_bytes()) for file in files).lazy()
        return pl.scan_ipc(files, glob=False, hive_partitioning=False)


@dataclass(frozen=True)
class _Reader:
    """A source for Polars that can travel to a worker, and holds one batch of the file at a time."""

    found: Found
    names: dict[str, str]
    fields: dict[str, pa.Field]
    levels: dict[str, list[str]]
    index: dict[str, range]
    first: list[str]  # read to count the rows when no other column is

    def schema(self) -> pl.Schema:
        empty = {name: pa.chunked_array([], field.type) for name, field in self.fields.items()}
        return self._frame(empty, list(self.names), slice(0, 0)).schema

    def __call__(
        self, columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None, batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        names = [old for old, new in self.names.items() if not columns or new in columns]
        stored = [name for name in names if name in self.fields]
        coded = [name for name in stored if pa.types.is_dictionary(self.fields[name].type)]
        text = [name for name in coded if arrow.is_text(self.fields[name].type.value_type)]
        start = 0
        for batch in _batches(self.found, stored or self.first, text):
            arrays = {name: pa.chunked_array([batch.column(name)]) for name in stored}
            frame = self._frame(arrays, names, slice(start, start + batch.num_rows))
            frame = frame if n_rows is None else frame.head(n_rows - start)
            frame = frame if predicate is None else frame.filter(predicate)
            yield pl.DataFrame([frame[name] for name in columns]) if columns else frame
            start += batch.num_rows
            if n_rows is not None and start >= n_rows:
                return

    def _frame(self, arrays: dict[str, pa.ChunkedArray], names: list[str], rows: slice) -> pl.DataFrame:
        return pl.DataFrame(
            {
                self.names[name]: arrow.to_series(arrays[name], self.fields[name], self.levels.get(name))
                if name in arrays
                else pl.Series(self.index[name][rows], dtype=pl.Int64)
                for name in names
            }
        )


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
