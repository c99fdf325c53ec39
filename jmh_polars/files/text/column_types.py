"""Give each column of text its type, judged on all of its cells."""

import string
from collections.abc import Sequence

import polars as pl

from jmh_polars.files.table_file import PADDING, Code, TableFile
from jmh_polars.files.text.column import Column
from jmh_polars.files.text.dates import read_dates
from jmh_polars.files.text.numbers import LARGEST_EXACT, read_numbers

MISSING = ["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", r"\N"]
MISSING += [f".{letter}" for letter in string.ascii_letters + "_"]  # the special missing values of SAS and Stata


def convert(cells: pl.DataFrame, places: pl.Series, source: TableFile, usual_mark: str | None = ".") -> pl.DataFrame:
    """Type trimmed text. `usual_mark` is the decimal mark to assume for 1.234 if the file shows no other."""
    columns = [Column(series.name, _without_missing(series, source), places, source) for series in cells]
    typed = {column.name: _as_text(column) for column in columns if column.name in source.text}

    def untyped() -> list[Column]:
        return [column for column in columns if column.name not in typed]

    typed |= {column.name: column.cells.cast(pl.Float64) for column in untyped() if not column.cells.count()}
    typed |= read_dates([column for column in untyped() if column.name not in source.numbers])
    typed |= read_numbers(untyped(), usual_mark)
    typed = {name: _apply_codes(series, source.missing_codes(name)) for name, series in typed.items()}
    typed |= {column.name: _as_labels(column) for column in untyped()}
    return pl.DataFrame([typed[name].alias(name) for name in cells.columns])


def retype(frame: pl.LazyFrame, strings: Sequence[str], source: TableFile) -> pl.LazyFrame:
    """Apply the options to a file that has types of its own. The columns in `strings` are typed afresh."""
    changes = []
    for position, (name, dtype) in enumerate(frame.collect_schema().items()):
        column, codes = pl.nth(position), source.missing_codes(name)
        if codes and name not in strings:
            column = without_codes(column, dtype, codes)
        if name in source.text and dtype.is_numeric():
            column = column.fill_nan(None) if dtype.is_float() else column
            column = column.cast(pl.String).str.strip_suffix(".0")
        changes.append(column.alias(name))
    frame = frame.select(changes)
    if not strings:
        return frame
    table = frame.collect()
    cells = pl.DataFrame([table[name].cast(pl.String).str.strip_chars(PADDING) for name in strings])
    rows = pl.int_range(1, table.height + 1, eager=True).alias("row")
    return table.with_columns(convert(cells, rows, source).get_columns()).lazy()


def without_codes(column: pl.Expr, dtype: pl.DataType, codes: Sequence[Code]) -> pl.Expr:
    """Null for the codes. -9 also stands for -9.0, and 9999-12-31 for any time of that day."""
    texts = pl.Series([str(code) for code in codes], dtype=pl.String)
    if not dtype.is_numeric():
        spellings = [column, column.dt.date()] if dtype == pl.Datetime else [column]
        return pl.when(~pl.any_horizontal(one.cast(pl.String).is_in(texts.to_list()) for one in spellings)).then(column)
    values = texts.cast(pl.Float64, strict=False).drop_nulls()
    if dtype == pl.Float64:  # a column that was once Float32 holds 999.9 as 999.900024...
        values = pl.concat([values, values.filter(values != values.floor()).cast(pl.Float32).cast(pl.Float64)])
    elif dtype.is_float():
        values = values.cast(dtype).cast(pl.Float64)
    return pl.when(~column.cast(pl.Float64).is_in(values.to_list())).then(column)


def _apply_codes(series: pl.Series, codes: Sequence[Code]) -> pl.Series:
    if not codes or series.dtype == pl.String:
        return series
    return series.to_frame().select(without_codes(pl.first(), series.dtype, codes)).to_series()


def _without_missing(cells: pl.Series, source: TableFile) -> pl.Series:
    codes = [*MISSING, *map(str, source.missing_codes(cells.name))]
    cells = cells.alias("")
    return cells.set(cells.is_in(codes), None)


def _as_text(column: Column) -> pl.Series:
    """Text as it stands, but for whole numbers that were written as floats: 12.0 by pandas, 1e+05 by R."""
    cells = column.cells
    if cells.str.contains(r"^[0-9]+$").all():
        return cells
    if (rounded := cells.str.contains(r"^[1-9]([.,][0-9]+)?(E\+(1[1-9]|[2-9][0-9])|e\+(1[5-9]|[2-9][0-9]))$")).any():
        raise column.source.error(
            f"the column {column.name!r} has {column.first(rounded)}, a long id that has lost its last digits. "
            "Export the file again with this column formatted as text."
        )
    as_float = cells.str.contains(r"^-?(0|[1-9][0-9]*)(\.0+|(\.[0-9]+)?[eE]\+[0-9]+)$").fill_null(False)
    numbers = cells.cast(pl.Float64, strict=False)
    is_whole = ((numbers == numbers.floor()) & (numbers.abs() < LARGEST_EXACT)).sum() == cells.count()
    if not (is_whole and as_float.any()):
        return cells.str.normalize("NFC")
    return numbers.cast(pl.Int64).cast(pl.String).zip_with(as_float, cells)


def _as_labels(column: Column) -> pl.Series:
    spellings = column.cells.drop_nulls().unique()
    composed = spellings.str.normalize("NFC")
    cells = column.cells if composed.equals(spellings) else column.cells.str.normalize("NFC")
    levels = composed.unique().sort()
    folded = levels.str.normalize("NFKC").str.to_lowercase()
    if folded.is_in(["true", "false"]).all():
        return cells.is_in(levels.filter(folded == "true").to_list())
    folded = folded.str.strip_chars_end(".").str.replace_all(r"\s+", " ")
    if (twins := folded.filter(folded.is_duplicated())).len():
        is_twin = cells.is_in(levels.filter(folded == twins[0]).to_list())
        is_other = is_twin & (cells != cells.filter(is_twin)[0])
        message = (
            f"the column {column.name!r} has {column.first(is_twin)} and {column.first(is_other)}. "
            "If they are one label, spell them alike; if not, name the column under the option `text`."
        )
        if column.name in column.source.wanted:
            raise column.source.error(message)
        column.source.notice(message)
    return cells
