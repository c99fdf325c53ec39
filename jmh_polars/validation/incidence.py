"""The Aalen-Johansen estimator of cumulative incidence, with infinitesimal-jackknife standard errors."""

from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.validation.censoring import divide_or_zero, sum_by


@dataclass(frozen=True)
class Spells:
    """Unbroken stretches (start, stop] of time at risk. A subject's spells are adjacent and in time order."""

    subject: Ints
    start: Floats  # -inf where there is no entry time
    stop: Floats
    cause: Ints  # 0 where the spell ends without an event
    weight: Floats

    def take(self, rows: Ints | Bools) -> "Spells":
        return Spells(self.subject[rows], self.start[rows], self.stop[rows], self.cause[rows], self.weight[rows])


class Incidence:
    """Risk sets and event-free survival at the distinct stop times, from which each cause's curve follows."""

    def __init__(self, spells: Spells) -> None:
        self._spells = spells
        self.times, self._last = np.unique(spells.stop, return_inverse=True)
        self._first = np.searchsorted(self.times, spells.start, side="right")  # a spell is at risk at first..last
        self._weight_at_risk = self._sum_at_risk(spells.weight)
        # Counts decide whether anyone survives a time: sums of weights leave rounding behind.
        survivors = self._sum_at_risk(np.ones(len(spells.stop))) - self._sum_stopping(spells.cause != 0)
        events = self._sum_stopping(spells.weight * (spells.cause != 0))
        self._weight_surviving = np.where(survivors > 0, self._weight_at_risk - events, 0.0)
        self._hazard = events / self._weight_at_risk
        self.survival = np.cumprod(self._weight_surviving / self._weight_at_risk)
        self._survival_before = np.append(1.0, self.survival[:-1])

    def counts(self, cause: int, times: Floats) -> tuple[Ints, Ints]:
        """How many subjects are at risk at each time, and how many have had an event of the cause by it."""
        spells = self._spells
        at_risk = np.searchsorted(np.sort(spells.start), times) - np.searchsorted(np.sort(spells.stop), times)
        return at_risk, np.searchsorted(np.sort(spells.stop[spells.cause == cause]), times, side="right")

    def at(self, cause: int, times: Floats) -> Floats:
        """The cumulative incidence F of a cause. It stays level after the last stop."""
        return self._read(np.cumsum(self._survival_before * self._hazard_of(cause)), times)

    def std_error_at(self, cause: int, times: Floats) -> Floats:
        return np.sqrt(self._read(self._variance(cause), times).clip(min=0))

    def _read(self, values: Floats, times: Floats) -> Floats:
        return np.append(0.0, values)[np.searchsorted(self.times, times, side="right")]

    def _hazard_of(self, cause: int) -> Floats:
        return self._sum_stopping(self._spells.weight * (self._spells.cause == cause)) / self._weight_at_risk

    def _variance(self, cause: int) -> Floats:
        """The sum over subjects of (weight x derivative of F(t) in that weight)^2.

        That derivative is a(t) - F(t) b(t). With dM a subject's events less their hazard, of this cause (k) or of any:
        a sums S(s-) dM_k(s) / at risk + F(s) dM(s) / surviving over the times s <= t, and b sums dM(s) / surviving.
        """
        spells, last = self._spells, self._last
        is_case, is_event = spells.cause == cause, spells.cause != 0
        hazard, incidence = self._hazard_of(cause), self.at(cause, self.times)
        per_case = self._survival_before / self._weight_at_risk
        per_event = divide_or_zero(np.ones(len(self.times)), self._weight_surviving)
        b = self._path(is_event * per_event[last], self._hazard * per_event)
        a = self._path(
            is_case * per_case[last] + is_event * (incidence * per_event)[last],
            hazard * per_case + self._hazard * incidence * per_event,
        )
        products = self._sum_products
        return products(a, a) - 2 * incidence * products(a, b) + incidence**2 * products(b, b)

    def _path(self, jump: Floats, drift: Floats) -> "_Path":
        """A sum that falls by `drift` at each time at risk, and rises by `jump` at the end of each spell."""
        subject, fallen = self._spells.subject, np.append(0.0, np.cumsum(drift))
        change = jump - (fallen[self._last + 1] - fallen[self._first])
        earlier = np.cumsum(change) - change
        before = earlier - earlier[np.searchsorted(subject, subject)]
        return _Path(before, before + fallen[self._first], before + change, fallen[1:])

    def _sum_products(self, a: "_Path", b: "_Path") -> Floats:
        """At each time, the sum over subjects of weight^2 a b."""
        square = self._spells.weight**2

        def within(values: Floats) -> Floats:
            return self._sum_at_risk(square * values) - self._sum_stopping(square * values)

        resting = np.cumsum(self._sum_stopping(square * (a.after * b.after - a.before * b.before)))
        moving = within(a.level * b.level - a.before * b.before) - a.fallen * within(b.level)
        return resting + moving - b.fallen * (within(a.level) - a.fallen * within(np.ones(len(square))))

    def _sum_stopping(self, values: Floats | Bools) -> Floats:
        return sum_by(self._last, values)

    def _sum_at_risk(self, values: Floats) -> Floats:
        leaving = self._sum_stopping(values)
        leaving[:-1] -= np.bincount(self._first, values, minlength=len(self.times))[1:]
        return np.cumsum(leaving[::-1])[::-1]


@dataclass(frozen=True)
class _Path:
    """A subject's running sum: `before` a spell, `level - fallen(t)` within it, and `after` from its last time on."""

    before: Floats
    level: Floats
    after: Floats
    fallen: Floats  # one a time; the others hold one a spell
