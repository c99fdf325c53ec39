"""The study of other explanations behind docs/reference/checks.md runs, at a small size."""

import pytest
from explanation_cases import explanations


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmh_polars.errors.JMHWarning")
def test_large_departures_are_named_and_mended():
    chosen = [explanations.SITUATIONS[j] for j in (0, 4, 7, 9, 10)]
    table = explanations.summary([explanations.one_cohort(one, 4000, 2, 0.4) for one in chosen])
    assert table["first_flag"].to_list() == ["none", "skewed_level", "bursts", "serial", "same_time"]
    assert table["bias"][-1] < -0.5 < -0.2 < table["bias_after"][-1]
