"""Titled tables of text, laid out for a terminal or a web page. Nothing here knows what they hold."""

import textwrap
import unicodedata
from dataclasses import dataclass
from html import escape

WIDTH = 100
_NARROWEST_NAME = 24
_STYLE = (
    "<style>.jmh-summary{max-width:60em}.jmh-summary table{border-collapse:collapse;margin:1em 0 .3em;width:auto}"
    ".jmh-summary caption{caption-side:top;text-align:left;font-weight:bold;color:inherit;padding:.2em 0}"
    ".jmh-summary th,.jmh-summary td{padding:.15em .7em;text-align:right;white-space:nowrap}"
    ".jmh-summary thead th{border-bottom:1px solid}"
    ".jmh-summary .jmh-text{text-align:left;white-space:normal;overflow-wrap:anywhere;font-weight:normal;min-width:9em}"
    ".jmh-summary .jmh-note{font-size:.9em;opacity:.8;margin:.2em 0}"
    ".jmh-summary .jmh-caution{border-left:4px solid #c60;padding:.3em .7em}</style>"
)

Facts = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Table:
    """The first column names the row, and the others hold numbers."""

    key: str  # by which a report picks it
    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    note: str = ""


@dataclass(frozen=True, repr=False)
class Summary:
    title: str
    facts: Facts
    cautions: tuple[str, ...]
    tables: tuple[Table, ...]
    footer: Facts

    def __repr__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        return summary_html(self)


def summary_text(summary: Summary) -> str:
    blocks = [[*_wrapped(summary.title), *_facts_text(summary.facts)]]
    blocks += [_wrapped(caution, "WARNING: ") for caution in summary.cautions]
    blocks += [*map(_table_text, summary.tables), _facts_text(summary.footer)]
    return "\n\n".join("\n".join(block) for block in blocks)


def _facts_text(facts: Facts) -> list[str]:
    width = max((len(label) for label, _ in facts), default=0)
    return [line for label, text in facts for line in _wrapped(text, f"  {label:<{width}}  ")]


def _table_text(table: Table) -> list[str]:
    """A name too long for its column gets a line of its own, so that nothing is cut off."""
    rows = [tuple(map(printable, row)) for row in (table.header, *table.rows)]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    room = max(WIDTH - 2 - sum(width + 2 for width in widths[1:]), _NARROWEST_NAME)
    widths[0] = max((_width(name) for name, *_ in rows if _width(name) <= room), default=0)
    lines = _wrapped(table.title)
    for name, *cells in rows:
        if _width(name) > room:
            lines, name = lines + _wrapped(name, "  "), ""
        figures = (" " * (width + 2 - _width(cell)) + cell for cell, width in zip(cells, widths[1:], strict=True))
        lines.append(f"  {name}{' ' * (widths[0] - _width(name))}{''.join(figures)}".rstrip())
    return lines + _wrapped(table.note, "  ")


def _wrapped(text: str, first: str = "") -> list[str]:
    indent = " " * len(first)
    return textwrap.wrap(printable(text), WIDTH, initial_indent=first, subsequent_indent=indent, break_on_hyphens=False)


def printable(text: str) -> str:
    """Control characters in a user's label must not drive the terminal."""
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in text)


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def summary_html(summary: Summary) -> str:
    parts = [
        f"<p><strong>{escaped(summary.title)}</strong></p>",
        facts_html(summary.facts),
        *(f'<p class="jmh-caution"><strong>Warning:</strong> {escaped(caution)}</p>' for caution in summary.cautions),
        *map(table_html, summary.tables),
        facts_html(summary.footer),
    ]
    # The last two classes keep a notebook from reading the text between two dollar signs as TeX.
    return f'<div class="jmh-summary tex2jax_ignore mathjax_ignore">{_STYLE}{"".join(parts)}</div>'


def facts_html(facts: Facts) -> str:
    rows = (f'<tr>{_name_html(label, "row")}<td class="jmh-text">{escaped(text)}</td></tr>' for label, text in facts)
    return f"<table><tbody>{''.join(rows)}</tbody></table>"


def table_html(table: Table) -> str:
    head = _name_html(table.header[0], "col") + "".join(f'<th scope="col">{escaped(h)}</th>' for h in table.header[1:])
    body = "".join(
        f"<tr>{_name_html(name, 'row')}{''.join(f'<td>{escaped(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in table.rows
    )
    note = f'<p class="jmh-note">{escaped(table.note)}</p>' if table.note else ""
    caption = f"<caption>{escaped(table.title)}</caption>"
    return f"<table>{caption}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{note}"


def _name_html(name: str, scope: str) -> str:
    return f'<th scope="{scope}" class="jmh-text">{escaped(name)}</th>'


def escaped(text: str) -> str:
    return escape(printable(text))
