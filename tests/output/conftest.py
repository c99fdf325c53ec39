"""A report, written and read back."""

from functools import partial
from html.parser import HTMLParser

import pytest

import jmh_polars as jmh
from jmh_polars.output.plots import figure


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.pieces = path.read_text(encoding="utf-8"), [], []
        self.rows = []
        self.feed(self.source)
        self.methods = next(text for kind, text in self.pieces if kind == "methods")
        self.text = " ".join(text for _, text in self.pieces)
        self.verdicts = [text for kind, text in self.pieces if kind == "verdict"]
        self.lead = self.text.partition("Methods Checks Appendix")[0]
        self.body = self.text.partition("Appendix: the model")[0].partition("break-before:page}")[2]
        self.images = [attributes["alt"] for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, text):
        if text.strip():
            self.pieces.append((self.tags[-1][1].get("class"), text))
            if self.tags[-1][0] in ("th", "td"):
                self.rows[-1].append(text)
            elif self.tags[-1][0] == "span":
                self.rows[-1][-1] += text

    def row(self, name):
        return next(row[1:] for row in self.rows if row[0] == name)


@pytest.fixture
def report(tmp_path):
    def write(fit, *tables, **options):
        make = partial(jmh.pooled_report, fit) if isinstance(fit, list) else fit.report
        make(tmp_path / "report.html", *tables, **options)
        return Page(tmp_path / "report.html")

    return write


@pytest.fixture
def no_pixels(monkeypatch):
    """Figures are still made, but not rendered, which is most of a report's time."""
    monkeypatch.setattr(figure, "png", lambda *_: b"")
