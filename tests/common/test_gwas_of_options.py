"""Under each option, a variant's effects are those of the fit that has it as a covariate."""

import pytest
from analysis import Analysis
from covering import refusals_of
from installed_plugins import installed  # noqa: F401
from option_table import OPTIONS
from uses import gwas


@pytest.mark.slow
@pytest.mark.usefixtures("installed")
@pytest.mark.filterwarnings("ignore::jmh_polars.JMHWarning")
@pytest.mark.parametrize("option", [name for name in OPTIONS if not refusals_of((name,), "gwas()")])
def test_effects_are_those_of_a_refit(option, monkeypatch):
    """With 300 subjects, two valid standard errors may differ by a fifth."""
    if option == "between exams":  # 300 hardly tell its two hazards of death apart
        for module in ("option_cohort", "uses"):
            monkeypatch.setattr(f"{module}.SUBJECTS", 1500)
    found = gwas(Analysis.of((option,)), refit=1).drop_nulls("exact_estimate")
    gaps = (found["estimate"] - found["exact_estimate"]) / found["exact_std_error"]
    ratios = found["std_error"] / found["exact_std_error"]
    assert len(found) >= 4 and gaps.abs().max() < 0.1
    assert ratios.to_list() == pytest.approx([1] * len(found), rel=0.2)
