"""Each option's likelihood against a sum written from its definition, and its scores against differences."""

import numpy as np
import pytest
from hazard_cohort import entered, model, tables
from scipy.interpolate import CubicSpline
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.association import bind, resolve
from jmh_polars.cohort import prepare
from jmh_polars.estimation.metric import Metric
from jmh_polars.estimation.plan import Plan
from jmh_polars.likelihood.parameters import Layout, Parameters
from jmh_polars.likelihood.quadrature import Accuracy
from jmh_polars.likelihood.shard import Shard

DATA = entered(*tables(110, seed=3))
EXACT, YEARS = "Surv(entry, exit, cause) ~ x", "Surv(entry, year, cause) ~ x"
MODELS = {
    "weibull": model(EXACT, baseline="weibull"),
    "weibull, value": model(EXACT, "value", baseline="weibull"),
    "spline": model(EXACT, baseline="spline"),
    "spline, value": model(EXACT, "value", baseline="spline"),
    "grouped": model(YEARS, ties="grouped"),
    "grouped, value": model(YEARS, "value", ties="grouped"),
}
FURTHER = {
    "by cause": model({1: f"{EXACT} + smoker", 2: f"{EXACT} + strata(site)"}, {1: "value", 2: "shared"}),
    "in time": model(f"{EXACT} + x:ns(t, df=2)", jmh.OverTime("shared", "I(t > 3)")),
    "spline by cause": model({1: f"{EXACT} + strata(site)", 2: EXACT}, {1: "shared", 2: None}, baseline="spline"),
}


def trial(joint):
    encoding, cohort, _ = prepare(joint.spec, *DATA)
    features = bind(resolve(joint.association), encoding)
    shard = Shard(cohort, features, Layout.of(encoding, features), 1)
    likelihood, _ = Plan.of(shard, features).likelihood(8)
    likelihood.retune(accuracy=Accuracy(8))
    layout, rng = likelihood.layout, np.random.default_rng(0)
    baseline = layout.baselines.flat() + layout.baselines.raised(np.full(2, -2.5))
    baseline += rng.uniform(-0.3, 0.3, len(layout.baseline))
    hazard, sigma = rng.uniform(-0.5, 0.5, layout.hazard.shape), np.array([[0.9, 0.2], [0.2, 0.4]])
    parameters = Parameters(np.array([0.1, 0.1]), np.array([-0.4]), hazard, sigma, baseline=baseline)
    log_jump = np.log(rng.uniform(0.5, 1.5, len(likelihood.events)) * likelihood.events / 60)
    return likelihood, parameters, likelihood.evaluate(np.append(likelihood.coordinates.vector(parameters), log_jump))


def log_survival_factor(joint, likelihood, parameters, point, subject, b, omega):
    """Of the subject's outcome, and of its living to enter, at each (b, omega)."""
    shapes, theta = getattr(likelihood.layout.baselines, "shapes", ()), parameters.baseline

    def eta(k, t):
        gamma, level, spread = parameters.hazard[k]
        fixed = level * (0.1 + 0.1 * t) - 0.4 * spread if joint.association == "value" else 0 * t
        return gamma * subject["x"] + fixed

    frailty = parameters.hazard[:, 1:] @ [b, omega]

    def log_baseline(k, t):
        own, knots = np.split(theta, [len(shapes[0].terms)])[k], shapes[k].knots
        if not knots:
            return own[0] + np.log(own[1]) + (own[1] - 1) * np.log(t)
        return CubicSpline(knots, own, bc_type="natural")(np.clip(t, knots[0], knots[-1]))

    def cumulative(k, end, start=0.0):
        if not shapes:
            jumps = likelihood.jumps
            own = (jumps.cause == k) & (jumps.time > start) & (jumps.time <= end)
            return np.exp(frailty[k]) * np.exp(eta(k, jumps.time[own]) + point.position[likelihood.size :][own]).sum()
        u, weights = np.polynomial.legendre.leggauss(150)
        t = (end + 1e-100) * ((u + 1) / 2) ** 4
        return np.exp(frailty[k]) * (np.exp(eta(k, t) + log_baseline(k, t)) @ (2 * end * ((u + 1) / 2) ** 3 * weights))

    exit, k = subject["exit" if shapes else "year"], subject["cause"] - 1
    value = -cumulative(0, exit) - cumulative(1, exit)
    if k >= 0 and shapes:
        value += frailty[k] + eta(k, exit) + log_baseline(k, exit)
    elif k >= 0:
        last = [cumulative(cause, exit, exit - 1) for cause in (0, 1)]
        value += np.log(np.expm1(sum(last)) * last[k] / sum(last))
    return value, -cumulative(0, subject["entry"]) - cumulative(1, subject["entry"])


@pytest.mark.parametrize("name", with_slow(MODELS, "weibull, value", "spline"))
def test_the_likelihood_is_its_definition(name):
    likelihood, parameters, point = trial(MODELS[name])
    grid = np.stack(np.meshgrid(np.arange(-5.5, 5.6, 0.06), np.arange(-6, 7, 0.2))).reshape(2, -1)
    (b, omega), prior = np.linalg.cholesky(parameters.sigma) @ grid, np.exp(-0.5 * (grid**2).sum(axis=0))
    total = 0.0
    for subject in DATA[1].iter_rows(named=True):
        own = DATA[0].filter(id=subject["id"])
        errors = (own["y"] - 0.1 - 0.1 * own["t"]).to_numpy() - b[:, None]
        visits = -0.5 * ((errors**2).sum(axis=1) * np.exp(0.4 - omega) + len(own) * (np.log(2 * np.pi) + omega - 0.4))
        outcome, entry = log_survival_factor(MODELS[name], likelihood, parameters, point, subject, b, omega)
        total += np.log(prior @ np.exp(visits + outcome) / (prior @ np.exp(entry)))
    assert point.value == pytest.approx(total, abs=3e-3)


@pytest.mark.parametrize("name", MODELS | FURTHER)
def test_scores_are_the_likelihoods_slopes(name):
    likelihood, _, point = trial((MODELS | FURTHER)[name])
    free = np.flatnonzero(np.append(likelihood.layout.estimated, [True] * min(len(likelihood.events), 3)))
    steps = 1e-4 * np.eye(len(point.position))[free]
    values = [[likelihood.evaluate(point.position + sign * step).value for sign in (1, -1)] for step in steps]
    assert point.gradient[free] == pytest.approx(-np.diff(values)[:, 0] / 2e-4, abs=5e-4, rel=2e-5)
    assert not point.gradient[likelihood.layout.held].any()


@pytest.mark.parametrize("name", ["weibull, value", "spline by cause"])
def test_the_subjects_scores_for_a_smooth_baseline_add_up_to_the_gradient(name):
    from jmh_polars.likelihood.questions.scores import _with_scores

    likelihood, _, point = trial((MODELS | FURTHER)[name])
    parts = _with_scores(
        likelihood.backend,
        point.request,
        Metric.at(likelihood, point).breslow.means,
        lambda chunk, scores, *rest: np.einsum("bpl,bl->p", scores, chunk.weights[: len(scores)]),
    )
    assert sum(parts) == pytest.approx(point.gradient, abs=1e-8)
