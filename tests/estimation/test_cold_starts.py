"""A quick part of the sweep in examples/cold_starts.py, and models whose first steps are delicate."""

import runpy
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import jmh_polars as jmh

SWEEP = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cold_starts.py"))


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(("bili", "slopes", "shared"), marks=pytest.mark.slow),
        ("bili in days", "slope", "slope"),
        ("albumin by age", "intercepts", "value"),
        pytest.param(("hdl", "interaction", "slope"), marks=pytest.mark.slow),
    ],
    ids=" ".join,
)
def test_a_cold_start_reaches_what_restarts_reach(case):
    assert SWEEP["run"](SWEEP["Case"](*case))[0] == "maximum"


def test_bilirubin_with_slopes_in_both_parts_reaches_its_known_maximum():
    model = jmh.JointModel("y ~ x * t + (t | id)", "~ t + (t | id)", "Surv(exit, status) ~ x", "t")
    visits, subjects = SWEEP["tables"]("bili")
    with pytest.warns(jmh.ConvergenceWarning, match="near zero"):
        fit = model.fit(visits, subjects, se="none", control=SWEEP["CONTROL"])
    assert fit.converged and fit.log_likelihood == pytest.approx(-2238.02, abs=0.02)


def test_a_fit_that_gives_up_returns_the_best_state_that_it_reached(monkeypatch):
    from jmh_polars.estimation.ascent import Ascent, Step

    def astray(ascent, em_first, steps=Ascent.steps):
        yield from steps(ascent, em_first)
        ascent.point = ascent.likelihood.evaluate(ascent.point.position + 0.3)
        yield Step("quasi-newton", ascent.point, 50.0)
        ascent.distance = 50.0

    tables, model = jmh.simulate(200, seed=1), jmh.JointModel(**jmh.true_model())
    best = model.fit(*tables, se="none")
    monkeypatch.setattr(Ascent, "steps", astray)
    with pytest.warns(jmh.ConvergenceWarning):
        fit = model.fit(*tables, se="none", control=jmh.Control(max_iterations=len(best.history())))
    assert fit.history()["log_likelihood"][-1] < best.log_likelihood - 100
    assert fit.log_likelihood == pytest.approx(best.log_likelihood, abs=0.05)
    assert (fit.tidy()["estimate"] - best.tidy()["estimate"]).abs().max() < 0.02
    assert "nan" not in fit.message


def test_a_serial_correlation_that_many_close_readings_fix_far_from_its_start():
    rng, n = np.random.default_rng(1), 60
    time = np.concatenate([np.arange(40) / 365, np.linspace(0.2, 8, 60)])
    root = np.linalg.cholesky(0.95 * np.exp(-np.abs(time[:, None] - time) / 0.3) + 0.05 * np.eye(len(time)))

    def readings():
        b, slope, omega = rng.normal(size=(3, n, 1)) * [[[2]], [[0.3]], [[0.6]]]
        return (b + slope * time + np.exp(omega / 2) * (rng.normal(size=(n, len(time))) @ root.T)).ravel()

    visits = pl.DataFrame({"id": np.arange(n).repeat(len(time)), "time": np.tile(time, n), "a": readings()})
    means = [f"{name} ~ time + (time | id)" for name in "ab"]
    model = jmh.JointModel(means, "~ (1 | id)", correlation="serial", correlated_markers=False)
    fit = model.fit(visits.with_columns(b=readings()), se="none", control=SWEEP["CONTROL"])
    assert fit.solution.parameters.residual == pytest.approx([0.95, 0.3], rel=0.1)
