import importlib
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

import jmh_polars as jmh

ROOT = Path(__file__).parents[2]
BETWEEN_MARKERS = re.compile(r"<!-- begin (\w+) -->(.*?)<!-- end \1 -->", re.DOTALL)


@pytest.fixture
def part(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return lambda name: importlib.import_module(f"simulations.{name}")


def run(*arguments):
    command = [sys.executable, ROOT / "examples" / "paper_simulations.py", *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False)


@pytest.mark.slow
def test_every_study_runs_and_fills_its_place_in_the_page(tmp_path, part):
    page, text = tmp_path / "page.md", (ROOT / "docs/evidence/simulations.md").read_text(encoding="utf-8")
    page.write_text(text, encoding="utf-8")
    done = run("--replicates", "1", "--repeats", "1", "--subjects", "300", "--jobs", "2", "--write", page)
    assert done.returncode == 0, done.stderr
    written = page.read_text(encoding="utf-8")
    tables = dict(BETWEEN_MARKERS.findall(written))
    assert set(tables) == set(part("designs").STUDIES)
    assert all(table.strip().startswith("Replicates: 1.") for table in tables.values())
    assert all(line in done.stdout for table in tables.values() for line in table.splitlines())
    assert "| hazard 1 |" in done.stdout and "| hazard 1 |" not in written
    assert BETWEEN_MARKERS.sub("", written) == BETWEEN_MARKERS.sub("", text)
    assert re.search(r"association 1 \| `b\[Intercept\]` .* 0.207 \| 0.069 \| 0.076 \| 20.8 \|", tables["sim2"])
    assert "Model 2 - Model 3" in tables["sim6"]


def test_replicates_are_seeded_and_differ(part):
    study = part("designs").STUDIES["sim3"].resized(100)
    first, again, other = (part("replicates").run(study, (1, 2), 1, number).results for number in (0, 0, 1))
    assert first.equals(again) and (first["estimate"] != other["estimate"]).all()


def test_every_number_of_the_paper_has_a_row_to_stand_in(part):
    for (name,), printed in part("tables").PAPER.group_by("study"):
        study = part("designs").STUDIES[name]
        truth = jmh.true_values(study.scenario, **study.options)
        truth = truth.with_columns(pl.col("term").str.replace_all(r"bs\([^)]*\)", "B"))
        assert printed.join(truth, on=["submodel", "cause", "term"], how="anti", nulls_equal=True).is_empty()
        assert set(printed["table"]) == {arm.name for arm in study.arms}


def test_a_failed_fit_is_counted_and_does_not_cover(part):
    study = part("designs").STUDIES["sim3"].resized(200)
    good = replace(study, arms=study.arms[:1])
    broken = replace(study, arms=(replace(study.arms[0], model=jmh.JointModel("y ~ absent")),))
    cohorts, results, _ = zip(
        *(part("replicates").run(s, (1,), 1, j) for j, s in enumerate([good, broken])), strict=True
    )
    both = pl.concat(results)
    assert "| `profile` | 1 | 0 | 0 | 1 |" in part("tables").report("sim3", good, pl.concat(cohorts), both)
    exact = results[0].select("submodel", "cause", "term", truth="estimate")
    summary = part("tables").summarise(both, exact)
    assert summary.select("bias", "coverage").unique().rows() == [(0, 0.5)]
    assert summary["error"].to_list() == pytest.approx([0.125**0.5] * exact.height)
