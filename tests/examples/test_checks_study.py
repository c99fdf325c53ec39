"""The study behind docs/evidence/departures.md runs, at a small size."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmh_polars.errors.JMHWarning")
def test_the_large_departures_are_named_and_mended(monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    study = runpy.run_path(str(EXAMPLES / "checks_study.py"))
    rows = [study["one_cohort"](departure, 2000, 1) for departure in study["MAIN"][:5]]
    assert [row["named_first"] for row in rows] == [None, True, True, True, True]
    assert rows[2]["bias"] < rows[2]["bias_after"] == rows[0]["bias"]
    study["show"](rows)
    assert "Every row twice" in capsys.readouterr().out
