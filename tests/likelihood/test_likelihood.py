"""The fast likelihood and its gradient, against naive sums on a dense grid and against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from likelihood_trials import ASSOCIATIONS, OUTCOMES, SHAPES, Trial, spread_out, with_some_of_each
from slow_cases import with_slow

from jmh_polars.estimation.metric import Metric


@pytest.mark.parametrize("name", ASSOCIATIONS)
@settings(max_examples=8)
@given(OUTCOMES, st.integers(0, 99), st.booleans(), st.booleans(), st.sampled_from([None, "w"]))
def test_linear_scans_equal_naive_sums(name, outcomes, seed, entry, strata, weights):
    truth = replace(ASSOCIATIONS[name], entry=entry, strata=strata)
    Trial(truth, *with_some_of_each(outcomes), seed, weights).check_sums(13)


@pytest.mark.parametrize(
    "name", with_slow(ASSOCIATIONS | SHAPES, "slope, variance slopes", "current_sd, variance slopes")
)
def test_three_causes_on_a_dense_grid(name):
    truth = (ASSOCIATIONS | SHAPES)[name]
    trial = spread_out(truth)
    trial.check_sums(11 if truth.n_b + truth.n_omega > 3 else 17)
    trial.check_gradient()


@pytest.mark.parametrize("name", ASSOCIATIONS)
def test_gradient_with_entry_periods_strata_and_weights(name):
    spread_out(replace(ASSOCIATIONS[name], entry=True, strata=True), 32, 2, weights="w").check_gradient()


def test_sums_are_interpolated_where_there_are_many_event_times():
    trial = spread_out(ASSOCIATIONS["value"], 64, 2)
    assert (
        0
        < trial.likelihood.tuning.grid.pieces * trial.likelihood.tuning.grid.points
        < len(trial.likelihood.tuning.grid.times) / 2
    )
    trial.check_sums(13)


@settings(max_examples=10)
@given(OUTCOMES, st.integers(0, 99), st.booleans())
def test_profile_scores_equal_naive_ones(outcomes, seed, strata):
    """The paper's score for gamma: the sum over jumps of (u - the risk set's mean) times (event - expected)."""
    trial = Trial(replace(ASSOCIATIONS["shared"], strata=strata), *with_some_of_each(outcomes), seed)
    subjects = trial.subjects()
    rates = np.array([s.integrate(s.joint, 13)[1] * s.at_risk for s in subjects])
    u = np.array([[np.full(len(s.drug), s.x), s.drug] for s in subjects])
    centred = u - (u * rates[:, None]).sum(axis=0) / rates.sum(axis=0)
    martingale = np.array([s.event for s in subjects]) - rates * subjects[0].size
    scores = np.hstack([(centred * martingale[:, None]) @ (subjects[0].cause == cause) for cause in (0, 1)])
    gamma = trial.likelihood.layout.gamma.ravel()
    information = Metric.at(trial.likelihood, trial.point).information()[np.ix_(gamma, gamma)]
    assert information == pytest.approx(scores.T @ scores, abs=2e-4)
