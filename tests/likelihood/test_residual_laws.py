"""Correlated and t residuals, against dense Cholesky factors, dense grids and finite differences."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from likelihood_trials import ASSOCIATIONS, OUTCOMES, SHAPES, Trial, spread_out, with_some_of_each
from slow_cases import with_slow

BOTH = {"serial": 0.5, "same_time": 0.2, "range": 0.7}
LAWS = {
    "serial": {"serial": 0.6, "range": 0.4},
    "same_time": {"same_time": 0.4},
    "both": BOTH,
    "t": {"df": 5.0},
    "both and t": BOTH | {"df": 6.0},
}
SHARE = st.floats(0.01, 0.9)


def under(truth, law):
    return replace(truth, residuals=tuple(law.items()))


@settings(max_examples=25)
@given(OUTCOMES, st.integers(0, 99), SHARE, SHARE, st.floats(0.2, 1.5), st.booleans())
def test_the_filter_equals_a_dense_cholesky_factor(outcomes, seed, serial, rest, range_, entry):
    law = {"serial": serial, "same_time": rest * (1 - serial), "range": range_}
    Trial(under(replace(ASSOCIATIONS["shared"], entry=entry), law), *with_some_of_each(outcomes), seed).check_sums(15)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("name", ["value", "no b", "no omega", "no effects"])
def test_each_law_on_a_dense_grid(name, law):
    trial = spread_out(under((ASSOCIATIONS | SHAPES)[name], LAWS[law]), 12, 2)
    trial.check_sums(23)
    trial.check_gradient()


@pytest.mark.parametrize("law", with_slow(["both", "both and t"], "both and t"))
@pytest.mark.parametrize("name", ["slope, variance slopes", "current_sd, variance slopes"])
def test_slopes_in_the_variance_are_whitened_at_each_node(name, law):
    trial = spread_out(under(replace(SHAPES[name], n_b=1), LAWS[law]), 12, 2)
    trial.check_sums(23)
    trial.check_gradient()


@pytest.mark.parametrize("law", ["both", "both and t"])
def test_gradient_with_entry_periods_strata_and_weights(law):
    truth = under(replace(ASSOCIATIONS["shared"], entry=True, strata=True), LAWS[law])
    spread_out(truth, 16, 2, weights="w").check_gradient()
