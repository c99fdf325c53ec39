"""The examples of several biomarkers run, and give what the manual says."""

import runpy
from pathlib import Path

import polars as pl
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_one_replicate_is_near_the_truth(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    study = runpy.run_path(str(EXAMPLES / "biomarker_coverage.py"))
    run, truth = study["replicate"](study["MODEL"], 1_000, 0), study["true_values"]()
    assert run["term"].equals(truth["term"])
    assert ((run["estimate"] - truth["truth"]).abs() / run["std_error"]).max() < 3.5
    assert "1 cohorts of 1,000; 0 failed" in study["report"]([run], 1_000, truth)


@pytest.mark.slow
def test_held_out_risks_on_real_records():
    example = runpy.run_path(str(EXAMPLES / "second_biomarker.py"))
    visits, subjects = example["load"]()
    assert (len(subjects), visits["sbp"].count(), visits["hdl"].count()) == (4_208, 16_821, 42_108)
    gain = example["gain"](*(table.filter(pl.col("id") % 3 == 0) for table in (visits, subjects)))
    assert gain.filter(metric="auc").select("value", "reference").row(0) == pytest.approx((0.852, 0.845), abs=0.04)
