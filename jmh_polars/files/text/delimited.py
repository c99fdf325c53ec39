"""CSV and TSV: find the separator, then let Polars split each block of text into a grid."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from jmh_polars.files.table_file import TableFile
from jmh_polars.files.text.column_types import convert
from jmh_polars.files.text.decoding import text_blocks
from jmh_polars.files.text.layout import HEAD_ROWS, Row, find_header, gather, is_value

_SEPARATORS = ",\t;|"
_QUOTE, _NEWLINE = ord('"'), ord("\n")


def read_delimited(file: Path, source: TableFile) -> pl.DataFrame:
    blocks = text_blocks(file, source)
    first = next(blocks, b"")
    head = [line.decode() for line in itertools.islice(io.BytesIO(first), HEAD_ROWS)]
    declared = re.fullmatch(r'"?sep=(.)"?\W*', head[0], re.IGNORECASE | re.ASCII) if head else None
    if declared:
        head[0] = "\n"
    separator = source.separator or (declared[1] if declared and declared[1].isascii() else _detect(head, source))
    header = find_header(_split(head, separator), source)
    body = itertools.chain([first.split(b"\n", header.line - 1)[-1]], blocks)
    cells, lines = gather(_grids(body, separator, header, source), header, source)
    # Where semicolons separate fields, 1.234 is as likely to be a thousand as not.
    return convert(cells, lines, source, usual_mark=None if separator == ";" else ".")


def _split(lines: list[str], separator: str) -> list[Row]:
    """The first rows, read leniently: faults are reported once the table itself is read."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:
        pass
    return rows


def _detect(head: list[str], source: TableFile) -> str:
    """The separator that yields the columns asked for, or else the most cells that hold no other separator."""

    def score(separator: str) -> tuple[int, int]:
        rows = [row.cells for row in _split(head, separator)]
        counts = Counter(itertools.chain.from_iterable(rows))
        plain = sum(count for cell, count in counts.items() if is_value(cell) or set(cell).isdisjoint(_SEPARATORS))
        return max(map(source.count_wanted, rows), default=0), plain

    return max((s for s in _SEPARATORS if any(s in line for line in head)), key=score, default=",")


def _grids(blocks: Iterable[bytes], separator: str, header: Row, source: TableFile) -> Iterator[pl.LazyFrame]:
    """Each block's rows below the header: the cells "0", "1", ..., the `line` and the number of `fields`."""
    line = header.line
    for block in blocks:
        if not _has_regular_quotes(block, separator):
            block = _requote(block, separator, line, source)
        offsets, fields = _measure(block, separator)
        width = max(int(fields.max()), len(header.cells))
        # A full first line, since Polars takes the width from it.
        grid = pl.scan_csv(
            separator.join(map(str, range(width))).encode() + b"\n" + block, separator=separator, infer_schema=False
        )
        grid = grid.with_columns(line=pl.Series(line + offsets[:-1]), fields=pl.Series(fields))
        yield grid.slice(1) if line == header.line else grid
        line += int(offsets[-1])


def _has_regular_quotes(block: bytes, separator: str) -> bool:
    """Whether quotes only enclose whole fields. Polars misreads any others, such as the inches in 5'11"."""
    if b'"' not in block:
        return True
    data = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    # Before the first byte comes index -1, the block's closing line feed.
    neighbours = np.concatenate([data[quotes[0::2] - 1], data[quotes[1::2] + 1]])
    return len(quotes) % 2 == 0 and bool(np.isin(neighbours, [ord(separator), _NEWLINE, _QUOTE]).all())


def _requote(block: bytes, separator: str, first_line: int, source: TableFile) -> bytes:
    """Write the block again with regular quotes, line for line."""
    text = re.sub(f'" +(?=[{re.escape(separator)}\n])', '"', block.decode())
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != " ", strict=True)
    output = io.StringIO()
    writer = csv.writer(output, delimiter=separator, lineterminator="\n")
    line = first_line
    try:
        for cells in reader:
            writer.writerow(cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise source.error(
            f'line {line} opens a quote (") that does not close at the end of a field. Close it or remove it.'
        ) from error
    return output.getvalue().encode()


def _measure(block: bytes, separator: str) -> tuple[np.ndarray, np.ndarray]:
    """The number of lines before each row and before the block's end, and each row's number of fields.

    Polars reports neither, and would fill a short row with nulls.
    """
    data = np.frombuffer(block, np.uint8)
    newlines, separators = np.flatnonzero(data == _NEWLINE), data == ord(separator)
    ends = np.arange(len(newlines))
    if b'"' in block:
        outside = ~np.logical_xor.accumulate(data == _QUOTE)
        separators &= outside
        ends = ends[outside[newlines]]
    before = np.searchsorted(np.flatnonzero(separators), newlines[ends])
    return np.append(0, ends + 1), np.diff(before, prepend=0) + 1
