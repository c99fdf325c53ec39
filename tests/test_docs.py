"""The manual's code runs, and its links lead somewhere."""

import re
import runpy
from itertools import groupby
from pathlib import Path

import polars as pl
import pytest
from click.testing import CliRunner
from polars.testing import assert_frame_equal
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.association.structure import ASSOCIATIONS
from jmh_polars.cli import main
from jmh_polars.landmarking.variants import VARIANTS
from jmh_polars.refusals import REFUSALS

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
INDEX, FIRST_STUDY = DOCS / "README.md", DOCS / "guide" / "first-study.md"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text_of(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def run_code(page, tmp_path, monkeypatch):
    """A page's blocks run in order as one script."""
    script = tmp_path / "page.py"
    script.write_text("\n".join(BLOCK.findall(text_of(page))), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for kind in (ASSOCIATIONS, VARIANTS):
        monkeypatch.setattr(kind, "_classes", dict(kind._classes))
    return runpy.run_path(str(script), run_name="__main__")


WITH_CODE = [page for page in PAGES if BLOCK.search(text_of(page)) and page != FIRST_STUDY]
LONG_STEMS = "biomarkers", "plots", "power", "residuals", "paper-analysis", "report", "prediction"
LONG = [page for page in WITH_CODE if page.stem in LONG_STEMS]


@pytest.mark.parametrize("page", with_slow(WITH_CODE, *LONG), ids=name_of)
def test_code_runs(page, tmp_path, monkeypatch):
    """A warning that the page does not catch fails it."""
    run_code(page, tmp_path, monkeypatch)


@pytest.mark.slow
def test_the_first_study_gives_its_numbers_from_python_and_from_its_file(tmp_path, monkeypatch):
    page = text_of(FIRST_STUDY)
    with pytest.warns(jmh.DataWarning) as said:
        made = run_code(FIRST_STUDY, tmp_path, monkeypatch)
    (warning,) = (str(one.message) for one in said if issubclass(one.category, jmh.JMHWarning))
    assert warning.partition(" See fit")[0] in page
    assert not made["fit"].checks()["flagged"].any()
    for fit in (made["first"], made["fit"]):
        ratios = jmh.variability_ratios(fit, sd=15, reference=10)
        for row in ratios.select("hazard_ratio", "conf_low", "conf_high").rows():
            assert "{:.2f} ({:.2f} to {:.2f})".format(*row) in page

    for row in made["others"].select("hazard_ratio", "conf_low", "conf_high").rows():
        assert "{:.2f} ({:.2f} to {:.2f})".format(*row) in page

    Path("nafld.toml").write_text(re.search(r"(?s)```toml\n(.*?)```", page)[1], encoding="utf-8")
    result = CliRunner().invoke(main, re.search(r"```sh\njmh-polars (.*)", page)[1], catch_exceptions=False)
    assert result.exit_code == 0 and "Warning" not in result.stderr, result.output
    tables = {"estimates": made["fit"].tidy(), "variability_ratios": made["ratios"], "validation": made["scores"]}
    for name, table in tables.items():
        written = pl.read_csv(f"nafld_results/tables/{name}.csv", schema=table.schema)
        assert_frame_equal(written, table, rel_tol=1e-9, abs_tol=0)


def test_the_guide_can_be_read_in_twenty_minutes():
    spine = [page for page in FIRST_STUDY.parent.glob("*.md") if page.stem not in ("from-r", "paper-analysis")]
    words = [word for page in spine for word in text_of(page).split()]
    assert sum(any(map(str.isalpha, word)) for word in words) < 3800


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_and_headings(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"(?s)```.*?```|`[^`\n]*`", "", text_of(page))):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], target


def test_pages_that_code_and_commands_name_exist():
    folders = ("jmh_polars", "examples", "benchmarks")
    for file in [*PAGES, *(file for folder in folders for file in (ROOT / folder).rglob("*.py"))]:
        named = re.findall(r"docs/[\w/-]+\.md", text_of(file))
        assert [name for name in named if not (ROOT / name).exists()] == [], name_of(file)


def test_the_index_lists_every_page():
    names = [page.relative_to(DOCS).as_posix() for page in PAGES[1:] if page != INDEX]
    assert [name for name in names if f"({name})" not in text_of(INDEX)] == []
    assert "(docs/README.md" in text_of(PAGES[0])


def test_the_api_page_names_everything_public():
    public = [*jmh.__all__, *jmh.plot.__all__, *(name for name in dir(jmh.Fit) if not name.startswith("_"))]
    page = text_of(ROOT / "docs" / "api.md")
    assert [name for name in public if not re.search(rf"[`.]{name}\b", page)] == []


def test_the_manual_shows_the_list_of_refusals():
    """Neighbours that differ only in their first option share a row."""
    rows = []
    for (others, reason), group in groupby(REFUSALS, lambda one: (one.options[1:], one.reason)):
        first = " or ".join(f"`{one.options[0]}`" for one in group)
        rows.append(f"| {first} with {' with '.join(f'`{name}`' for name in others)} | {reason} |")
    (section,) = (
        text_of(page).partition("| Options | Why |")[2] for page in PAGES if "| Options | Why" in text_of(page)
    )
    assert section.split("\n\n")[0].strip().splitlines()[1:] == rows


def test_nothing_tells_users_to_install_this_project_by_name():
    """It is not in a public index, where a stranger could take its name."""
    files = [*PAGES, *ROOT.glob("plugins/*/README.md"), *ROOT.glob("examples/*.py"), *ROOT.glob("jmh_polars/**/*.py")]
    assert [name_of(file) for file in files if re.search(r"install [^\n`]*jmh.polars", text_of(file))] == []
