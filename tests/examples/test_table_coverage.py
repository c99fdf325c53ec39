"""The coverage study runs, and one cohort's estimates lie near the truths that it states."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
def test_one_replicate_is_near_the_truth(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    study = runpy.run_path(str(EXAMPLES / "table_coverage.py"))
    results = list(study["replicate"](0, study["true_values"](), {}))
    assert len(results) == 14
    assert [what for what, truth, estimate, low, high in results[:-1] if abs(estimate - truth) > high - low] == []
    assert results[-1][2] < results[1][2]  # the two-stage ratio falls short of the joint model's
