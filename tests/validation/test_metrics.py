"""Each fast metric against its definition, written as plain sums over subjects and pairs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from jmh_polars.validation.censoring import Sample, time_order
from jmh_polars.validation.metrics import Prediction, Undefined, auc, brier, c_index, mape, risk_groups


@st.composite
def predictions(draw):
    """Few distinct times and risks, so that every kind of tie occurs; someone always outlasts the horizon."""
    subject = st.tuples(st.integers(1, 6), st.integers(0, 3), st.sampled_from([0.3, 1, 2]), st.integers(0, 10))
    time, cause, weight, tenths = np.array([*draw(st.lists(subject, min_size=8, max_size=30)), (7, 0, 1, 5)]).T
    order = time_order(time, cause)
    sample = Sample(time[order], cause[order].astype(np.int64), weight[order], np.arange(len(order)))
    return Prediction(sample, draw(st.sampled_from([2, 3.5, 5, 6])), draw(st.integers(1, 2)), tenths[order] / 10)


def uncensored(sample, until):
    survival = 1.0
    for time in np.unique(sample.time[sample.time <= until]):
        censored = sample.weight[(sample.time == time) & (sample.cause == 0)].sum()
        survival *= 1 - censored / (censored + sample.weight[sample.time > time].sum())
    return survival


def known_state_weights(p):
    s = p.sample
    return [
        w / uncensored(s, p.horizon) if t > p.horizon else w / uncensored(s, t - 0.5) if d else 0
        for t, d, w in zip(s.time, s.cause, s.weight, strict=True)
    ]


def is_case(p, i):
    return p.sample.time[i] <= p.horizon and p.sample.cause[i] == p.cause


def share_concordant(p, pair_weight):
    everyone = range(len(p.sample))
    pairs = [(pair_weight(i, j), np.sign(p.risk[i] - p.risk[j])) for i in everyone if is_case(p, i) for j in everyone]
    total = sum(weight for weight, _ in pairs)
    return sum(weight * (sign + 1) / 2 for weight, sign in pairs) / total if total else None


def value_or_none(metric, p):
    try:
        return metric(p).value
    except Undefined:
        return None


@given(predictions())
def test_brier_equals_its_definition(p):
    losses = [w * (is_case(p, i) - p.risk[i]) ** 2 for i, w in enumerate(known_state_weights(p))]
    assert brier(p).value == pytest.approx(sum(losses) / p.sample.weight.sum())


@given(predictions())
def test_auc_equals_its_definition(p):
    w = known_state_weights(p)
    assert value_or_none(auc, p) == pytest.approx(share_concordant(p, lambda i, j: w[i] * w[j] * (not is_case(p, j))))


@given(predictions())
def test_c_index_equals_its_definition(p):
    s = p.sample
    before, after = ([uncensored(s, min(t - lag, 6)) for t in s.time] for lag in (0.5, 0))

    def pair_weight(i, j):
        if s.time[j] > s.time[i] or (s.time[j] == s.time[i] and s.cause[j] == 0):
            return s.weight[i] * s.weight[j] / (before[i] * after[i])
        return s.weight[i] * s.weight[j] / (before[i] * before[j]) * (s.cause[j] not in (0, p.cause))

    assert value_or_none(c_index, p) == pytest.approx(share_concordant(p, pair_weight))


@given(predictions())
def test_mape_equals_its_definition(p):
    s, errors = p.sample, []
    tenths = np.rint(10 * s.weight)  # whole numbers, so that the quartiles' boundaries are exact
    quartile = np.array([4 * tenths[p.risk < risk].sum() // tenths.sum() for risk in p.risk])
    for members in (quartile == q for q in set(quartile)):
        survival, incidence = 1.0, 0.0
        for time in np.unique(s.time[members & (s.time <= p.horizon)]):
            at_risk, now = s.weight[members & (s.time >= time)].sum(), members & (s.time == time)
            incidence += survival * s.weight[now & (s.cause == p.cause)].sum() / at_risk
            survival *= 1 - s.weight[now & (s.cause != 0)].sum() / at_risk
        errors.append(abs(incidence - np.average(p.risk[members], weights=s.weight[members])))
    assert mape(risk_groups(p, 4)).value == pytest.approx(np.mean(errors))


@pytest.mark.parametrize("metric", [auc, brier])
@given(p=predictions())
def test_influence_is_the_derivative_in_each_log_weight(metric, p):
    assume(value_or_none(metric, p) is not None)

    def moved(step):
        return metric(replace(p, sample=replace(p.sample, weight=p.sample.weight * np.exp(step)))).value

    differences = [(moved(step) - moved(-step)) / 2e-5 for step in 1e-5 * np.eye(len(p.sample))]
    assert metric(p).influence == pytest.approx(differences, abs=1e-8)
