"""Simulated cohorts with the answers of an independent implementation, which used 21 x 9 nodes or more."""

import json
from pathlib import Path

import polars as pl
import pytest

import jmh_polars as jmh

HERE = Path(__file__).parent


def load(case):
    stored = json.loads((HERE / case / "fit.json").read_text())
    tables = [pl.read_parquet(HERE / case / f"{name}.parquet") for name in ("visits", "subjects")]
    return jmh.JointModel(**stored["model"]), tables, stored["log_likelihood"]


@pytest.mark.parametrize("se", ["empirical", "profile"])
@pytest.mark.parametrize("case", ["linear", "strong", "sparse", "spline"])
def test_estimates_and_errors(case, se):
    model, tables, log_likelihood = load(case)
    fit, terms = (
        model.fit(*tables, se=se),
        pl.read_csv(HERE / case / "terms.csv", schema_overrides={"cause": pl.String}),
    )
    both = terms.join(fit.tidy(), on=["submodel", "cause", "term"], nulls_equal=True, suffix="_ours")
    assert fit.converged
    assert len(both) == len(terms) == len(fit.tidy())
    assert ((both["estimate_ours"] - both["estimate"]) / both["se_empirical"]).abs().max() < 0.05
    assert (both["std_error"] / both[f"se_{se}"] - 1).abs().max() < 0.03
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.25)


def test_risks():
    model, tables, _ = load("linear")
    stored = pl.read_parquet(HERE / "linear" / "risk.parquet").cast({"cause": pl.String, "horizon": pl.Float64})
    ours = model.fit(*tables, se="none").predict(*tables, landmark=3, horizons=stored["horizon"].unique().to_list())
    both = stored.join(ours, on=["id", "horizon", "cause"], suffix="_ours")
    assert len(both) == len(stored)
    assert (both["risk_ours"] - both["risk"]).abs().max() < 0.001
