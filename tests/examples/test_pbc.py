import runpy
from pathlib import Path

import polars as pl
import pytest

import jmh_polars as jmh

HERE = Path(__file__).parent
# From an independent implementation with a dense rule of integration.
REFERENCE = pl.read_csv(HERE / "data" / "pbc_fit.csv", schema_overrides={"cause": pl.String})
LOG_LIKELIHOOD = -2221.6746


def test_the_example_reproduces_the_reference_fit(capsys):
    with pytest.warns(jmh.DataWarning, match="the checks flag serial"):
        example = runpy.run_path(str(HERE.parents[1] / "examples" / "pbc.py"), run_name="__main__")
    printed, fit = capsys.readouterr().out, example["fit"]
    assert "log_bili" in printed and "omega[Intercept]" in printed
    assert fit.converged and fit.log_likelihood == pytest.approx(LOG_LIKELIHOOD, abs=0.25)
    empirical = fit.model.fit(example["load"](), se="empirical", start=fit, control=jmh.Control(checks=False))
    for kind, ours in (("se_profile", fit), ("se_empirical", empirical)):
        both = REFERENCE.join(ours.tidy(), on=["submodel", "cause", "term"], nulls_equal=True, suffix="_ours")
        assert both.height == REFERENCE.height == ours.tidy().height
        assert ((both["estimate_ours"] - both["estimate"]).abs() / both[kind]).max() < 0.05
        assert both["std_error"].to_numpy() == pytest.approx(both[kind].to_numpy(), rel=0.03)
