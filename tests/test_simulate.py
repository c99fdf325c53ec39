import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.interpolate import BSpline

from jmh_polars.errors import ModelError
from jmh_polars.simulate import SCENARIOS, simulate, true_model, true_values


@pytest.mark.parametrize(
    ("scenario", "shares", "visits_each"),
    [
        ("linear", (0.21, 0.47, 0.32), 13),  # the paper's figures: censored, cause 1, cause 2
        ("spline", (0.307, 0.396, 0.297), 13),
        ("spline_homogeneous", (0.274, 0.445, 0.281), 13),
        ("blood_pressure", (0.747, 0.056, 0.197), 4.8),
        ("strong", (0.276, 0.527, 0.197), 2.9),  # those of an independently drawn cohort of 2,000
    ],
)
def test_rates_are_the_published_ones(scenario, shares, visits_each):
    visits, subjects = simulate(40_000, scenario, seed=1)
    # The paper does not state all of Simulation 1, whose first cause comes out 2.5 points more common here.
    tolerance = 0.03 if scenario == "spline" else 0.02
    assert np.bincount(subjects["cause"]) / subjects.height == pytest.approx(shares, abs=tolerance)
    assert visits.height / subjects.height == pytest.approx(visits_each, rel=0.06)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_tables_are_seeded_and_consistent(scenario):
    visits, subjects = simulate(300, scenario, seed=3)
    for table, again in zip((visits, subjects), simulate(300, scenario, seed=3), strict=True):
        assert_frame_equal(table, again, check_exact=True)
    assert not simulate(300, scenario, seed=4)[1].equals(subjects)
    time, exit_time = pl.col(true_model(scenario)["time"]), pl.col(subjects.columns[1])
    both = visits.join(subjects, on="id", maintain_order="left")
    assert both.select((time <= exit_time).all()).item()
    assert both.select((time.diff().over("id") > 0).all()).item()
    assert both.filter(time == 0).height == 300
    assert simulate(1, scenario, seed=0)[1].height == 1


def column(frame, term):
    """A term's values, with scipy's spline basis."""
    if term == "Intercept":
        return np.ones(frame.height)
    if term.startswith("bs("):
        name, boundary = ("years", 18.0) if "years" in term else ("time", 8.0)
        basis = BSpline.design_matrix(frame[name].to_numpy(), [0.0] * 3 + [boundary] * 3, 2).toarray()
        return basis[:, int(term[-2])]
    return (frame["sex"] == "Male" if term == "sex[Male]" else frame[term]).to_numpy().astype(float)


def fixed_part(frame, truth):
    return sum(value * column(frame, term) for term, value in truth.select("term", "truth").rows())


def covariance(truth):
    values = dict(truth.filter(submodel="covariance").select("term", "truth").rows())
    effects = truth.filter(submodel="association", cause="1")["term"].to_list()
    lower = np.array(
        [[values[f"var({a})"] if a == b else values.get(f"cov({b}, {a})", 0) for b in effects] for a in effects]
    )
    return effects, lower + np.tril(lower, -1).T


@pytest.mark.parametrize(
    ("scenario", "options"),
    [*((name, {}) for name in SCENARIOS), ("linear", {"correlation": -0.75, "visit_number": True})],
)
def test_data_have_the_moments_that_the_truth_implies(scenario, options):
    """Draw effects afresh from the truth table, weight them by survival, and compare moments among those still seen."""
    n, rng = 60_000, np.random.default_rng(0)
    visits, subjects = simulate(n, scenario, seed=2, **options)
    truth, time = true_values(scenario, **options), true_model(scenario)["time"]
    effects, sigma = covariance(truth)
    theta = rng.multivariate_normal(np.zeros(len(effects)), sigma, n)
    baselines = {"blood_pressure": (1.9e-5, 1.05e-5), "strong": (0.05, 0.05)}.get(scenario, (0.05, 0.1))
    hazards = [
        baseline
        * np.exp(fixed_part(subjects, truth.filter(submodel="hazard", cause=k)))
        * np.exp(theta @ truth.filter(submodel="association", cause=k)["truth"].to_numpy())
        for k, baseline in zip("12", baselines, strict=True)
    ]
    for at in (0.0, 3.0):  # nobody is censored by then
        alive = np.exp(-at * sum(hazards))
        for k, hazard in enumerate(hazards, 1):
            seen = ((subjects["cause"] == k) & (subjects[subjects.columns[1]] <= at)).mean()
            assert seen == pytest.approx(np.mean(hazard / sum(hazards) * (1 - alive)), abs=0.008)
        if at and scenario == "blood_pressure":
            continue  # its later visits have no common time
        planned = subjects.with_columns(pl.lit(at).alias(time), visit=4 * at)
        level = sum(theta[:, j] * column(planned, e[2:-1]) for j, e in enumerate(effects) if e.startswith("b["))
        omega = theta[:, -1] if effects[-1].startswith("omega") else 0
        variance = np.exp(fixed_part(planned, truth.filter(submodel="variance")) + omega)
        seen = visits.filter(pl.col(time) == at).join(subjects, on="id")
        residual = seen[visits.columns[-4 if time == "time" else -1]].to_numpy()
        residual = residual - fixed_part(seen, truth.filter(submodel="mean"))
        expected = {1: level, 2: level**2 + variance, 3: level**3 + 3 * level * variance}
        for power, moment in expected.items():
            error = np.std(residual**power) / np.sqrt(len(residual))
            assert np.mean(residual**power) == pytest.approx(np.average(moment, weights=alive), abs=5 * error)


def test_options_reach_the_model_and_the_truth():
    assert true_model("linear", visit_number=True)["variance"] == "~ x1 + x2 + x3 + visit + (1 | id)"
    assert true_model("homogeneous", visit_number=True)["variance"] == "~ 1"
    assert covariance(true_values("linear", correlation=0.75))[1][0, 1] == 0.375


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "at least 1"),
        ({"n": 2.5}, "whole number"),
        ({"n": 5, "scenario": "mesa"}, "blood_pressure"),
        ({"n": 5, "correlation": 1}, "between -1 and 1"),
        ({"n": 5, "scenario": "spline", "correlation": 0.2}, "one b and one omega"),
        ({"n": 5, "scenario": "spline", "visit_number": True}, "straight line"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        simulate(**arguments)
