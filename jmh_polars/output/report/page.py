"""The report as HTML. All text passes through `escaped`, and figures are pixels, so no name can become markup."""

import re
from base64 import b64encode
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from jmh_polars.output.display import Facts, Summary, Table, escaped, facts_html, table_html
from jmh_polars.output.report.words import Answer, Block, Note

_DPI = 150
_ROOMY = 5  # the most columns that have room for their intervals on one line
_BRACKETED = re.compile(r"<td>([^<(]+)( \([^<]+\))</td>")  # an interval, which gets its own line where room is short
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1b1b1b;background:#fff;max-width:54em;margin:0 auto;padding:1em 1em 3em;
overflow-wrap:break-word}
h1{font-size:1.7em;line-height:1.2}h2{font-size:1.25em;margin-top:2em;padding-top:.6em;border-top:1px solid #ccc}
a{color:#005a8c}nav a{margin-right:1em;white-space:nowrap}
.answers{background:#eef5fa;padding:.4em 1em .4em 2.2em;border-radius:4px}.answers li{margin:.8em 0}
.answers a{display:block}.answers p{margin:.35em 0}
.verdict{font-weight:bold}.caution{background:#fff3e6;border-left:5px solid #d55e00;padding:.6em .9em}
.wide{overflow-x:auto;margin:1.4em 0 .3em}img{display:block;max-width:100%;height:auto}
.title{font-size:.92em;font-weight:bold;margin:0}
table{border-collapse:collapse;font-size:.92em;font-variant-numeric:tabular-nums;min-width:min(100%,36em)}
caption{text-align:left;font-weight:bold;padding:.2em 0;max-width:calc(100vw - 3em)}thead th{border-bottom:1px solid}
th,td{padding:.15em .7em;text-align:right;vertical-align:top;white-space:nowrap}th:first-child{padding-left:0}
thead th{white-space:normal;vertical-align:bottom}tbody tr+tr{border-top:1px solid #eee}
.jmh-text{text-align:left;white-space:normal;overflow-wrap:anywhere;font-weight:normal;min-width:8em}
.jmh-note{font-size:.9em;color:#555;margin:.3em 0 1em}
@media (max-width:36em){h1{font-size:1.35em}table{font-size:.78em}th,td{padding:.15em .35em}
.answers{padding-left:1.8em;padding-right:.6em}}
@media print,(max-width:50em){td span{display:block;color:#555}}
.dense td span{display:block;color:#555}.dense th,.dense td{padding:.15em .4em}
@page{margin:16mm}
@media print{body{font-size:10pt;max-width:none;padding:0}nav{display:none}a{color:inherit;text-decoration:none}
img{max-height:230mm;object-fit:contain}.wide{overflow:visible}
.block,tr,.caution,.answers p{break-inside:avoid}h2,.verdict,.answers a{break-after:avoid}#appendix{break-before:page}
.answers{border:1px solid #bcd}}
"""


class Question(NamedTuple):
    text: str
    answer: Answer


class Page(NamedTuple):
    title: str
    cautions: Sequence[str]
    overview: Sequence[Block]
    questions: Sequence[Question]
    cohort: Sequence[Block]
    findings: Facts  # in plain words
    checks: Sequence[Block]
    methods: str
    summary: Summary
    measured: Facts  # by the checks, with their remedies


def as_html(page: Page) -> str:
    title, body = page.title, _body(page)
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><title>{escaped(title)}</title>'
        f"<style>{_STYLE}</style>"
    )
    return "\n".join(["<!DOCTYPE html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>\n"])


def _body(page: Page) -> Iterator[str]:
    numbered = list(enumerate(page.questions, start=1))
    yield f"<h1>{escaped(page.title)}</h1>"
    yield from (f'<p class="caution"><strong>Warning:</strong> {escaped(caution)}</p>' for caution in page.cautions)
    yield from map(_block, page.overview)
    yield '<ol class="answers">'
    for number, (text, answer) in numbered:
        verdict, quotes = f"<strong>{escaped(answer.verdict)}</strong>", "".join(map(_block, answer.quotes))
        yield f'<li><a href="#q{number}">{escaped(text)}</a>{verdict}{quotes}</li>'
    yield "</ol>"
    parts = ["cohort"] * bool(page.cohort) + ["methods", "checks", "appendix"]
    yield "<nav>" + " ".join(f'<a href="#{part}">{part.capitalize()}</a>' for part in parts) + "</nav>"
    if page.cohort:
        yield '<h2 id="cohort">The cohort</h2>'
        yield from map(_block, page.cohort)
    for number, (text, answer) in numbered:
        yield f'<h2 id="q{number}">{number}. {escaped(text)}</h2><p class="verdict">{escaped(answer.verdict)}</p>'
        yield from map(_block, answer.blocks)
    yield '<h2 id="methods">Methods</h2>'
    yield _block(Note("A paragraph to start from. Add how the cohort, the readings and the events were obtained."))
    yield f'<p class="methods">{escaped(page.methods)}</p>'
    yield '<h2 id="checks">Checks of the model</h2>'
    yield _wide(facts_html(page.findings))
    yield from map(_block, page.checks)
    yield '<h2 id="appendix">Appendix: the model, its tests and all estimates</h2>'
    yield _wide(facts_html(page.summary.facts))
    yield from (_block(f"Warning: {caution}") for caution in page.summary.cautions)
    yield from (_block(" ".join(answer.technical)) for _, answer in page.questions if answer.technical)
    blocks = [*page.cohort, *(block for _, answer in page.questions for block in answer.blocks), *page.checks]
    yield from (_block(block.technical) for block in blocks if isinstance(block, Note) and block.technical)
    yield from map(_block, page.summary.tables)
    if page.measured:
        yield '<p class="title">What the checks measured, and their remedies</p>' + _wide(facts_html(page.measured))
    yield _wide(facts_html(page.summary.footer))


def _block(block: Block) -> str:
    from jmh_polars.output.plots.figure import png

    if isinstance(block, str):
        return f"<p>{escaped(block)}</p>"
    if isinstance(block, Note):
        return f'<p class="jmh-note">{escaped(block.text)}</p>'
    if isinstance(block, Table):  # the note does not scroll with it
        note = _block(Note(block.note)) if block.note else ""
        table = _BRACKETED.sub(r"<td>\1<span>\2</span></td>", table_html(replace(block, note="")))
        return f'<div class="block{" dense" * (len(block.header) > _ROOMY)}">{_wide(table)}{note}</div>'
    if layout := block.figure.get_layout_engine():  # once, where saving would draw the figure to lay it out
        layout.execute(block.figure)
        block.figure.set_layout_engine(None)
    data, width = b64encode(png(block.figure, _DPI)).decode(), round(100 * block.figure.get_figwidth())
    image = f'<img alt="{escaped(block.description)}" width="{width}" src="data:image/png;base64,{data}">'
    return f'<div class="block wide"><p class="title">{escaped(block.description)}</p>{image}</div>'


def _wide(content: str) -> str:
    """On a narrow screen it scrolls by itself, and does not shrink past reading."""
    return f'<div class="wide">{content}</div>'
