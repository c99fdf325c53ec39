"""The text files that go with genotypes, whose fields are parted by any white space."""

import io
import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import polars as pl

from jmh_polars.errors import DataError


def lines_of(path: Path) -> Iterator[str]:
    """Without blank ones and the ## lines of a .pvar. The file may be compressed, as a .pvar.zst is."""
    import pyarrow as pa

    try:
        with io.TextIOWrapper(io.BufferedReader(pa.input_stream(path)), encoding="utf-8-sig") as file:
            yield from (line for line in file if not (line.isspace() or line.startswith("##")))
    except FileNotFoundError:
        raise DataError(f"There is no file {path}. Check the path.") from None
    except (OSError, UnicodeError) as error:
        raise DataError(f"{path} cannot be read as text ({error}). Copy or make it again.") from None


def words(lines: Iterator[str], count: int | None = None) -> pl.Series:
    """The next lines, each as a list."""
    return pl.Series(list(islice(lines, count)), dtype=pl.String).str.extract_all(r"\S+")


def read_words(path: str | os.PathLike[str]) -> pl.DataFrame:
    """A table with a header, as text."""
    lines = lines_of(Path(path).expanduser())
    names, rows = next(lines, "").split(), words(lines)
    return pl.DataFrame({name: rows.list.get(j, null_on_oob=True) for j, name in enumerate(names)})
