"""Several biomarkers, against a dense integral and against finite differences."""

import numpy as np
import pytest
from dense_biomarkers import NAMES, log_likelihood, tables

from jmh_polars import JointModel
from jmh_polars.association import bind, resolve
from jmh_polars.cohort import prepare
from jmh_polars.estimation.plan import Plan
from jmh_polars.likelihood.parameters import Layout, Parameters
from jmh_polars.likelihood.quadrature import Accuracy
from jmh_polars.likelihood.shard import Shard

VALUES = {
    "serial": 0.4,
    "same_time": 0.25,
    "range": 0.7,
    "df": 7,
    "cor(a, b)": 0.6,
    "cor(a, c)": -0.3,
    "cor(b, c)": 0.2,
}
APART = {"correlated_markers": False}
CASES = {
    "two": ([True, True], {}),
    "two, apart": ([True, True], APART),
    "three, two with constant variances": ([False, True, False], {}),
    "no omega": ([False, False], {}),
    "serial": ([True, False], {"correlation": "serial"}),
    "repeats, apart": ([False, True], {"correlation": ["serial", "same_time"], **APART}),
    "t": ([True, False], {"family": "t"}),
    "t, apart": ([False, True], {"family": "t", **APART}),
    "t, no omega": ([False, False, False], {"family": "t"}),
}


def point_of(omegas, options, repeats, variance="~ x + (1 | id)"):
    data = tables(len(omegas), 3, repeats=repeats)
    means = [f"{name} ~ x + t + (1 | id)" for name in NAMES[: len(omegas)]]
    model = JointModel(
        means, [variance if omega else "~ x" for omega in omegas], "Surv(exit, cause) ~ x", "t", **options
    )
    encoding, cohort, _ = prepare(model.spec, *data)
    features, terms = bind(resolve(model.association), encoding), model._residuals.names
    likelihood, _ = Plan.of(
        Shard(cohort, features, Layout.of(encoding, features, model._residuals), 1), features
    ).likelihood()
    likelihood.retune(accuracy=Accuracy(12 if "df" in terms else 7.5))
    rng, layout = np.random.default_rng(0), likelihood.layout
    factor = np.eye(layout.n_effects) + np.tril(rng.uniform(-0.4, 0.4, (layout.n_effects,) * 2), -1)
    factor *= np.where(np.arange(layout.n_effects) < layout.n_b, 0.8, 0.4)[:, None]
    drawn = (rng.uniform(-0.3, 0.3, shape) for shape in (layout.n_beta, layout.n_tau, layout.hazard.shape))
    parameters = Parameters(*drawn, factor @ factor.T, np.array([VALUES[term] for term in terms]))
    log_jump = np.log(rng.uniform(0.03, 0.1, len(likelihood.events)))
    return data, likelihood, likelihood.evaluate(np.concatenate([likelihood.coordinates.vector(parameters), log_jump]))


def check_gradient(likelihood, point):
    steps = 1e-4 * np.eye(len(point.position))[: likelihood.size + 2]
    values = [[likelihood.evaluate(point.position + sign * step).value for sign in (1, -1)] for step in steps]
    assert point.gradient[: len(steps)] == pytest.approx(-np.diff(values).ravel() / 2e-4, abs=2e-4, rel=2e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_its_scores(name):
    omegas, options = CASES[name]
    data, likelihood, point = point_of(omegas, options, "repeats" in name)
    parameters, jumps = likelihood.coordinates.parameters(point.position), likelihood.jumps
    law = dict(zip(likelihood.layout.residuals.names, parameters.residual, strict=True))
    assert law == pytest.approx({term: VALUES[term] for term in law})
    sizes = jumps.cause, jumps.time, np.exp(point.position[likelihood.size :])
    dense = log_likelihood(*data, parameters, law, sizes, omegas, 11 if len(parameters.sigma) > 3 else 21)
    assert point.value == pytest.approx(dense, abs=1e-3)
    check_gradient(likelihood, point)


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({"correlation": ["serial", "same_time"]}, "~ x + (1 | id)"),
        ({"correlation": ["serial", "same_time"]}, "~ t + (0 + t | id)"),
        ({"association": ["value", "slope"]}, "~ t + (1 | id)"),
    ],
)
def test_scores_with_repeats_slopes_and_other_associations(options, variance):
    check_gradient(*point_of([True, False], options, True, variance)[1:])
