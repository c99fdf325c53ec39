"""Markdown tables, and their places in the manual's pages."""

from collections.abc import Iterable, Sequence
from pathlib import Path


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int) -> str:
    rule = ["---" if j < text_columns else "--:" for j in range(len(header))]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows))


def around_markers(page: Path, name: str) -> tuple[str, str]:
    """The page up to an opening marker, and from the closing one."""
    opening, closing = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"{page} needs the markers {opening} and {closing}")
    return before + opening, closing + after


def put_between_markers(page: Path, name: str, text: str) -> None:
    before, after = around_markers(page, name)
    page.write_text(f"{before}\n\n{text}\n\n{after}", encoding="utf-8")


def without_rows(text: str, *submodels: str) -> str:
    """A script prints every term. A page leaves out the submodels that its question is not about."""
    starts = tuple(f"| {name} " for name in submodels)
    return "\n".join(line for line in text.split("\n") if not line.startswith(starts))
