"""Special cases that R can fit: the values are those of data/cox.R, with survival 3.5 and nlme 3.1."""

from pathlib import Path

import polars as pl
import pytest

import jmh_polars as jmh

VISITS, SUBJECTS, COX, LME = (
    pl.read_csv(Path(__file__).parent / "data" / f"{name}.csv") for name in ("cox_visits", "cox_subjects", "cox", "lme")
)
TIGHT = jmh.Control(tolerance=1e-6, checks=False)  # the times are tied on purpose


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plain", {}),
        ("robust", {"se": "robust"}),
        ("weighted", {"weights": "w"}),
        ("clustered", {"weights": "w", "cluster": "family"}),
    ],
)
def test_no_association_is_a_breslow_cox_fit(name, options):
    hazard = "Surv(entry, exit, cause) ~ x + drug + strata(site)"
    model = jmh.JointModel("y ~ t + (t | id)", hazard=hazard, time="t", association="none")
    fit, cox = model.fit(VISITS, SUBJECTS, control=TIGHT, **options), COX.filter(fit=name)
    ours = fit.tidy().filter(submodel="hazard")
    assert ours["estimate"].to_list() == pytest.approx(cox["estimate"].to_list(), abs=1e-6)
    assert ours["std_error"].to_list() == pytest.approx(cox["std_error"].to_list(), rel=1e-3)
    last = fit.baseline_hazard().filter(stratum="b").group_by("cause", maintain_order=True).last()
    assert last["cumulative_hazard"].to_list() == pytest.approx(cox["last_hazard_b"][::2].to_list(), rel=1e-5)


def test_no_hazard_and_constant_variance_is_a_linear_mixed_model():
    fit = jmh.JointModel("y ~ t + (t | id)", time="t").fit(VISITS, control=TIGHT)
    assert [*fit.tidy()["estimate"], fit.log_likelihood] == pytest.approx(LME["value"].to_list(), abs=1e-4)
