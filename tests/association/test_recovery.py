"""Every association recovers the truth from cohorts that were drawn without the library."""

import runpy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from installed_plugins import ROOT, installed  # noqa: F401
from numpy.testing import assert_allclose
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.errors import ModelWarning

COHORTS = runpy.run_path(str(ROOT / "examples" / "trajectory_cohort.py"))
Truth = COHORTS["Truth"]
MEAN, LOG_VARIANCE = (lambda p: p.mean, (0.3, -0.2)), (lambda p: p.log_variance, (0.6, 0.8))
EFFECTS = {
    "b[Intercept]": (lambda p: p.b0, (0.8, -0.5)),
    "b[time]": (lambda p: p.b1, (1.5, 1.5)),
    "omega[Intercept]": (lambda p: p.omega, (0.6, 0.8)),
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
    "slope": Truth(
        {
            "mean": (lambda p: p.mean, (0.3, -0.4)),
            "mean_slope": (lambda p: p.slope, (1.5, 3.0)),
            "log_variance": LOG_VARIANCE,
        }
    ),
    "frozen": Truth(
        {
            "mean": (lambda p: p.start, (0.5, -0.3)),
            "log_variance": (lambda p: replace(p, time=0.0).log_variance, (0.6, 0.8)),
        }
    ),
    "current_sd": Truth(
        {"mean": MEAN, "sd": (lambda p: np.exp(p.log_variance / 2), (1.0, 1.2))}, baseline=(0.015, 0.05)
    ),
    "cumulative_exposure": Truth(
        {
            "mean_area": (lambda p: p.start * p.time + p.slope * p.time**2 / 2, (0.12, -0.08)),
            "log_variance": LOG_VARIANCE,
        }
    ),
}


def assert_recovers(model, tables, truth):
    """Within 3.5 standard errors, which for the associations are small enough that zero would not pass."""
    fit = model.fit(*tables, se="empirical")  # the cheapest errors, and the smallest
    table = truth.join(fit.tidy(), on=["submodel", "cause", "term"], how="left", nulls_equal=True)
    assert fit.converged
    assert table["std_error"].null_count() == 0
    assert table.filter(submodel="association").height == fit.tidy().filter(submodel="association").height
    assert table.filter((pl.col("estimate") - pl.col("truth")).abs() > 3.5 * pl.col("std_error")).rows() == []
    assert table.filter(pl.col("std_error") > pl.col("truth").abs() / 3.5, submodel="association").rows() == []


def assert_truth_recovered(association, truth, people):
    model = jmh.JointModel(**truth.model(), association=association)
    assert_recovers(model, truth.draw(people, seed=1), truth.values())


@pytest.mark.usefixtures("installed")
@pytest.mark.parametrize(
    "association",
    with_slow([name for name in TRUTHS if name != "slope"], "value", "latent", "current_sd", "cumulative_exposure"),
)
def test_the_truth_is_recovered(association):
    assert_truth_recovered(association, TRUTHS[association], 3_000)


@pytest.mark.slow
def test_the_truth_is_recovered_with_slopes_and_the_absorbed_one_is_dropped():
    with pytest.warns(ModelWarning, match="'log_variance_slope' was dropped"):
        assert_truth_recovered("slope", TRUTHS["slope"], 3_000)


@pytest.mark.slow
@pytest.mark.parametrize("association", ["shared", "value"])
def test_the_truth_is_recovered_under_delayed_entry(association):
    assert_truth_recovered(association, replace(TRUTHS[association], latest_entry=3.0), 6_000)


def one_cause(rng, grid, hazard, visit_times, mean, log_variance, **columns):
    """The two tables, from (subjects, times) hazards on the grid and (subjects, visits) moments and covariates."""
    event = COHORTS["event_times"](rng, grid, hazard)
    exit = np.minimum(event, grid[-1])
    seen = visit_times < exit[:, None]
    columns |= {"y": rng.normal(mean, np.exp(log_variance / 2)), "time": np.broadcast_to(visit_times, seen.shape)}
    visits = pl.DataFrame({"id": np.nonzero(seen)[0]} | {name: values[seen] for name, values in columns.items()})
    return visits, pl.DataFrame({"id": np.arange(len(exit)), "exit": exit, "cause": event <= exit})


def truth_table(**submodels):
    rows = [
        (submodel, "1" if submodel == "association" else None, term, value)
        for submodel, terms in submodels.items()
        for term, value in terms.items()
    ]
    return pl.DataFrame(rows, schema=["submodel", "cause", "term", "truth"], orient="row")


def test_the_slope_of_the_log_variance_is_recovered():
    rng, grid, visit_times = np.random.default_rng(1), np.linspace(0, 3, 301), np.arange(0, 3, 0.15)
    b, omega, omega_slope = rng.normal(size=(3, 1_500, 1)) * np.array([1, 0.6, 0.6])[:, None, None]
    hazard = 0.15 * np.exp(0.5 * (b + 0.3 * grid) + 0.4 * (omega + omega_slope * grid) - 1.5 * omega_slope)
    tables = one_cause(rng, grid, hazard, visit_times, b + 0.3 * visit_times, omega + omega_slope * visit_times)
    model = jmh.JointModel("y ~ time + (1 | id)", "~ time + (time | id)", "Surv(exit, cause) ~ 1", association="slope")
    truth = truth_table(
        mean={"Intercept": 0.0, "time": 0.3},
        variance={"Intercept": 0.0, "time": 0.0},
        association={"mean": 0.5, "log_variance": 0.4, "log_variance_slope": -1.5},
        covariance={"var(b[Intercept])": 1.0, "var(omega[Intercept])": 0.36, "var(omega[time])": 0.36},
    )
    with pytest.warns(ModelWarning, match="'mean_slope' was dropped"):
        assert_recovers(model, tables, truth)


@pytest.mark.slow
def test_the_truth_is_recovered_with_a_spline_and_a_dose_that_is_carried_forward():
    rng, grid, visit_times = np.random.default_rng(1), np.linspace(0, 4, 801), np.arange(0, 4, 0.5)
    b0, b1, b2, omega = rng.normal(size=(4, 1_500, 1)) * np.array([1, 1, 1, 0.7])[:, None, None]
    doses = rng.normal(size=(1_500, len(visit_times)))

    def moments(time):
        dose, share = doses[:, np.searchsorted(visit_times, time, side="right") - 1], time / 4
        mean = dose + b0 + (1 + b1) * 2 * share * (1 - share) + (b2 - 1) * share**2
        return mean, -1 + 0.3 * dose + omega

    mean, log_variance = moments(grid)
    hazard = 0.3 * np.exp(0.5 * mean + 0.7 * log_variance)
    tables = one_cause(rng, grid, hazard, visit_times, *moments(visit_times), dose=doses)
    spline = "bs(time, degree=2, boundary_knots=[0, 4])"
    model = jmh.JointModel(
        f"y ~ dose + {spline} + ({spline} | id)", "~ dose + (1 | id)", "Surv(exit, cause) ~ 1", association="value"
    )
    truth = truth_table(
        mean={"Intercept": 0.0, "dose": 1.0, f"{spline}[1]": 1.0, f"{spline}[2]": -1.0},
        variance={"Intercept": -1.0, "dose": 0.3},
        association={"mean": 0.5, "log_variance": 0.7},
        covariance={f"var(b[{spline}[2]])": 1.0, "var(omega[Intercept])": 0.49},
    )
    assert_recovers(model, tables, truth)


def test_with_random_intercepts_alone_latent_is_shared():
    """The two climb in different coordinates, so both must be taken to the very top."""
    tables, control = jmh.simulate(500, seed=3), jmh.Control(tolerance=1e-6, quadrature_tolerance=1e-5)
    models = (jmh.JointModel(**jmh.true_model(), association=name) for name in ("shared", "latent"))
    shared, latent = (model.fit(*tables, control=control) for model in models)
    assert latent.log_likelihood == pytest.approx(shared.log_likelihood, abs=1e-6)
    assert_allclose((latent.tidy()["estimate"] - shared.tidy()["estimate"]) / shared.tidy()["std_error"], 0, atol=1e-4)
    assert_allclose(latent.tidy()["std_error"], shared.tidy()["std_error"], rtol=1e-3)  # from differences of scores


@pytest.mark.slow
def test_the_coverage_example_runs():
    script = ROOT / "examples" / "association_coverage.py"
    command = [sys.executable, script, "--replicates=2", "--people=300", "--processes=1"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert printed.count("2 replicates of") == printed.count("; 0 failed") == 3
    assert "| association 2 | `log_variance` | 0.300 |" in printed
