"""Each option of the errors and the hazards gives on two workers what it gives in one process."""

import pytest
from hazard_cohort import QUIET, entered, model, tables
from slow_cases import with_slow

import jmh_polars as jmh

HAZARD = "Surv(entry, exit, cause) ~ x"
MODELS = {
    "correlated t errors": model(HAZARD, correlation="serial", family="t"),
    "spline by cause": model({1: f"{HAZARD} + smoker", 2: f"{HAZARD} + strata(site)"}, baseline="spline"),
    "curved": model(HAZARD, "curved(value)"),
    "grouped, in time": model(
        "Surv(entry, year, cause) ~ x + x:ns(t, df=2)", jmh.OverTime("shared", "I(t > 3)"), ties="grouped"
    ),
}


@pytest.mark.filterwarnings("ignore::jmh_polars.ConvergenceWarning")  # these errors are in truth independent and normal
@pytest.mark.parametrize("name", with_slow(MODELS, "grouped, in time", "curved"))
@pytest.mark.slow
def test_workers_agree_with_one_process(name, client):
    data = entered(*tables(400, seed=1))
    here, there = (MODELS[name].fit(*data, control=QUIET, client=where) for where in (None, client))
    assert there.log_likelihood == pytest.approx(here.log_likelihood, abs=1e-3)
    for column in ("estimate", "std_error"):
        ours, theirs = (fit.tidy().remove(submodel="residual")[column].to_numpy() for fit in (here, there))
        assert theirs == pytest.approx(ours, abs=2e-3)
