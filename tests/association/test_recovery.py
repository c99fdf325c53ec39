"""Every association recovers the truth from cohorts that were drawn without the library."""

import os
import runpy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from installed_plugins import ROOT, installed  # noqa: F401
from numpy.testing import assert_allclose

import jmh_polars as jmh
from jmh_polars.errors import ModelWarning

Truth = runpy.run_path(str(ROOT / "examples" / "trajectory_cohort.py"))["Truth"]
MEAN, LOG_VARIANCE = (lambda p: p.mean, (0.3, -0.2)), (lambda p: p.log_variance, (0.6, 0.4))
EFFECTS = {
    "b[Intercept]": (lambda p: p.b0, (0.8, -0.3)),
    "b[time]": (lambda p: p.b1, (1.0, 1.0)),
    "omega[Intercept]": (lambda p: p.omega, (0.6, 0.4)),
}
TRUTHS = {
    "none": Truth({}),
    "shared": Truth(EFFECTS, baseline=(0.1, 0.08)),
    "value": Truth({"mean": MEAN, "log_variance": LOG_VARIANCE}),
    "latent": Truth(
        {
            "latent_mean": (lambda p: p.b0 + p.b1 * p.time, (0.4, -0.3)),
            "latent_log_variance": (lambda p: p.omega, (0.6, 0.4)),
        }
    ),
    "slope": Truth({"mean": MEAN, "mean_slope": (lambda p: p.slope, (1.0, 1.5)), "log_variance": LOG_VARIANCE}),
    "frozen": Truth(
        {
            "mean": (lambda p: p.start, (0.5, -0.3)),
            "log_variance": (lambda p: replace(p, time=0.0).log_variance, (0.6, 0.4)),
        }
    ),
    "current_sd": Truth(
        {"mean": MEAN, "sd": (lambda p: np.exp(p.log_variance / 2), (1.0, 0.6))}, baseline=(0.015, 0.05)
    ),
    "cumulative_exposure": Truth(
        {
            "mean_area": (lambda p: p.start * p.time + p.slope * p.time**2 / 2, (0.12, -0.08)),
            "log_variance": LOG_VARIANCE,
        }
    ),
}


def assert_recovers(fit, truth):
    """Within 3.5 standard errors, which for the associations are small enough that zero would not pass."""
    table = truth.values().join(fit.tidy(), on=["submodel", "cause", "term"], how="full", nulls_equal=True)
    assert fit.converged
    assert table.select("truth", "estimate").null_count().row(0) == (0, 0)
    assert table.filter(~((pl.col("estimate") - pl.col("truth")).abs() < 3.5 * pl.col("std_error"))).is_empty()
    assert table.filter(
        pl.col("submodel") == "association", pl.col("std_error") > pl.col("truth").abs() / 3.5
    ).is_empty()


@pytest.mark.parametrize("association", [name for name in TRUTHS if name != "slope"])
def test_the_truth_is_recovered(installed, association):  # noqa: F811
    truth = TRUTHS[association]
    assert_recovers(jmh.JointModel(**truth.model(), association=association).fit(*truth.draw(4_000, seed=1)), truth)


def test_the_truth_is_recovered_with_slopes_and_the_absorbed_one_is_dropped():
    truth = TRUTHS["slope"]
    with pytest.warns(ModelWarning, match="'log_variance_slope' was dropped"):
        fit = jmh.JointModel(**truth.model(), association="slope").fit(*truth.draw(4_000, seed=1))
    assert_recovers(fit, truth)


@pytest.mark.parametrize("association", ["shared", "value"])
def test_the_truth_is_recovered_under_delayed_entry(association):
    truth = replace(TRUTHS[association], latest_entry=3.0)
    assert_recovers(jmh.JointModel(**truth.model(), association=association).fit(*truth.draw(7_000, seed=2)), truth)


def test_with_random_intercepts_alone_latent_is_shared():
    tables = jmh.simulate(500, seed=3)
    shared, latent = (
        jmh.JointModel(**jmh.true_model(), association=name).fit(*tables) for name in ("shared", "latent")
    )
    assert latent.log_likelihood == pytest.approx(shared.log_likelihood, abs=1e-6)
    columns = ["estimate", "std_error"]
    assert_allclose(latent.tidy().select(columns), shared.tidy().select(columns), rtol=1e-6)


def test_the_coverage_example_runs():
    command = [sys.executable, ROOT / "examples" / "association_coverage.py", "--replicates=2", "--subjects=300"]
    printed = subprocess.run(
        command, check=True, capture_output=True, encoding="utf-8", env=os.environ | {"PYTHONUTF8": "1"}
    ).stdout
    assert "value: 2 replicates" in printed
    assert "delayed_entry: 2 replicates" in printed
    assert "log_variance" in printed
