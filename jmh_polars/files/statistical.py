"""SAS, Stata and SPSS files, with their value labels."""

import io
import re
from pathlib import Path
from typing import Any

import polars as pl

from jmh_polars.files.calendars import as_dates, unit_of
from jmh_polars.files.table_file import TableFile, clean_name, listing
from jmh_polars.files.text.column_types import retype, without_codes
from jmh_polars.files.text.decoding import FieldDecoder
from jmh_polars.files.text.numbers import LARGEST_EXACT
from jmh_polars.files.transport import data_sets

FORMATS = {".sas7bdat": "SAS", ".xpt": "SAS", ".dta": "Stata", ".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS"}
_READERS = {".xpt": "read_xport", ".zsav": "read_sav"}  # the others are named for their suffix
_DTYPES = {"string": pl.String, "float": pl.Float32, "double": pl.Float64}


def read_statistical(file: Path, source: TableFile) -> pl.DataFrame:
    opened = _open(file, source)
    source, program = opened.source, FORMATS[opened.suffix]
    columns, strings, ready = [], [], []
    for column, display, labels in opened.load():
        name = column.name
        if column.dtype == pl.String:
            strings.append(name)
        else:
            column = column.to_frame().select(without_codes(pl.first(), column.dtype, source.missing_codes(name)))[:, 0]
            column = _plain_numbers(column.alias(name))
            if name not in source.numbers and unit_of(program, display):
                column = as_dates(column, program, display, source)
            elif name not in source.numbers and labels:
                ready.append(_labelled(column, labels, source))
        columns.append(column)
    return retype(pl.DataFrame(columns).lazy(), strings, source).collect().with_columns(ready)


class _DataSet:
    """Where the file does not say how its text is encoded, it is read byte for byte and decoded here."""

    def __init__(self, file: Path | io.BytesIO, suffix: str, source: TableFile, undeclared: bool) -> None:
        self.suffix, self.source, self._file = suffix, source, file
        self._reader = getattr(source.import_extra("pyreadstat"), _READERS.get(suffix, f"read_{suffix[1:]}"))
        self._raw = suffix != ".por" and (undeclared or source.encoding is not None)
        about = self._read(metadataonly=True)[1]
        self._decoder = FieldDecoder(source, quiet=suffix == ".dta")  # Western European is the rule in old Stata files
        self._stored = about.column_names
        self.names = [self._decoder.name(name) if self._raw else name for name in self._stored]

    def _read(self, **options: Any) -> tuple[dict[str, list[Any]], Any]:
        file = str(self._file) if isinstance(self._file, Path) else io.BytesIO(self._file.getvalue())
        if self._raw:
            options["encoding"] = "ISO-8859-1"
        try:
            return self._reader(file, output_format="dict", disable_datetime_conversion=True, **options)
        except Exception as error:  # its errors have no common type
            if self._raw or self.suffix == ".por" or not re.search("codec|encoding|character set", str(error)):
                raise self.source.unreadable(FORMATS[self.suffix], error) from error
        self._raw = True  # the text is not in the encoding that the file declares
        return self._read(**options)

    def load(self) -> list[tuple[pl.Series, str, dict[float, str]]]:
        """The columns asked for, with the file's own missing values as nulls, their formats, and labels by code."""
        chosen = {name: self._stored[positions[0]] for name, positions in self.source.locate(self.names).items()}
        was_raw = self._raw
        values, about = self._read(usecols=list(chosen.values()))
        if self._raw and not was_raw:  # and so the names are now spelt byte for byte too
            return _DataSet(self._file, self.suffix, self.source, undeclared=True).load()
        columns = []
        for name, stored in chosen.items():
            dtype = _DTYPES.get(about.readstat_variable_types[stored], pl.Int64)
            column = pl.Series(name, values.pop(stored), dtype=dtype, strict=False)
            labels = about.variable_value_labels.get(stored, {})
            labels = {float(code): label for code, label in labels.items() if not isinstance(code, str)}
            if self._raw:
                labels = {code: self._decoder.text(label, name) for code, label in labels.items()}
                if dtype == pl.String:
                    foreign = column.filter(column.str.len_bytes() > column.str.len_chars()).unique().sort()
                    column = column.replace({text: self._decoder.text(text, name) for text in foreign})
            if self.suffix == ".dta" and about.variable_to_label.get(stored) not in (None, *about.value_labels):
                self.source.notice(
                    f"the value labels of the column {name!r} are not in the file, so its codes were read. "
                    "If the file was cut short, copy it again."
                )
            display = about.original_variable_types[stored] or ""
            columns.append((column, display, {code: clean_name(label) for code, label in labels.items()}))
        return columns


def _open(file: Path, source: TableFile) -> _DataSet:
    suffix = file.suffix.lower()
    if suffix != ".xpt":
        return _DataSet(file, suffix, source, undeclared=suffix == ".dta" and _is_old_stata(file, source))
    files = data_sets(file, source)
    sets = {
        name: _DataSet(each, suffix, source.within(f"data set {name!r}") if len(files) > 1 else source, undeclared=True)
        for name, each in files.items()
    }
    if source.sheet is not None and len(sets) > 1:
        best = [name for name in sets if name.casefold() == source.sheet.casefold()]
        if not best:
            raise source.error(f"there is no data set {source.sheet!r}. The file has {listing(list(sets))}.")
    else:
        scores = {name: (source.has_required(s.names), source.count_wanted(s.names)) for name, s in sets.items()}
        best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise source.error(f"the data sets {listing(best)} could each be the table. Name one in the option `sheet`.")
    return sets[best[0]]


def _is_old_stata(file: Path, source: TableFile) -> bool:
    """Whether it is from before Unicode. A file that is cut within its labels would be read without them."""
    with open(file, "rb") as stream:
        start = stream.read(31)
        stream.seek(max(file.stat().st_size - 64, 0))
        if start.startswith(b"<stata_dta>") and b"</stata_dta>" not in stream.read():
            raise source.error("this Stata file is cut short. Copy or save it again.")
    return not start.startswith(b"<stata_dta>") or start.endswith(b"117")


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
    column = column.to_frame().select(without_codes(pl.first(), column.dtype, codes)).to_series().alias(name)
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
