"""Which files a path stands for, and what the names of their folders say about their rows."""

import datetime
import glob
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import polars as pl

from jmh_polars.files.table_file import TableFile, listing

_SIGNATURES = {b"PAR1\x15": "Parquet", b"ARROW1\x00": "Arrow", b"\xff\xff\xff\xff": "Arrow"}
_SUFFIXES = {".parquet": "Parquet", ".pq": "Parquet", ".arrow": "Arrow", ".feather": "Arrow", ".ipc": "Arrow"}
_NO_LABEL = "__HIVE_DEFAULT_PARTITION__"
_BOOKKEEPING = re.compile(r"\.(crc|md5|sha\d+)$|_\$folder\$$|^(Thumbs\.db|desktop\.ini)$", re.IGNORECASE)
_TABLE = re.compile(r"\.(csv|tsv|orc|avro|xls[xb]?|ods|dta|z?sav|xpt|sas7bdat|parquet|gz|bz2|xz|zip)\b", re.IGNORECASE)
_PART = re.compile(r"part[-._]?\d|\d+_\d+$")  # as Spark, Dask, Arrow and Hive name them


class Found(NamedTuple):
    file: Path  # absolute, since a worker has its own folder
    name: str  # below the folder that was given, for messages
    kind: str | None  # "Parquet", "Arrow" or neither
    labels: dict[str, str | None]  # from folders such as site=007


def find_files(source: TableFile) -> list[Found]:
    """One file of any format, or the Parquet or Arrow parts of one table."""
    path = Path(source.path)
    if path.is_file():
        return [Found(path.absolute(), path.name, _format(path), {})]
    if path.is_dir():
        root, files = path, list(_walk(path, source, {}))
    elif path.exists():
        raise source.error("it is a pipe or a device. Save it as a file.")
    else:
        root, files = _matches(path, source)
    found = [_describe(file, root) for file in sorted(set(files))]
    if len(found) == 1 and not path.is_dir():
        return found
    parts = [each for each in found if each.kind]
    if not parts and path.is_dir():
        raise source.error("the folder holds no Parquet or Arrow file. Give the name of a file.")
    if not found:
        raise source.absent()
    if len({each.kind for each in parts}) != 1:
        raise source.error(
            f"matches {len(found):,} files. Several are read as one only if all are Parquet or all are Arrow."
        )
    _check_others([each for each in found if not each.kind], source)
    return parts


def _format(file: Path) -> str | None:
    """The suffix counts too, so that a damaged part of a folder is never passed over."""
    with open(file, "rb") as stream:
        start = stream.read(8)
    by_content = (name for signature, name in _SIGNATURES.items() if start.startswith(signature))
    return next(by_content, _SUFFIXES.get(file.suffix.lower()))


def _describe(file: Path, root: Path) -> Found:
    below = file.relative_to(root)
    pairs = [folder.split("=", 1) for folder in below.parts[:-1] if "=" in folder[1:]]
    labels = {unquote(key): None if label in (_NO_LABEL, "") else unquote(label) for key, label in pairs}
    return Found(file.absolute(), below.as_posix(), _format(file), labels)


def _is_hidden(name: str) -> bool:
    """Spark, Dask and Arrow keep their own files under names that begin with "_" or ".", but _site=1 is a partition."""
    underscored = name.startswith("_") and "=" not in name and name != _NO_LABEL
    return underscored or name.startswith(".") or bool(_BOOKKEEPING.search(name))


def _walk(folder: Path, source: TableFile, seen: dict[Path, Path]) -> Iterator[Path]:
    """Links are followed, and what cannot be listed or opened is an error: `rglob` would pass over both."""
    if (first := seen.setdefault(folder.resolve(), folder)) != folder:
        raise source.error(f"{first} and {folder} are one folder, whose rows would count twice. Remove the link.")
    _check_versions(folder, source)
    for entry in sorted(folder.iterdir()):
        if not _is_hidden(entry.name):
            yield from _files_of(entry, source, seen)


def _files_of(entry: Path, source: TableFile, seen: dict[Path, Path]) -> Iterator[Path]:
    if entry.is_dir():
        yield from _walk(entry, source, seen)
    elif entry.is_file():
        yield entry
    elif not entry.exists():
        raise source.error(f"{entry} is a link that leads nowhere. Restore what it stood for, or remove it.")


def _matches(pattern: Path, source: TableFile) -> tuple[Path, list[Path]]:
    """The folder in which the pattern begins, and its files. A hidden name counts only if the pattern spells it so."""
    fixed = next((j for j, part in enumerate(pattern.parts) if glob.has_magic(part)), len(pattern.parts))
    root, spelt = Path(*pattern.parts[:fixed]), [part for part in pattern.parts[fixed:] if part[0] in "_."]
    files: list[Path] = []
    for match in map(Path, glob.glob(os.fspath(pattern), recursive=True)):
        hidden = filter(_is_hidden, match.relative_to(root).parts)
        if all(any(Path(name).match(part) for part in spelt) for name in hidden):
            files += _files_of(match, source, {})
    if files:
        _check_versions(root, source)
    return root, files


def _check_versions(folder: Path, source: TableFile) -> None:
    """Such a table keeps the files of its earlier versions, and only its log says which are current."""
    for log in (folder / "_delta_log").glob("*.json"):
        if re.search(rb'"(remove|deletionVector)"\s*:\s*\{', log.read_bytes()):
            raise source.error(
                "this Delta table still holds rows that were deleted or replaced. Open it with pl.scan_delta(...)."
            )


def _check_others(others: list[Found], source: TableFile) -> None:
    """Files beside the parts. Notes are passed over, but nothing that may hold rows of the table."""
    for other in others:
        if _PART.match(other.file.name) or (other.labels and (_TABLE.search(other.file.name) or not other.file.suffix)):
            raise source.error(
                f"{other.name} seems to be a part of the table, but is not Parquet or Arrow like the others. "
                "Write it again in their format, or move it away."
            )
    if tables := [other.name for other in others if _TABLE.search(other.file.name)]:
        source.notice(f"only the Parquet or Arrow files were read, and not {listing(tables, 5)}.")


def typed_labels(labels: list[str | None]) -> pl.Series:
    """A partition's labels as numbers, dates or Booleans if that loses no spelling, as it would of 007 or 1.10."""
    text = pl.Series(labels, dtype=pl.String)
    readers: list[tuple[Callable[[str], Any], Callable[[Any], Any], Any]] = [
        (int, lambda value: [str(value)] if abs(value) < 2**63 else [], pl.Int64),
        (float, lambda value: [str(value), str(value).removesuffix(".0")] if abs(value) < 1e15 else [], pl.Float64),
        (lambda label: label.lower() == "true", lambda value: [str(value), str(value).lower()], pl.Boolean),
        (datetime.date.fromisoformat, lambda value: [str(value)], pl.Date),
        (datetime.datetime.fromisoformat, _spellings_of_time, pl.Datetime("us")),
    ]
    for read, spellings, dtype in readers:
        try:
            values = {label: read(label) for label in labels if label is not None}
        except ValueError:
            continue
        if len(set(values.values())) == len(values) and all(label in spellings(v) for label, v in values.items()):
            return pl.Series([None if label is None else values[label] for label in labels], dtype=dtype)
    return text


def _spellings_of_time(value: datetime.datetime) -> list[str]:
    plain = f"{value:%Y-%m-%d %H:%M:%S.%f}000"
    return [spelt[:length] for spelt in (plain, plain.replace(" ", "T")) for length in (19, 21, 23, 26, 29)]
