"""The report as HTML. All text passes through `_html`, and figures are pixels, so a user's names cannot be markup."""

from base64 import b64encode
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from jmh_polars.output.display import Facts, Summary, Table, escaped, facts_html, table_html
from jmh_polars.output.report.answers import Answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 150
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1b1b1b;background:#fff;max-width:54em;margin:0 auto;padding:1em 1em 3em;
overflow-wrap:break-word}
h1{font-size:1.7em;line-height:1.2}h2{font-size:1.25em;margin-top:2em;padding-top:.6em;border-top:1px solid #ccc}
a{color:#005a8c}li{margin:.5em 0}
.answers{background:#eef5fa;padding:.6em 1em .6em 2.2em;border-radius:4px}.answers a{display:block}
.verdict{font-weight:bold}.caution{background:#fff3e6;border-left:5px solid #d55e00;padding:.6em .9em}
.wide{overflow-x:auto;margin:1em 0}img{display:block;max-width:100%;min-width:34em;height:auto}
table{border-collapse:collapse;font-size:.92em;font-variant-numeric:tabular-nums}
caption{text-align:left;font-weight:bold;padding:.2em 0}thead th{border-bottom:1px solid}
th,td{padding:.15em .7em;text-align:right;vertical-align:top;white-space:nowrap}th:first-child{padding-left:0}
.jmh-text{text-align:left;white-space:normal;overflow-wrap:anywhere;font-weight:normal;min-width:8em}
.jmh-note{font-size:.9em;color:#555;margin:.3em 0}
@media (max-width:36em){table{font-size:.78em}th,td{padding:.15em .35em}}
@media print{img{min-width:0}.wide{break-inside:avoid}h2{break-after:avoid}}
"""


class Picture(NamedTuple):
    figure: "Figure"
    description: str


class Section(NamedTuple):
    question: str
    answer: Answer
    pictures: Sequence[Picture | str]  # text says why one is missing


def page(
    title: str,
    summary: Summary,
    cautions: Sequence[str],
    sections: Sequence[Section],
    findings: Facts,
    checks: Sequence[Picture | str],
) -> str:
    numbered = list(enumerate(sections, start=1))
    body = [
        f"<h1>{escaped(title)}</h1>",
        *(f'<p class="caution"><strong>Warning:</strong> {escaped(caution)}</p>' for caution in cautions),
        '<ol class="answers">',
        *(f'<li><a href="#q{n}">{escaped(s.question)}</a>{escaped(s.answer.verdict)}</li>' for n, s in numbered),
        "</ol>",
        _wide(facts_html(summary.facts)),
        *(_section(number, section) for number, section in numbered),
        "<h2>Checks of the model</h2>",
        _wide(facts_html(findings)),
        *map(_picture, checks),
        "<h2>All estimates</h2>",
        *map(_table, summary.tables),
        _wide(facts_html(summary.footer)),
    ]
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><title>{escaped(title)}</title>'
        f"<style>{_STYLE}</style>"
    )
    return "\n".join(["<!DOCTYPE html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>\n"])


def _section(number: int, section: Section) -> str:
    answer = section.answer
    return "\n".join(
        [
            f'<h2 id="q{number}">{number}. {escaped(section.question)}</h2>',
            f'<p class="verdict">{escaped(answer.verdict)}</p>',
            *(f"<p>{escaped(paragraph)}</p>" for paragraph in answer.paragraphs),
            *map(_picture, section.pictures),
            *map(_table, answer.tables),
        ]
    )


def _picture(picture: Picture | str) -> str:
    from jmh_polars.output.plots.figure import png

    if isinstance(picture, str):
        return f'<p class="jmh-note">{escaped(picture)}</p>'
    data, width = b64encode(png(picture.figure, _DPI)).decode(), round(100 * picture.figure.get_figwidth())
    return _wide(f'<img alt="{escaped(picture.description)}" width="{width}" src="data:image/png;base64,{data}">')


def _table(table: Table) -> str:
    return _wide(table_html(table))


def _wide(content: str) -> str:
    """On a narrow screen it scrolls by itself, and does not shrink past reading."""
    return f'<div class="wide">{content}</div>'
