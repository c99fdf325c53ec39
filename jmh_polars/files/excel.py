"""Workbooks: a sheet becomes a grid of text, which is then read like a CSV file."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

import polars as pl

from jmh_polars.files.table_file import TableFile, listing
from jmh_polars.files.text.column_types import convert
from jmh_polars.files.text.layout import HEAD_ROWS, Row, find_header, gather

# The reader gives up on a sheet that holds an error which Excel has gained since 2018, such as #SPILL!.
_NEW_ERROR = re.compile(
    rb'\bt="e"(?=[^>]*>(?:(?!</(?:\w+:)?c>).)*?v>#(?!N/A|DIV/0|NAME|NULL|NUM|REF|VALUE))', re.DOTALL
)
_ERRORS = "ERROR|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN|PYTHON|EXTERNAL|TIMEOUT|DIV/0|NULL|NUM|REF|VALUE"
_ERROR = rf"^#(({_ERRORS})!|NAME\?|GETTING_DATA)$"


def is_workbook(file: Path) -> bool:
    """By content, since many an export named .xls is text."""
    with open(file, "rb") as stream:
        start = stream.read(4)
    if start == b"PK\x03\x04" and zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())
    return start == b"\xd0\xcf\x11\xe0" or (start == b"PK\x03\x04" and file.suffix.lower() != ".zip")


def read_workbook(file: Path, source: TableFile) -> pl.DataFrame:
    fastexcel = source.import_extra("fastexcel")
    try:
        try:
            grid, source = _read_sheet(fastexcel.read_excel(file.read_bytes()), source)
        except fastexcel.FastExcelError as error:
            if "cell error value" not in str(error):
                raise
            grid, source = _read_sheet(fastexcel.read_excel(_new_errors_as_text(file)), source)
    except (fastexcel.FastExcelError, pl.exceptions.PanicException) as error:
        raise source.unreadable("a workbook", error) from error
    header = find_header(_rows(grid.head(HEAD_ROWS)), source)
    body = grid.with_row_index("line", offset=1).with_columns(fields=len(header.cells)).slice(header.line)
    cells, lines = gather([body.lazy()], header, source)
    _check_errors(cells, lines, source)
    return convert(cells, lines.alias("row"), source)


def _read_sheet(book: Any, source: TableFile) -> tuple[pl.DataFrame, TableFile]:
    sheet = _choose_sheet(book, source)
    source = source.within(f"sheet {sheet!r}") if len(book.sheet_names) > 1 else source
    return _grid(book, sheet, source), source


def _new_errors_as_text(file: Path) -> bytes:
    copy = io.BytesIO()
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(copy, "w") as new:
        for name in old.namelist():
            data = old.read(name)
            new.writestr(name, _NEW_ERROR.sub(b't="str"', data) if name.startswith("xl/worksheets/") else data)
    return copy.getvalue()


def _check_errors(cells: pl.DataFrame, rows: pl.Series, source: TableFile) -> None:
    """Among labels, a formula's error would pass for one more."""
    for column in cells:
        failed = column.str.contains(_ERROR) & ~column.is_in([str(code) for code in source.missing_codes(column.name)])
        if failed.any():
            raise source.error(
                f"the column {column.name!r} has {column.filter(failed)[0]!r} on row {rows.filter(failed)[0]}, where a "
                "formula failed. Correct the cell, or list that text under the option `missing`."
            )


def _load(book: Any, sheet: str, dtype: str, rows: int | None = None) -> Any:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype)


def _rows(grid: pl.DataFrame) -> list[Row]:
    return [Row(line, [cell or "" for cell in cells]) for line, cells in enumerate(grid.iter_rows(), start=1)]


def _choose_sheet(book: Any, source: TableFile) -> str:
    """The sheet that was named, or else the only one that looks like the table asked for."""
    if source.sheet is not None:
        if source.sheet not in book.sheet_names:
            raise source.error(f"there is no sheet {source.sheet!r}. The workbook has {listing(book.sheet_names)}.")
        return source.sheet
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    scores = {}
    for name in book.sheet_names:
        sheet = _load(book, name, "string", HEAD_ROWS)
        rows = [row.cells for row in _rows(sheet.to_polars())]
        matches = max(((source.has_required(row), source.count_wanted(row)) for row in rows), default=(False, 0))
        scores[name] = (matches, sheet.visible == "visible", min(sheet.width, sheet.height, 2))
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise source.error(f"the sheets {listing(best)} could each be the table. Set the option `sheet`.")
    return best[0]


def _grid(book: Any, sheet: str, source: TableFile) -> pl.DataFrame:
    """Every cell as text. The reader's own text rounds numbers to nine decimals, so they are read again as floats."""
    batch, errors = _load(book, sheet, "string").to_arrow_with_errors()
    numbers, flags = (_load(book, sheet, dtype).to_polars() for dtype in ("float", "boolean"))
    columns: list[pl.Series] = []
    for text, number, flag in zip(pl.DataFrame(batch), numbers, flags, strict=True):
        # Numbers convert to Booleans, whereas numbers typed as text (007, 1.234) do not and keep their spelling.
        is_number = flag.is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()
        spelt = _spell(number, source.decimal or ".").zip_with(is_number, text.str.strip_suffix(" 00:00:00"))
        columns.append(spelt.alias(str(len(columns))))
    for error in errors.errors if errors else ():
        row, position = error.offset_position
        columns[position][row] = "#N/A" if "Error(NA)" in error.detail else "#ERROR!"
    return pl.DataFrame(columns)


def _spell(numbers: pl.Series, mark: str) -> pl.Series:
    """Exactly, and never with three decimals, which could pass for thousands."""
    text = numbers.cast(pl.String).str.strip_suffix(".0").str.replace(r"(\.[0-9]{3})$", "${1}0")
    return text.str.replace(".", mark, literal=True)
