"""Brier score, AUC, C-index and calibration of one cause's risks at one horizon, each in O(n log n)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.validation.censoring import Sample, sum_by
from jmh_polars.validation.incidence import Incidence, Spells
from jmh_polars.validation.pairs import weight_in_ranges, weight_ranked_below

QUARTILES = 4
_PAST_FOLLOW_UP = "nobody is followed beyond the horizon, which must come earlier"
_NO_CASES = "nobody has an event of this cause by the horizon"
_NO_CONTROLS = "there is nobody without an event of this cause to compare with"


class Undefined(Exception):
    """The data do not determine a metric. The message says why."""


@dataclass(frozen=True)
class Prediction:
    """Predicted risks of one cause by one horizon, beside what happened."""

    sample: Sample
    horizon: float  # on the scale of the sample's times
    cause: int
    risk: Floats  # in the sample's order

    @cached_property
    def is_case(self) -> Bools:
        return (self.sample.cause == self.cause) & (self.sample.time <= self.horizon)

    @cached_property
    def rank(self) -> Ints:
        """0 for the lowest risk, then upwards without gaps; equal risks share a rank."""
        return np.unique(self.risk, return_inverse=True)[1]


class Score(NamedTuple):
    value: float
    influence: Floats | None = None  # each subject's weight times the value's derivative in that weight


class RiskGroup:
    """Subjects of similar predicted risk, and the Aalen-Johansen estimate of the risk that they had."""

    def __init__(self, prediction: Prediction, members: Ints) -> None:
        sample = prediction.sample
        time, cause, weight = sample.time[members], sample.cause[members], sample.weight[members]
        self._curve = Incidence(Spells(np.arange(len(members)), np.full(len(members), -np.inf), time, cause, weight))
        self._target = prediction.cause, np.array([prediction.horizon])
        self.risk = prediction.risk[members]
        self.events = int(prediction.is_case[members].sum())
        self.predicted = float(np.average(self.risk, weights=weight))
        self.observed = float(self._curve.at(*self._target)[0])
        self.complete = _is_complete(time, cause, prediction.horizon)  # if not, `observed` is the last value known

    def std_error(self) -> float:
        return float(self._curve.std_error_at(*self._target)[0])


def brier(prediction: Prediction) -> Score:
    """The mean squared difference between the risk and being a case."""
    weight = _censoring_weights(prediction)
    share = weight / weight.sum()
    loss = (prediction.is_case - prediction.risk) ** 2
    value = float((share * loss).sum())
    return Score(value, prediction.sample.censoring.influence(share * (loss - value), prediction.horizon))


def auc(prediction: Prediction) -> Score:
    """The chance that a case has a higher risk than a control: one who is event-free or had a competing event."""
    weight, rank = _censoring_weights(prediction), prediction.rank
    cases, controls = weight * prediction.is_case, weight * ~prediction.is_case
    if not cases.any():
        raise Undefined(_NO_CASES)
    if not controls.any():
        raise Undefined(_NO_CONTROLS)
    cases, controls = cases / cases.sum(), controls / controls.sum()
    controls_below, cases_above = _share_below(rank, controls), 1 - _share_below(rank, cases)
    value = float((cases * controls_below).sum())
    direct = cases * (controls_below - value) + controls * (cases_above - value)
    return Score(value, prediction.sample.censoring.influence(direct, prediction.horizon))


def c_index(prediction: Prediction) -> Score:
    """Wolbers' C-index: the chance that a case has a higher risk than one who outlasts them or had another event."""
    require_follow_up(prediction)
    sample, rank = prediction.sample, prediction.rank
    before, after = sample.censoring.before, sample.censoring.after
    cases = np.flatnonzero(prediction.is_case)
    if not len(cases):
        raise Undefined(_NO_CASES)
    if not after[cases].all():
        raise Undefined(_PAST_FOLLOW_UP)
    # Those before this position left earlier than the case or had an event at the same time; the rest outlast it.
    events = np.flatnonzero(sample.cause)
    position = events[np.searchsorted(sample.time[events], sample.time[cases], side="right") - 1] + 1
    case_weight = sample.weight[cases] / before[cases]
    competing = np.flatnonzero((sample.cause != 0) & (sample.cause != prediction.cause))
    later = (rank, sample.weight, rank[cases], position, np.full(len(cases), len(sample)))
    earlier_weight, earlier_stop = (sample.weight / before)[competing], np.searchsorted(competing, position)
    earlier = (rank[competing], earlier_weight, rank[cases], np.zeros_like(position), earlier_stop)
    concordant, comparable = _count_pairs(case_weight / after[cases], *later) + _count_pairs(case_weight, *earlier)
    if comparable == 0:
        raise Undefined(_NO_CONTROLS)
    return Score(float(concordant / comparable))


def overall_c_index(prediction: Prediction) -> Score:
    """The C-index over all follow-up, but for cases tied with the final censorings, whom nobody is seen to outlast."""
    sample = prediction.sample
    if len(sample) and sample.cause[-1] == 0:
        prediction = replace(prediction, horizon=np.nextafter(sample.time[-1], -np.inf))
    return c_index(prediction)


def risk_groups(prediction: Prediction, groups: int) -> list[RiskGroup]:
    """Observed beside predicted risk in groups of equal weight. Equal risks stay together, so there may be fewer."""
    sample = prediction.sample
    by_rank = sum_by(prediction.rank, sample.weight)
    below = (np.cumsum(by_rank) - by_rank) / by_rank.sum()
    # The nudge keeps rounding in the sums from moving a subject who stands exactly on a boundary.
    group = np.minimum((below * groups + 1e-9).astype(np.int64), groups - 1)[prediction.rank]
    return [RiskGroup(prediction, np.flatnonzero(group == label)) for label in np.flatnonzero(np.bincount(group))]


def mape(groups: list[RiskGroup]) -> Score:
    """The mean over groups of the absolute difference between observed and predicted risk."""
    return Score(sum(abs(group.observed - group.predicted) for group in groups) / len(groups))


def require_follow_up(prediction: Prediction) -> None:
    """Raise `Undefined` unless the sample's follow-up reaches the horizon."""
    sample = prediction.sample
    if not len(sample):
        raise Undefined("no subject with a prediction is at risk at the landmark")
    if not _is_complete(sample.time, sample.cause, prediction.horizon):
        raise Undefined(_PAST_FOLLOW_UP)


def _censoring_weights(prediction: Prediction) -> Floats:
    require_follow_up(prediction)
    sample = prediction.sample
    if sample.time[-1] == prediction.horizon and sample.cause[-1] == 0:
        raise Undefined(_PAST_FOLLOW_UP)
    return sample.censoring.weights(prediction.horizon)


def _share_below(rank: Ints, share: Floats) -> Floats:
    by_rank = sum_by(rank, share)
    return (np.cumsum(by_rank) - by_rank / 2)[rank]


def _is_complete(time: Floats, cause: Ints, horizon: float) -> bool:
    """Whether follow-up reaches the horizon, or ends sooner only because everyone left has had an event."""
    return bool(time[-1] >= horizon or cause[-1] != 0)


def _count_pairs(case_weight: Floats, rank: Ints, weight: Floats, case_rank: Ints, start: Ints, stop: Ints) -> Floats:
    """The concordant and the total weight of the pairs of each case with the subjects [start, stop)."""
    below, total = weight_ranked_below(rank, weight, case_rank, start, stop), weight_in_ranges(weight, start, stop)
    return np.array([(case_weight * below).sum(), (case_weight * total).sum()])
