"""Subjects followed from a landmark, and the weights that make up for those who were censored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Sample:
    """Right-censored outcomes in time order. At one time, events come before censorings."""

    time: Floats
    cause: Ints  # 0 censored
    weight: Floats
    cluster: Ints  # 0, 1, ... without gaps; a subject's own where there are no clusters

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def censoring(self) -> "Censoring":
        return Censoring(self)

    def std_error(self, influence: Floats) -> float | None:
        """The standard error of an estimate, from each subject's weight times the derivative in that weight."""
        totals = sum_by(self.cluster, influence)
        return float(np.sqrt(len(totals) * totals.var(ddof=1))) if len(totals) > 1 else None


def time_order(time: Floats, cause: Ints) -> Ints:
    """The order that a `Sample` keeps."""
    return np.lexsort((cause == 0, time))


class Censoring:
    """The Kaplan-Meier estimate G of remaining uncensored. An event leaves its risk set before a tied censoring."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._times, self._step = np.unique(sample.time, return_inverse=True)
        self._later = _sum_after(sum_by(self._step, sample.weight))
        censored = sum_by(self._step, sample.weight * (sample.cause == 0))
        self._hazard = divide_or_zero(censored, censored + self._later)
        self._survival = np.concatenate([[1.0], np.cumprod(1 - self._hazard)])  # [l]: just before the l-th time
        self.before = self._survival[self._step]  # G(T-) of each subject, always positive
        self.after = self._survival[self._step + 1]  # G(T)

    def weights(self, horizon: float) -> Floats:
        """Each subject's weight over the chance that their state at the horizon is known; zero where it is not."""
        sample = self._sample
        at_horizon = self._survival[np.searchsorted(self._times, horizon, side="right")]
        chance = np.where(sample.time > horizon, at_horizon, self.before * (sample.cause != 0))
        return divide_or_zero(sample.weight, chance)

    def influence(self, direct: Floats, horizon: float) -> Floats:
        """Add the effect of estimating G to `direct`, a statistic's derivatives in the logs of `weights(horizon)`.

        A subject's weight moves the censoring hazard at each time when they are at risk of censoring, and that
        moves the weights of all who stay longer.
        """
        sample, step = self._sample, self._step
        staying = divide_or_zero(_sum_after(sum_by(step, direct)), self._later) * (self._times <= horizon)
        expected = np.concatenate([[0.0], np.cumsum(staying * self._hazard)])
        censored = sample.cause == 0
        return direct + sample.weight * (censored * staying[step] - expected[step + censored])


def sum_by(group: Ints, values: Floats | Bools) -> Floats:
    return np.bincount(group, values).astype(np.float64, copy=False)


def divide_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0)


def _sum_after(values: Floats) -> Floats:
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)
