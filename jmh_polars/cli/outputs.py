"""Where results go. All of it is checked before any long work starts."""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import click
import polars as pl

from jmh_polars.cli.console import say
from jmh_polars.errors import WriteError
from jmh_polars.files.atomic import check_writable
from jmh_polars.files.write import STANDARD_OUTPUT, check_table_path, write_table
from jmh_polars.output.display import Table
from jmh_polars.output.numbers import interval, number, p_value

Paths = Mapping[str, str | None]  # by flag


def check_outputs(inputs: Iterable[str | None], *, tables: Paths | None = None, files: Paths | None = None) -> None:
    """Refuse an output that cannot be written, or that would replace an input or another output."""
    taken = {_identity(file): f"the input {file}" for path in inputs if path for file in _files_behind(path)}
    for flag, path in {**(files or {}), **(tables or {})}.items():
        if path is None:
            continue
        is_table = flag in (tables or {})
        if path == STANDARD_OUTPUT and not is_table:
            raise click.BadParameter("This cannot be printed. Give the name of a file.", param_hint=flag)
        identity = path if path == STANDARD_OUTPUT else _identity(path)
        if identity in taken:
            raise WriteError(f"{flag} {path} would overwrite {taken[identity]}. Choose another name.")
        taken[identity] = f"the output of {flag}"
        (check_table_path if is_table else check_writable)(path)


def write(table: pl.DataFrame, path: str) -> None:
    write_table(table, path)
    if path != STANDARD_OUTPUT:
        say(f"Wrote {path}")


def ratio_tables(ratios: pl.DataFrame, name: str, level: float) -> tuple[Table, ...]:
    """For the terminal: one for each cause and any time, whose rows are named by the column `name`."""
    header, tables = ("", "Hazard ratio", f"{level * 100:g}% interval", "p"), []
    for (cause, *time), part in ratios.group_by("cause", *["time"] * ("time" in ratios), maintain_order=True):
        rows = part.select(name, "hazard_ratio", "conf_low", "conf_high", "p_value").rows()
        cells = tuple((term, number(ratio), interval(low, high), p_value(p)) for term, ratio, low, high, p in rows)
        tables.append(Table("ratios", f"Cause {cause}" + "".join(f", at time {t:g}" for t in time), header, cells))
    return tuple(tables)


def _files_behind(path: str) -> Iterator[str]:
    """An input may be a folder or a pattern."""
    path = os.path.expanduser(path)
    if os.path.isdir(path):
        yield from map(str, Path(path).rglob("*"))
    else:
        yield from [path] if os.path.exists(path) else glob.glob(path, recursive=True)


def _identity(path: str) -> object:
    """The same for every name of one file: links, and other letter cases where the file system ignores them."""
    real = os.path.realpath(os.path.expanduser(path))
    if not os.path.exists(real):
        return os.path.normcase(real)
    status = os.stat(real)
    return status.st_dev, status.st_ino
