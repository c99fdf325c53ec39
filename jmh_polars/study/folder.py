"""A folder of results that appears whole or not at all, and replaces only an earlier study's."""

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jmh_polars.errors import WriteError
from jmh_polars.study.sections import TABLES

FIT, REPORT, COPY, TABLE_FOLDER = "fit.jmh", "report.html", "study.toml", "tables"
IMPUTED_FIT = "fit_{}.jmh"
_TABLES = (*TABLES, "flow_chart", "estimates", "hazard_ratios", "checks", "validation", "skipped")
_OURS = {FIT, REPORT, COPY, TABLE_FOLDER, *(f"{TABLE_FOLDER}/{name}.csv" for name in _TABLES)}
_LITTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory", re.IGNORECASE)  # of file browsers


def check_folder(path: str, inputs: Iterable[str], replace: bool) -> Path:
    """Resolve `path`, or say why the results cannot go there."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK | os.X_OK):
        raise WriteError(f"Cannot write {path}: the folder {target.parent} does not exist, or is read-only.")
    if not target.exists():
        return target
    if not target.is_dir():
        raise WriteError(f"{path} is a file, but the results need a folder. Choose another name.")
    for source in inputs:
        if Path(os.path.realpath(source)).is_relative_to(target):
            raise WriteError(f"{path} holds the input {source}. Give the results a folder of their own.")
    files = (file for file in target.rglob("*") if not (_LITTER.fullmatch(file.name) and file.is_file()))
    held = {file.relative_to(target).as_posix() for file in files}
    ours = _OURS | {name for name in held if re.fullmatch(IMPUTED_FIT.format("[0-9]+"), name)}
    if foreign := sorted(held - ours if {FIT, REPORT, COPY} & held else held):
        raise WriteError(f"{path} holds {foreign[0]}, which no study wrote. Move that, or choose another folder.")
    if held and not replace:
        raise WriteError(f"{path} already holds results. Give --replace to replace them, or --output another folder.")
    return target


@contextmanager
def whole_folder(path: str, inputs: list[str], replace: bool) -> Iterator[Path]:
    """Give a hidden folder, which becomes `path` only if the block ends without an error."""
    target = check_folder(path, inputs, replace)
    new, old = (target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.{end}") for end in ("tmp", "old"))
    try:
        new.mkdir()
        if target.exists():  # a private folder stays private
            shutil.copymode(target, new)
        (new / TABLE_FOLDER).mkdir()
        yield new
        check_folder(path, inputs, replace)  # it may have been filled meanwhile
        try:
            if target.exists():
                target.rename(old)
            new.rename(target)
        except BaseException:
            if old.exists() and not target.exists():
                old.rename(target)
            raise
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(new, ignore_errors=True)
