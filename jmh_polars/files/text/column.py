"""A column of text that knows where its cells came from."""

from dataclasses import dataclass

import polars as pl

from jmh_polars.files.table_file import TableFile, quote


@dataclass(frozen=True)
class Column:
    name: str
    cells: pl.Series  # trimmed text, null where missing; nameless, since Polars takes a name like ^a$ for a pattern
    places: pl.Series  # each cell's number in the file; the series is named "line" or "row"
    source: TableFile

    def first(self, where: pl.Series) -> str:
        """The first cell at which `where` holds, for a message: 'high' on line 7."""
        row = where.arg_true()[0]
        return f"{quote(self.cells[row])} on {self.places.name} {self.places[row]}"

    def failed(self, parsed: pl.Series) -> pl.Series:
        return self.cells.is_not_null() & parsed.is_null()

    def stray(self, where: pl.Series, kind: str, remedy: str) -> Exception:
        """The error for cells that are not of the column's kind."""
        count = f" ({where.sum():,} such cells)" if where.sum() > 1 else ""
        return self.source.error(
            f"the column {self.name!r} holds {kind}, but also {self.first(where)}{count}. Correct it, list it under "
            f"the option `missing` if it means no value, or {remedy}."
        )
