import pickle
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from written_features import VISIT_TIMES, Bound, N, tables

from jmh_polars.errors import ModelError, PluginError

TIMES = np.array([0.3, 1.7, 2.9, 4.4, 8.2])
MEANS = [
    "t + (t | id)",
    "t * male + (1 | id)",
    "poly(t, 3) + (t + I(t^2) | id)",
    "bs(t, knots=[1.5]) + (bs(t, degree=2) | id)",
    "bs(t, degree=1, knots=[2]) + (1 | id)",
    "ns(t, df=3) * male + (ns(t, df=2) | id)",
    "log(t + 1) + (sqrt(t + 2) | id)",
    "t + I(t > 2.5) + t:I(t > 2.5) + (1 | id)",
    "dose * bs(t, degree=2, knots=[2]) + (dose | id)",
]


def dense_area(function, end, breaks):
    """Simpson's rule on each smooth stretch, kept a hair inside it."""
    low, high = sorted((0.0, end))
    total = 0.0
    for a, b in pairwise(sorted({low, high, *(time for time in breaks if low < time < high)})):
        values = function(np.linspace(a + 1e-11, b - 1e-11, 801))
        total += (values[0] + values[-1] + 4 * values[1::2].sum() + 2 * values[2:-1:2].sum()) * (b - a) / 2400
    return np.sign(end) * total


def test_the_built_ins_are_the_papers_features():
    slope, latent, shared = (Bound(name, variance="t + (t | id)") for name in ("slope", "latent", "shared"))
    (beta0, beta1), (tau0, tau1), (b0, b1, w0, w1) = slope.beta, slope.tau, slope.theta[3]
    mean, log_variance = beta0 + b0 + (beta1 + b1) * TIMES, tau0 + w0 + (tau1 + w1) * TIMES
    assert slope.features.names == ("mean", "mean_slope", "log_variance", "log_variance_slope")
    assert_allclose(slope(3, TIMES), np.broadcast_arrays(mean, beta1 + b1, log_variance, tau1 + w1))
    assert_allclose(Bound("value", variance="t + (t | id)")(3, TIMES), [mean, log_variance])
    assert latent.features.names == ("latent_mean", "latent_log_variance")
    assert_allclose(latent(3, TIMES), [b0 + b1 * TIMES, w0 + w1 * TIMES])
    assert shared.features.names == ("b[Intercept]", "b[t]", "omega[Intercept]", "omega[t]")
    assert_allclose(shared(3, 1.0)[:, 0], [b0, b1, w0, w1])
    assert [bound.features.random_effects for bound in (slope, latent, shared)] == [False, False, True]
    assert Bound("none")(3, TIMES).shape == (0, 5)


@pytest.mark.parametrize("mean", MEANS)
def test_slopes_agree_with_differences(mean):
    bound = Bound(lambda p: {"f": p.mean, "slope": p.mean.slope(), "curvature": p.mean.slope().slope()}, mean)
    difference = (bound(5, TIMES + 1e-5) - bound(5, TIMES - 1e-5)) / 2e-5
    assert_allclose(bound(5, TIMES)[1], difference[0], atol=1e-8)
    second = (bound(5, TIMES + 1e-3) - 2 * bound(5, TIMES) + bound(5, TIMES - 1e-3))[0] / 1e-6
    assert_allclose(bound(5, TIMES)[2], second, atol=1e-5)


def test_at_a_kink_the_slope_is_that_of_the_branch_asked_for():
    bound = Bound(lambda p: p.mean.slope(), "bs(t, degree=1, knots=[2]) + (1 | id)")
    before, after = bound(0, [1.0, 3.0])[0]
    assert abs(before - after) > 0.1
    assert_allclose(bound(0, [2 - 1e-5, 2.0, 2 + 1e-5])[0], [before, before, after])
    assert_allclose(bound(0, 2.0, as_of=2.5), after)


@pytest.mark.parametrize("mean", MEANS)
def test_areas_agree_with_dense_quadrature(mean):
    bound = Bound(lambda p: {"f": p.mean, "area": p.mean.area()}, mean)
    ends = [-0.5, 0.0, 1.1, 2.0, *TIMES]
    breaks = [*VISIT_TIMES, *bound.features.knots]
    expected = [dense_area(lambda time: bound(7, time)[0], end, breaks) for end in ends]
    assert_allclose(bound(7, ends)[1], expected, rtol=1e-8, atol=1e-12)


def test_an_area_is_exact_across_knots_however_late_as_of_is():
    bound = Bound(lambda p: p.mean.area(), "bs(t, degree=1, knots=[1.5, 3]) + (1 | id)")
    assert_allclose(bound(7, TIMES, as_of=np.inf), bound(7, TIMES), rtol=1e-13)


def test_an_area_continues_its_branch_past_a_change():
    bound = Bound(lambda p: p.covariate("dose").area())
    dose = tables()[0].filter(id=2)["dose"].to_numpy()
    times = np.array([0.9, 1.1, 2.0, 2.6])
    assert_allclose(bound(2, times, as_of=2.0)[0], 1.1 * dose[0] + (times - 1.1) * dose[1])


@pytest.mark.parametrize("mean", [MEANS[0], pytest.param(MEANS[3], marks=pytest.mark.slow)])
def test_nonlinear_slopes_and_areas(mean):
    def write(p):
        f = (p.mean / 4).exp() * p.log_variance.sqrt() + p.mean.log().tanh() / (1 + p.latent_mean**2)
        f += p.mean.softplus().lag(0.5) - p.log_variance.expit()
        return {"f": f, "slope": f.slope(), "area": f.area(), "held": f.area().at(2.9)}

    bound = Bound(write, mean)
    _, slope, area, held = bound(4, TIMES)
    assert_allclose(slope, (bound(4, TIMES + 1e-5) - bound(4, TIMES - 1e-5))[0] / 2e-5, atol=1e-7)
    assert_allclose(area, [dense_area(lambda t: bound(4, t)[0], end, bound.features.knots) for end in TIMES], rtol=1e-6)
    assert_allclose(held, area[2])


def test_a_nonlinear_area_over_changing_covariates_is_refused():
    bound = Bound(lambda p: p.mean.exp().area(), "dose + (1 | id)")
    with pytest.raises(ModelError, match="area of a nonlinear feature whose covariates change"):
        bound.features.changes(bound.cohort)


def test_an_area_across_a_step_at_each_subjects_own_time_is_refused():
    with pytest.raises(ModelError, match="area across a step or corner"):
        Bound(lambda p: p.mean.area(), "t + I(t > age / 20) + (1 | id)")


UNARY = {
    "exp": (lambda f: f.tanh().exp(), lambda x: np.exp(np.tanh(x))),
    "log": (lambda f: (1 + f**2).log(), lambda x: np.log1p(x**2)),
    "sqrt": (lambda f: (f * f + 1).sqrt(), lambda x: np.hypot(x, 1)),
    "softplus": (lambda f: f.softplus(), special.softplus),
    "expit": (lambda f: f.expit(), special.expit),
    "affine": (lambda f: np.float64(2) - f / 3, lambda x: 2 - x / 3),
    "ratio": (lambda f: 1 / (2 + f.tanh()), lambda x: 1 / (2 + np.tanh(x))),
}
TREES = st.recursive(
    st.sampled_from(["mean", "log_variance", "latent_mean", "time", "age"]),
    lambda trees: (
        st.tuples(st.sampled_from([*UNARY, "lag", "at"]), trees) | st.tuples(st.sampled_from("+-*"), trees, trees)
    ),
    max_leaves=5,
)


def written(tree, p):
    if isinstance(tree, str):
        return p.covariate("age") / 50 if tree == "age" else getattr(p, tree)
    first, last = written(tree[1], p), written(tree[-1], p)
    if tree[0] in UNARY:
        return UNARY[tree[0]][0](first)
    return {"lag": first.lag(0.7), "at": first.at(2), "+": first + last, "-": first - last, "*": first * last}[tree[0]]


def computed(tree, leaves, t):
    if isinstance(tree, str):
        return leaves(t)[tree] + 0 * t
    if tree[0] in ("lag", "at"):
        return computed(tree[1], leaves, t - 0.7 if tree[0] == "lag" else 2 + 0 * t)
    if tree[0] in UNARY:
        return UNARY[tree[0]][1](computed(tree[1], leaves, t))
    return {"+": np.add, "-": np.subtract, "*": np.multiply}[tree[0]](*(computed(part, leaves, t) for part in tree[1:]))


@given(TREES)
def test_any_expression_and_its_slope_equal_plain_numpy(tree):
    bound = Bound(lambda p: {"f": written(tree, p), "slope": written(tree, p).slope()})
    b0, b1, omega = bound.theta[6]

    def leaves(t):
        return {
            "mean": bound.beta[0] + b0 + (bound.beta[1] + b1) * t,
            "log_variance": bound.tau[0] + omega + bound.tau[1] * t,
            "latent_mean": b0 + b1 * t,
            "time": t,
            "age": tables()[1]["age"][6] / 50,
        }

    value, slope = bound(6, TIMES)
    assert_allclose(value, computed(tree, leaves, TIMES), rtol=1e-10, atol=1e-12)
    difference = (computed(tree, leaves, TIMES + 1e-5) - computed(tree, leaves, TIMES - 1e-5)) / 2e-5
    assert_allclose(slope, difference, rtol=1e-6, atol=1e-6)


def test_whatever_is_affine_needs_no_tape():
    def write(p):
        weighted = (p.mean * p.covariate("age").log() / (1 + p.time.exp())).area()
        return {"weighted": weighted, "change": 2 * p.mean.slope() - p.log_variance.lag(1) + p.mean.at(0)}

    assert Bound(write).features.tape is None
    nonlinear = Bound(lambda p: {"mean": p.mean, "square": p.mean**2, "product": p.mean * p.log_variance})
    assert len(nonlinear.channels(0, TIMES)) == 2
    assert len(nonlinear.features.tape.steps) == 2


def test_columns_that_are_the_same_everywhere_are_floats():
    _, slope, _, variance_slope = Bound("slope", "age + t + (t | id)").channels(0, TIMES)
    assert (slope.offset, slope.mean, slope.variance, slope.effects) == (0.0, {2: 1.0}, {}, {1: 1.0})
    assert (variance_slope.variance, variance_slope.effects) == ({1: 1.0}, {})


@pytest.mark.parametrize(
    ("write", "mean", "varies"),
    [
        ("shared", "bs(t) + (t | id)", False),
        ("none", "t + (t | id)", False),
        ("latent", "bs(t) + (1 | id)", False),
        ("latent", "t + (dose | id)", False),
        ("latent", "t + (t | id)", True),
        ("frozen", "bs(t) + (t | id)", False),
        (lambda p: p.mean, "dose + (1 | id)", False),
        (lambda p: p.mean.area(), "1 + (1 | id)", True),
        (lambda p: p.mean.slope(), "t * male + (t | id)", False),
        (lambda p: p.mean.slope(), "bs(t, degree=1, knots=[2]) + (t | id)", True),
        (lambda p: p.mean.slope(), "t + I(t^2) + (t | id)", True),
        (lambda p: p.mean.exp().area().at(3), "t + (t | id)", False),
    ],
)
def test_varies_in_time_is_true_only_where_it_is(write, mean, varies):
    bound = Bound(write, mean)
    assert bound.features.varies_in_time is varies
    values = bound(1, TIMES, as_of=3.0)
    assert np.allclose(values, values[:, :1]) is not varies


@pytest.mark.parametrize("delay", [0.1, 0.2, 0.3, 0.7, 1 / 3, 1000.1])
def test_a_lag_shifts_knots_and_changes_and_rounding_never_picks_the_wrong_side(delay):
    bound = Bound(lambda p: {"dose": p.covariate("dose").lag(delay), "m": p.mean.lag(delay)}, "ns(t, knots=[2])")
    assert_allclose(bound.features.knots, np.array([0, 2, 5]) + delay)
    subject, time = bound.features.changes(bound.cohort)
    own = np.sort(time[subject == 9])
    assert_allclose(own, np.array(VISIT_TIMES[1:]) + delay)
    dose = tables()[0].filter(id=9)["dose"].to_numpy()
    assert_array_equal(bound(9, own)[0], dose[:-1])
    assert_array_equal(bound(9, own + 1e-8)[0], dose[1:])


def test_a_frozen_feature_counts_the_visit_at_that_time_and_none_later():
    bound = Bound(lambda p: {"now": p.covariate("dose").at(2.3), "before": p.covariate("dose").lag(1.2).at(2.3)})
    dose = tables()[0].filter(id=9)["dose"].to_numpy()
    assert_array_equal(bound(9, TIMES), np.repeat(dose[[2, 1], None], 5, axis=1))
    assert len(bound.features.changes(bound.cohort)[0]) == 0


def test_a_feature_can_be_frozen_at_each_subjects_own_time():
    bound = Bound(lambda p: {"mean": p.mean, "own": p.mean.at(p.covariate("age"))})
    assert_allclose(bound(9, TIMES)[1], bound(9, tables()[1]["age"][9])[0, 0])


def test_a_point_has_the_same_bits_alone_as_among_others():
    bound = Bound(lambda p: {"area": p.mean.area(), "slope": p.mean.slope()}, MEANS[-1])
    rng = np.random.default_rng(0)
    subject, time = rng.integers(0, N, 30), rng.uniform(0, 9, 30)
    assert_array_equal(bound(subject, time), np.hstack([bound(i, t) for i, t in zip(subject, time, strict=True)]))
    assert bound(subject[:0], time[:0]).shape == (2, 0)


def test_bound_features_travel_without_the_authors_code():
    bound = Bound(lambda p: p.mean.area().exp())
    before = bound(0, TIMES)
    bound.features = pickle.loads(pickle.dumps(bound.features))  # noqa: S301
    assert_array_equal(bound(0, TIMES), before)


@pytest.mark.parametrize(
    ("write", "error", "message"),
    [
        (lambda p: p.mean.lag(-1), ModelError, "would read the future"),
        (lambda p: p.mean.at(p.time), ModelError, r"use lag\(\)"),
        (lambda p: p.mean + "1", ModelError, "needs a finite number"),
        (lambda p: p.mean * np.nan, ModelError, "needs a finite number"),
        (lambda p: p.mean**p.time, ModelError, "exponent needs a finite number"),
        (lambda p: p.mean / 0, ModelError, "divided by zero"),
        (lambda p: max(p.mean, 0), ModelError, "softplus"),
        (lambda p: p.effect("b[age]"), ModelError, r"'b\[age\]', but this model has b\[Intercept\], b\[t\]"),
        (lambda p: p.median, PluginError, "'Written' is broken.*AttributeError"),
        (lambda p: 3.0, PluginError, "'it' must be made from `process`"),
        (lambda p: {1: p.mean}, PluginError, "must be text"),
    ],
)
def test_an_authors_mistake_is_explained(write, error, message):
    with pytest.raises(error, match=message):
        Bound(write)
