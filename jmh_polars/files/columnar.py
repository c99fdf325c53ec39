"""Parquet and Arrow files, which carry their own types and can stay on disk."""

from pathlib import Path

import polars as pl

from jmh_polars.files.table_file import TableFile
from jmh_polars.files.text.column_types import retype

_SIGNATURES = {b"PAR1\x15": "Parquet", b"ARROW1\x00": "Arrow", b"\xff\xff\xff\xff": "Arrow"}
_SUFFIXES = {".parquet": "Parquet", ".pq": "Parquet", ".arrow": "Arrow", ".feather": "Arrow", ".ipc": "Arrow"}


def columnar_format(file: Path) -> str | None:
    """The format's name or None. The suffix counts too, so that a damaged part of a folder is never passed over."""
    start = _start(file)
    by_content = (name for signature, name in _SIGNATURES.items() if start.startswith(signature))
    return next(by_content, _SUFFIXES.get(file.suffix.lower()))


def scan_columnar(files: list[Path], source: TableFile) -> pl.LazyFrame:
    kind = str(columnar_format(files[0]))
    try:
        if len(files) > 1:
            _check_parts(files, kind, source)
        frame = _scan(files, kind, partitioned=source.path.is_dir())
        names = frame.collect_schema().names()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise source.unreadable(kind, error) from error
    frame = frame.select(pl.nth(positions[0]).alias(name) for name, positions in source.locate(names).items())
    as_numbers = [
        name for name, dtype in frame.collect_schema().items() if name in source.numbers and dtype == pl.String
    ]
    return retype(frame, as_numbers, source)


def _start(file: Path) -> bytes:
    with open(file, "rb") as stream:
        return stream.read(8)


def _scan(files: list[Path], kind: str, partitioned: bool = False) -> pl.LazyFrame:
    if kind == "Parquet":
        return pl.scan_parquet(files, glob=False, hive_partitioning=partitioned)
    if _start(files[0]).startswith(b"\xff"):  # Arrow's streaming format has no index to scan by
        return pl.concat(pl.read_ipc_stream(file.read_bytes()) for file in files).lazy()
    return pl.scan_ipc(files, glob=False, hive_partitioning=partitioned)


def _check_parts(files: list[Path], kind: str, source: TableFile) -> None:
    """Polars would find unlike parts only when collecting, far from the file's name."""
    first = set(_scan(files[:1], kind).collect_schema().items())
    for file in files[1:]:
        if unlike := first ^ set(_scan([file], kind).collect_schema().items()):
            raise source.error(
                f"{files[0].name} and {file.name} differ in the column {min(name for name, _ in unlike)!r}. "
                "Files that are read as one table need the same columns and types."
            )
