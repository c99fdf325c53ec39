"""Find the table in a grid of text: its header, its rows and where it ends."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from jmh_polars.files.table_file import PADDING, TableFile, clean_name, listing, quote

HEAD_ROWS = 100  # searched for the header
_TAIL_ROWS = 20  # searched for a footer
_VALUE = re.compile(r"[+-]?\d[\d.,:/ -]*")
_NOTE = re.compile(r"[^\w+.-].*|--.*|.*[^\W\d].*[\s:].*|.*\s.*[^\W\d].*", re.DOTALL)
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|gesamt|mean|average)\b.*", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @cached_property
    def filled(self) -> dict[int, str]:
        return {position: name for position, cell in enumerate(self.cells) if cell and (name := clean_name(cell))}


def is_value(cell: str) -> bool:
    """Whether the cell looks like a number or a date."""
    return _VALUE.fullmatch(cell.strip()) is not None


def find_header(head: list[Row], source: TableFile) -> Row:
    """The first row with the most of the names asked for, or else the first that spans the table."""
    rows = [row for row in head if row.filled and row.line not in source.skip_lines]
    if not rows:
        raise source.error("it is empty. Export or copy it again.")
    matches = [source.count_wanted(row.cells) for row in rows]
    named = [row for row, count in zip(rows, matches, strict=True) if count == max(matches)]
    uses = Counter(position for row in rows for position in row.filled)
    # R and pandas leave the first column unnamed, and a title fills only that one.
    usual = set(sorted(position for position, count in uses.items() if count > len(rows) / 3)[1:])
    header = next((row for row in named if len(usual & row.filled.keys()) >= 0.7 * len(usual)), named[0])
    if not max(matches) and sum(map(is_value, header.filled.values())) >= len(header.filled) / 2:
        raise source.error(
            f"line {header.line} holds values ({listing(list(header.filled.values()), 4)}) where the column names "
            "should be. Add a header line or, if these are the names, list them under the option `columns`."
        )
    if above := [row for row in rows if row.line < header.line]:
        source.notice(f"the header is on line {header.line}. {_left_out(above, 'above it')}")
    return header


def gather(grids: Iterable[pl.LazyFrame], header: Row, source: TableFile) -> tuple[pl.DataFrame, pl.Series]:
    """The trimmed cells of the columns asked for, and each row's line.

    A grid has the text columns "0", "1", ..., and `line` and `fields`. It is lazy so that only needed cells are split.
    """
    located = source.locate([clean_name(cell) or f"column_{i + 1}" for i, cell in enumerate(header.cells)])
    used = sorted({min(header.filled), *(position for positions in located.values() for position in positions)})
    parts, last = [], None
    for grid in grids:
        parts.append(_table_rows(grid, used, header, source))
        if parts[-1].height:
            last = grid.filter(pl.col("line").is_in(parts[-1]["line"].tail(_TAIL_ROWS).to_list()))
    table = pl.concat(parts)
    if last is not None:
        table = _without_footer(table, last, header, source)
    if not table.height:
        raise source.error(f"there are no rows below the header on line {header.line}. Export it again.")
    _check_widths(table, header, source)
    columns = [
        _single_column(table, name, positions, source)
        for name, positions in located.items()
        if positions[0] in header.filled or table[str(positions[0])].count()
    ]
    return pl.DataFrame(columns), table["line"]


def _cell(position: int) -> pl.Expr:
    trimmed = pl.col(str(position)).str.strip_chars(PADDING)
    return pl.when(trimmed != "").then(trimmed)


def _table_rows(grid: pl.LazyFrame, used: list[int], header: Row, source: TableFile) -> pl.DataFrame:
    """The rows that are not blank, skipped or a repeat of the header (as in files joined end to end)."""
    width = len(grid.collect_schema()) - 2
    surplus = pl.coalesce(*map(_cell, range(len(header.cells), width)), pl.lit(None, pl.String))
    rows = grid.select("line", "fields", *map(_cell, used), surplus=surplus).collect()
    ignored = pl.col("line").is_in(source.skip_lines)
    if len(named := [position for position in used if position in header.filled]) > 1:
        ignored |= pl.all_horizontal(pl.col(str(position)).eq_missing(header.filled[position]) for position in named)
    if rows.select(pl.all_horizontal(pl.col(str(position)).is_null() for position in used).any()).item():
        blank = pl.all_horizontal(_cell(position).is_null() for position in range(width))
        ignored |= grid.select(blank).collect().to_series()
    return rows.filter(~ignored)


def _without_footer(table: pl.DataFrame, tail: pl.LazyFrame, header: Row, source: TableFile) -> pl.DataFrame:
    """Drop notes and totals from the end, unless the first column holds such text throughout."""
    first = min(header.filled)
    rows = [Row(line, [cell or "" for cell in cells]) for line, *cells in _line_and_cells(tail)]
    footer: list[Row] = []
    while rows and len(header.filled) > 1 and _is_footer(rows[-1], first, table[str(first)]):
        footer.insert(0, rows.pop())
    if footer:
        source.notice(_left_out(footer, "below the table"))
    return table.head(table.height - len(footer))


def _line_and_cells(grid: pl.LazyFrame) -> list[tuple]:
    return grid.select("line", pl.exclude("line", "fields")).collect().rows()


def _is_footer(row: Row, first: int, first_column: pl.Series) -> bool:
    label = row.filled.get(first, "")
    top = first_column[0] or ""
    if _TOTAL.fullmatch(label):
        return not _TOTAL.fullmatch(top) and (first_column == label).sum() == 1
    return len(row.filled) == 1 and bool(_NOTE.fullmatch(label)) and not _NOTE.fullmatch(top)


def _left_out(rows: list[Row], where: str) -> str:
    text = quote(" ".join(rows[0].filled.values()))
    return f"{len(rows)} line(s) {where} were left out, starting with line {rows[0].line}: {text}."


def _check_widths(table: pl.DataFrame, header: Row, source: TableFile) -> None:
    """A field too many or too few may have moved every later value into the wrong column."""
    expected = len(header.cells)
    if (long := table.filter(pl.col("surplus").is_not_null())).height:
        raise source.error(
            f"line {long['line'][0]} has {long['fields'][0]} fields but the header has {expected}; "
            f"{quote(long['surplus'][0])} is left over. Put quotes around any value that holds the separator, "
            "add the missing column name, or list the line under the option `skip_lines`."
        )
    fields = table["fields"]
    if source.ragged or (fields.n_unique() == 1 and fields[0] > max(header.filled)):
        return
    if (odd := table.filter(fields != expected)).height:
        raise source.error(
            f"line {odd['line'][0]} has {odd['fields'][0]} fields but the header has {expected} ({odd.height:,} such "
            "line(s)). The file may be cut short. Mend the line, list it under the option `skip_lines`, or set the "
            "option `ragged` if lines differ only by empty fields at their end."
        )


def _single_column(table: pl.DataFrame, name: str, positions: list[int], source: TableFile) -> pl.Series:
    column = table[str(positions[0])]
    for position in positions[1:]:
        if (unlike := table.filter(column.ne_missing(table[str(position)]))).height:
            raise source.error(
                f"columns {positions[0] + 1} and {position + 1} are both named {name!r} but differ on line "
                f"{unlike['line'][0]}. Rename one, or leave the name out of the option `columns`."
            )
    return column.alias(name)
