"""The manual's code runs, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

import jmh_polars as jmh
from jmh_polars.association.structure import ASSOCIATIONS
from jmh_polars.landmarking.variants import VARIANTS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order as one script. A warning that the page does not catch fails it."""
    script = tmp_path / "page.py"
    script.write_text("\n".join(BLOCK.findall(text_of(page))), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for kind in (ASSOCIATIONS, VARIANTS):
        monkeypatch.setattr(kind, "_classes", dict(kind._classes))
    runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"(?s)```.*?```|`[^`\n]*`", "", text_of(page))):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], target


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text_of(PAGES[0])] == []


def test_the_api_page_names_everything_public():
    public = [*jmh.__all__, *jmh.plot.__all__, *(name for name in dir(jmh.Fit) if not name.startswith("_"))]
    page = text_of(ROOT / "docs" / "api.md")
    assert [name for name in public if not re.search(rf"[`.]{name}\b", page)] == []
