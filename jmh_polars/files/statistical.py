"""SAS, Stata and SPSS files, with their value labels."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.files.calendars import as_dates, unit_of
from jmh_polars.files.categories import spell
from jmh_polars.files.labels import Labelled, is_number
from jmh_polars.files.table_file import PADDING, TableFile, clean_name, listing
from jmh_polars.files.text.column_types import MISSING, retype, without_codes
from jmh_polars.files.text.decoding import FieldDecoder
from jmh_polars.files.text.numbers import LARGEST_EXACT
from jmh_polars.files.transport import data_sets

FORMATS = {".sas7bdat": "SAS", ".xpt": "SAS", ".dta": "Stata", ".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS"}
_READERS = {".xpt": "read_xport", ".zsav": "read_sav"}  # the others are named for their suffix
_DTYPES = {"string": pl.String, "float": pl.Float32, "double": pl.Float64}
_OLD_MISSING = 2.0**333  # a missing double before Stata 6, which the reader takes for a number


def read_statistical(file: Path, source: TableFile) -> pl.DataFrame:
    opened = _open(file, source)
    source, program = opened.source, FORMATS[opened.suffix]
    columns, strings, ready = [], [], []
    for column, display, labels in opened.load():
        name, is_text = column.name, column.dtype == pl.String
        if labels or not is_text:
            column = _plain_numbers(_without_missing(column, labels, source))
        if not is_text and name not in source.numbers and unit_of(program, display):
            column = as_dates(column, program, display, source)
        elif labels:
            source.labelled[name] = Labelled(column, labels)
            if _takes_labels(source.labelled[name], source):
                ready.append(source.labelled[name].as_enum(source.named.get(name, ())))
                is_text = False
        if is_text:
            strings.append(name)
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

    def load(self) -> list[tuple[pl.Series, str, dict[Any, str]]]:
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
            labels = {code: label for code, label in labels.items() if isinstance(code, str) == (dtype == pl.String)}
            if self._raw:
                labels = {code: self._decoder.text(label, name) for code, label in labels.items()}
                if dtype == pl.String:
                    labels = {self._decoder.text(code, name): label for code, label in labels.items()}
                    foreign = column.filter(column.str.len_bytes() > column.str.len_chars()).unique().sort()
                    column = column.replace({text: self._decoder.text(text, name) for text in foreign})
            if dtype == pl.String:
                labels = {code.strip(PADDING): label for code, label in labels.items()}
            elif dtype == pl.Float32:  # as `_plain_numbers` spells the values
                labels = {float(str(np.float32(code))): label for code, label in labels.items()}
            elif dtype == pl.Float64 and self.suffix == ".dta":
                column = column.set((column == _OLD_MISSING).fill_null(False), None)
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


def _without_missing(column: pl.Series, labels: dict[Any, str], source: TableFile) -> pl.Series:
    """The option `missing` takes codes or labels."""
    declared = list(map(str, source.missing_codes(column.name)))
    codes = [*declared, *(code for code, label in labels.items() if label in declared)]
    if column.dtype != pl.String and column.name not in source.numbers:  # the code 9 of the label "120" is no 9
        counted = {spell(code) for code, label in labels.items() if is_number(label) and label not in declared}
        codes = [code for code in codes if code not in counted]
    if column.dtype != pl.String:
        return column.to_frame().select(without_codes(pl.first(), column.dtype, codes)).to_series().alias(column.name)
    column = column.str.strip_chars(PADDING)
    blank = [code for code in MISSING if code not in labels]  # NA may well be the code of North America
    return column.set(column.is_in([*blank, *codes]).fill_null(False), None)


def _takes_labels(column: Labelled, source: TableFile) -> bool:
    """Whether it becomes its labels: if every value has one, or the caller speaks of them."""
    name, values = column.codes.name, column.values
    known, named = values.drop_nulls("label"), source.named.get(name, ())
    compared = name in source.quantities and any(not isinstance(value, str) for value in named)  # as in stage > 2
    shown = ", ".join(f"{value} = {label!r}" for value, label in known.select("value", "label").head(5).rows())
    numbered = column.has_numbers_as_labels
    if name in source.numbers and numbered and (known["code"] != known["label"]).any():
        source.notice(f"the column {name!r} was read as its codes, though its labels are other numbers ({shown}).")
    if known.is_empty() or name in source.numbers or (compared and not numbered):
        return False
    if name in source.text and name not in source.named and (column.codes.dtype == pl.String or name in source.matched):
        return False
    if len(known) == len(values) or any(value in known["label"] for value in map(str, named)):
        return True
    partly = f"the column {name!r} has labels for only some of its values ({shown})"
    if name in source.text:
        if name not in (*source.codes, *source.named):
            source.notice(f"{partly}, which stand in place of those codes. To keep all codes, name it under `numbers`.")
        return name not in source.codes  # an id must be spelt as in the other table
    if name in source.matched or (column.codes.dtype == pl.String and not all(map(is_number, values["code"]))):
        return False
    source.notice(
        f"{partly} and was read as numbers. List codes that mean no value under the option `missing`, or name the "
        "column under `text` or `numbers`."
    )
    return False
