"""SAS, Stata and SPSS files, with their value labels."""

from pathlib import Path

import polars as pl

from jmh_polars.files.table_file import TableFile, clean_name
from jmh_polars.files.text.column_types import retype, without_codes
from jmh_polars.files.text.numbers import LARGEST_EXACT

FORMATS = {".sas7bdat": "SAS", ".xpt": "SAS", ".dta": "Stata", ".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS"}


def read_statistical(file: Path, source: TableFile) -> pl.DataFrame:
    frame, labels = _load(file, source)
    columns = [_plain_numbers(column) for column in frame]
    strings = [column.name for column in columns if column.dtype == pl.String]
    labelled = [
        _labelled(column, labels[column.name], source)
        for column in columns
        if labels[column.name] and column.name not in source.numbers
    ]
    return retype(pl.DataFrame(columns).lazy(), strings, source).collect().with_columns(labelled)


def _load(file: Path, source: TableFile) -> tuple[pl.DataFrame, dict[str, dict[float, str]]]:
    """The columns asked for, with the file's own user-missing values as nulls, and their labels by code."""
    readstat = source.import_extra("polars_readstat")
    kind = FORMATS[file.suffix.lower()]
    if _is_cut_short(file):
        raise source.error(f"this {kind} file is cut short. Copy or save it again.")
    try:
        variables = {row["name"]: row for row in readstat.ScanReadstat(str(file)).metadata_df.iter_rows(named=True)}
        scan = readstat.scan_readstat(str(file), preserve_order=True)
        names = scan.collect_schema().names()
    except (Exception, pl.exceptions.PanicException) as error:  # the reader has no error type of its own
        raise source.unreadable(kind, error) from error
    sources = {name: names[positions[0]] for name, positions in source.locate(names).items()}
    try:
        frame = scan.select(pl.col(source).alias(name) for name, source in sources.items()).collect()
    except (Exception, pl.exceptions.PanicException) as error:
        raise source.unreadable(kind, error) from error
    labels: dict[str, dict[float, str]] = {name: {} for name in sources}
    for name, source in sources.items():
        variable = variables.get(source, {})
        if frame[name].dtype.is_numeric() and variable.get("value_label_codes"):
            codes = pl.Series(variable["value_label_codes"]).cast(pl.Float64, strict=False)
            labels[name] = {c: clean_name(v) for c, v in zip(codes, variable["value_label_labels"], strict=True)}
    return frame, labels


def _is_cut_short(file: Path) -> bool:
    """Two cases in which the reader would return less without a word: SAS transport's rows and Stata's labels."""
    size = file.stat().st_size
    if file.suffix.lower() == ".xpt":
        return size % 80 != 0  # it is made of 80-byte records
    with open(file, "rb") as stream:
        start = stream.read(11)
        stream.seek(max(size - 64, 0))
        return start == b"<stata_dta>" and b"</stata_dta>" not in stream.read()


def _plain_numbers(column: pl.Series) -> pl.Series:
    """Numbers as a CSV file of the same table would give them: these formats store whole numbers as floats."""
    if column.dtype.is_integer():
        return column.cast(pl.Int64)
    if not column.dtype.is_float():
        return column
    column = column.fill_nan(None)
    if ((column == column.floor()) & (column.abs() < LARGEST_EXACT)).all():
        return column.cast(pl.Int64)
    if column.dtype == pl.Float32:  # through its shortest spelling, so that 120.3 does not become 120.30000305
        return column.cast(pl.String).cast(pl.Float64)
    return column


def _labelled(column: pl.Series, labels: dict[float, str], source: TableFile) -> pl.Series:
    """Labels in the order of their codes if every value has one, otherwise the numbers."""
    name = column.name
    declared = {str(code) for code in source.missing_codes(name)}
    codes = [*source.missing_codes(name), *(code for code, label in labels.items() if label in declared)]
    column = column.to_frame().select(without_codes(pl.first(), codes)).to_series().alias(name)
    values = column.drop_nulls().unique().sort().to_list()
    known = [value for value in values if value in labels]
    if known and (len(known) == len(values) or name in source.text):
        levels = [labels.get(value, str(value)) for value in values]
        return column.replace_strict(values, levels, return_dtype=pl.Enum(list(dict.fromkeys(levels))))
    if known:
        shown = ", ".join(f"{value} = {labels[value]!r}" for value in known[:5])
        source.notice(
            f"the column {name!r} has labels for only some of its values ({shown}) and was read as numbers. List codes "
            "that mean no value under the option `missing`, or name the column under `text` or `numbers`."
        )
    return column.cast(pl.String) if name in source.text else column
