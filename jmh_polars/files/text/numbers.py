"""Columns of numbers, whichever marks they use for decimals and thousands."""

from dataclasses import dataclass

import polars as pl

from jmh_polars.files.text.column import Column

LARGEST_EXACT = 1e15  # a float holds every whole number of 15 digits
_MOST_LEVELS = 10  # of a column such as "10 mg", "20 mg" that may still be meant as labels
_OTHER = {".": ",", ",": "."}
_TWO_WAYS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_DECORATED = (
    r"^([<>≤≥~$€£]=? ?-?[0-9][0-9.,]*|-?[0-9][0-9.,]*( ?[%*€]| \pL[\pL/²0-9]*|\pL+/[\pL²0-9]+|mmHg|[km]?g|c?m))$"
)


@dataclass(frozen=True)
class _Readings:
    """A column of numbers read under each decimal mark; null where a cell cannot be read so."""

    column: Column
    values: dict[str, pl.Series]

    def only(self, mark: str) -> pl.Series:
        """The cells that show `mark` to be the decimal mark."""
        return self.values[mark].is_not_null() & self.values[_OTHER[mark]].is_null()

    @property
    def marks(self) -> set[str]:
        return {mark for mark in _OTHER if self.only(mark).any()}


def read_numbers(columns: list[Column], usual_mark: str | None) -> dict[str, pl.Series]:
    """The columns that hold numbers, by name. Columns of digits that a number cannot keep come back as text."""
    done, pending = {}, []
    for column in columns:
        if (whole := _whole_numbers(column)) is not None:
            done[column.name] = whole
        elif (readings := _read(column)) is not None:
            pending.append(readings)
    shown = {mark for readings in pending for mark in readings.marks}
    return done | {readings.column.name: _settle(readings, shown, usual_mark) for readings in pending}


def _whole_numbers(column: Column) -> pl.Series | None:
    cells = column.cells
    if not all(part.str.contains(r"^[+-]?[0-9]+$").all() for part in (cells.head(100), cells)):  # most fail early
        return None
    code_like = cells.str.contains(r"^0[0-9]|^[+-]?[0-9]{16}")
    if not code_like.any():
        return cells.cast(pl.Int64)
    if column.name in column.source.numbers:
        whole = cells.cast(pl.Int64, strict=False)
        return cells.cast(pl.Float64) if column.failed(whole).any() else whole
    column.source.notice(
        f"the column {column.name!r} was kept as text because of {column.first(code_like)}, whose digits a number "
        "would lose. Name it under the option `text` if it holds ids or codes, or under `numbers` if not."
    )
    return cells


def _read(column: Column) -> _Readings | None:
    """None for a column of labels."""
    cells = column.cells
    for mark, other in _OTHER.items():
        if (values := _without_thousands(column, mark)) is not None:
            unmarked = values.set(cells.str.contains(mark, literal=True), None)
            grouped = cells.str.contains(_TWO_WAYS).fill_null(False)
            return _Readings(column, {mark: values, other: (values * 1000).round().zip_with(grouped, unmarked)})
    return _read_slowly(column)


def _without_thousands(column: Column, mark: str) -> pl.Series | None:
    """The usual case: every cell is a plain number with this decimal mark."""
    for cells in (column.cells.head(100), column.cells):  # most columns that fail do so early
        if mark == "," and cells.str.contains(".", literal=True).any():
            return None
        values = _to_float(cells, mark)
        if values.null_count() > cells.null_count():
            return None
    return values


def _read_slowly(column: Column) -> _Readings | None:
    cells = column.cells
    distinct = cells.drop_nulls().unique()
    spelt = distinct.str.normalize("NFKC").str.replace("\u2212", "-", literal=True)
    if column.name not in column.source.numbers and not spelt.str.contains("[0-9]").any():
        return None
    values = {mark: cells.replace_strict(distinct, _parse(spelt, mark), default=None) for mark in _OTHER}
    words = column.failed(values["."]) & values[","].is_null()
    if not words.any():
        return _Readings(column, values)
    if column.name in column.source.numbers or _mostly_numbers(cells, words):
        remedy = "name the column under the option `text` if it holds labels"
        if words[0] and words.sum() == 1:
            remedy += f". If {column.places.name} {column.places[0]} holds units, list it under the option `skip_lines`"
        raise column.stray(words, "numbers", remedy)
    return None


def _parse(cells: pl.Series, mark: str) -> pl.Series:
    thousands = f"[{_OTHER[mark]} '\u2019]"
    grouped = cells.str.contains(rf"^[+-]?[1-9][0-9]{{0,2}}({thousands}[0-9]{{3}})+([{mark}][0-9]*)?$")
    bare = cells.str.replace_all(thousands, "").zip_with(grouped, cells)
    return _to_float(bare.set(bare.str.contains(_OTHER[mark], literal=True), None), mark)


def _to_float(cells: pl.Series, mark: str) -> pl.Series:
    pointed = cells if mark == "." else cells.str.replace(mark, ".", literal=True)
    return pointed.cast(pl.Float64, strict=False).fill_nan(None)


def _mostly_numbers(cells: pl.Series, words: pl.Series) -> bool:
    """By cells or by distinct values, since "refused" may fill most of a column of measurements."""
    others, numbers = cells.filter(words), cells.filter(~words).drop_nulls()
    if numbers.len() >= others.len() or numbers.n_unique() > others.n_unique():
        return True
    decorated = others.filter(others.str.contains(_DECORATED))  # such as "<0.5" and "120 mmHg"
    return 2 * (numbers.len() + decorated.len()) > cells.count() and (
        numbers.len() > 0 or decorated.n_unique() > _MOST_LEVELS
    )


def _settle(readings: _Readings, shown: set[str], usual_mark: str | None) -> pl.Series:
    """Choose the decimal mark: the caller's, or else the column's own, or else that of the file's other columns."""
    column, values = readings.column, readings.values
    if mark := column.source.decimal:
        if (unread := column.failed(values[mark])).any():
            raise column.stray(unread, f"numbers with the decimal mark {mark!r}", "change the option `decimal`")
        return values[mark]
    if len(readings.marks) == 2:
        raise column.source.error(
            f"the column {column.name!r} mixes decimal points ({column.first(readings.only('.'))}) and decimal commas "
            f"({column.first(readings.only(','))}). Write them all one way."
        )
    two_ways = (values["."] != values[","]).fill_null(False)
    marks = readings.marks or shown
    if not two_ways.any():
        return values[min(readings.marks, default=".")]
    if usual_mark and not readings.marks and not column.cells.str.contains(_OTHER[usual_mark], literal=True).any():
        if marks <= {usual_mark}:
            return values[usual_mark]
        marks = set()  # the kind of file and its other columns disagree
    if len(marks) != 1:
        row = two_ways.arg_true()[0]
        raise column.source.error(
            f"the column {column.name!r} has {column.first(two_ways)}, which is {values['.'][row]:g} if the decimal "
            f"mark is '.' and {values[','][row]:g} if it is ','. Set the option `decimal`."
        )
    (mark,) = marks
    if (thousands := two_ways & column.cells.str.contains(_OTHER[mark], literal=True)).any():
        column.source.notice(
            f"in the column {column.name!r}, {column.first(thousands)} was read as "
            f"{values[mark].filter(thousands)[0]:g}, since other numbers have the decimal mark {mark!r}. "
            "Set the option `decimal` to confirm it."
        )
    return values[mark]
