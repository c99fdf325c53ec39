"""Without an association, each option is a model that R fits. data/oracles.R made the values."""

from pathlib import Path

import polars as pl
import pytest
from hazard_cohort import SHARP, entered, model, tables

DATA = Path(__file__).parent / "data"
R, SUBJECTS = pl.read_csv(DATA / "oracles.csv"), pl.read_csv(DATA / "subjects.csv")
VISITS = tables(400)[0].join(SUBJECTS.select("id", "exit"), on="id").filter(pl.col("t") < pl.col("exit")).drop("exit")
CASES = {
    "by_cause": (
        {1: "Surv(exit, cause) ~ x + smoker + site", "2": "Surv(exit, cause) ~ x + I(x^2) + strata(site)"},
        {},
    ),
    "step": ("Surv(year, cause) ~ x + smoker + smoker:I(t >= 3)", {}),
    "curve": ("Surv(entry, exit, cause) ~ x + x:ns(t, knots=c(3), Boundary.knots=c(1, 7))", {}),
    "log": ("Surv(exit, cause) ~ x + x:log(t)", {}),
    "weibull": ("Surv(exit, cause) ~ x + smoker", {"baseline": "weibull"}),
    "grouped": ("Surv(year, cause > 0) ~ x + smoker", {"ties": "grouped"}),
}


@pytest.mark.parametrize("case", CASES)
def test_estimates_and_errors_are_those_of_r(case):
    hazard, options = CASES[case]
    data = entered(VISITS, SUBJECTS) if case == "curve" else (VISITS, SUBJECTS)
    fit, expected = model(hazard, "none", **options).fit(*data, control=SHARP), R.filter(case=case)
    found = fit.tidy().filter(pl.col("cause").is_not_null()).sort("cause", maintain_order=True)
    assert fit.converged
    assert found["estimate"].to_numpy() == pytest.approx(expected["estimate"].to_numpy(), abs=2e-4)
    assert found["std_error"].to_numpy() == pytest.approx(expected["std_error"].to_numpy(), rel=2e-3)
    if len(of_events := R.filter(case=f"{case}_likelihood")):
        alone = model(None).fit(*data, control=SHARP)
        assert fit.log_likelihood - alone.log_likelihood == pytest.approx(of_events["estimate"].sum(), abs=1e-3)
        assert fit.aic + 2 * fit.log_likelihood == pytest.approx(2 * len(fit.tidy()))
