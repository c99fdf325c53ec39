"""Smooth baselines, as jumps: each is the baseline's integral over a short step, and no step spans an entry or exit.

weibull   h(t) = lambda rho t^(rho - 1), with the coefficients (log lambda, rho)
spline    log h(t) is the natural cubic spline through its coefficients at the knots, and constant outside them
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import FollowUp
from jmh_polars.cohort.design.baselines import Shape
from jmh_polars.errors import DataError
from jmh_polars.likelihood.baselines.free import Baselines, Coefficient, Jumps, Masses

STEPS = 400  # over the follow-up, at least
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_SCORING_STEPS, _CLOSE = 40, 0.01
_LEAST_RISE = 0.2  # of rho times the SD of log(t) over the events
_FIRST_RHO, _LEAST_RHO = 0.4, 0.05  # the least that a start has, and the least that is an estimate


@dataclass(frozen=True)
class Smooth(Baselines, ABC):
    """In the methods of a form, `own` is (coefficients, values): for each value, those of its baseline."""

    shapes: tuple[Shape, ...] = ()
    stepped = False

    @abstractmethod
    def at_times(self, shape: Ints, time: Floats) -> Any:
        """What `log_hazard` needs of these times, each with the index of its shape, in order of that."""

    @abstractmethod
    def log_hazard(self, own: Floats, times: Any) -> Masses: ...

    @abstractmethod
    def over_steps(self, shape: Ints, start: Floats, end: Floats) -> Any:
        """What `log_integral` needs of these steps."""

    @abstractmethod
    def log_integral(self, own: Floats, steps: Any) -> Masses: ...

    @abstractmethod
    def level(self, shape: Shape) -> Floats:
        """The change of a baseline's coefficients that raises its log by 1."""

    def longest_step(self, theta: Floats, step: Floats) -> float:
        """The share of a step of one baseline's first estimates that keeps them well within their range."""
        return np.inf

    def as_start(self, theta: Floats, products: Floats, rising: bool) -> Floats:
        """One baseline's first estimates, moved to where a climb goes well. `products` are those of `Steps`."""
        return theta

    @cached_property
    def coefficients(self) -> tuple[Coefficient, ...]:
        return tuple(Coefficient(shape.cause, shape.stratum, name) for shape in self.shapes for name in shape.terms)

    @cached_property
    def firsts(self) -> Ints:
        """Where each shape's coefficients start in theta, and where the last end."""
        return np.cumsum([0, *(len(shape.terms) for shape in self.shapes)])

    def places(self, shape: Ints) -> Ints:
        """A baseline with fewer coefficients than another repeats its last, whose further slopes are zero."""
        rows = np.arange(np.diff(self.firsts).max())[:, None]
        return np.minimum(self.firsts[shape] + rows, self.firsts[shape + 1] - 1)

    @cached_property
    def _levels(self) -> tuple[Ints, Floats]:
        return np.array([one.cause for one in self.coefficients]), np.concatenate(list(map(self.level, self.shapes)))

    def raised(self, by_cause: Floats) -> Floats:
        causes, levels = self._levels
        return (by_cause[causes].T * levels).T

    def flat(self) -> Floats:
        return 1 - self._levels[1]

    def step_ends(self, follow_up: FollowUp) -> tuple[Ints, Floats]:
        times = np.append(follow_up.start, follow_up.stop)
        return np.tile(follow_up.stratum, 2)[times > 0], times[times > 0]

    def for_fit(self, events: Jumps, stratum: Ints, time: Floats, knots: Floats | None) -> Jumps:
        baselines, by_cause = [], {}
        for index, shape in enumerate(self.shapes):
            if shape.cause not in by_cause:
                serving = self.stratum_of(shape.cause, stratum)
                order = np.argsort(serving, kind="stable")
                by_cause[shape.cause] = serving[order], time[order]
            serving, times = by_cause[shape.cause]
            own = times[slice(*np.searchsorted(serving, [shape.stratum, shape.stratum + 1]))]
            last = own.max(initial=shape.begins + 1e-300)
            times = np.concatenate([own, np.linspace(shape.begins, last, STEPS + 1), [] if knots is None else knots])
            baselines.append((index, shape.stratum, times[times <= last]))
        steps = Steps.of(self, baselines)
        if len(seen := _by_baseline(events.cause, events.stratum)) < len(self.shapes):
            raise DataError(
                "Among these subjects a stratum has no event of some cause, so its baseline cannot be estimated. "
                "Merge strata, or fit a model to these subjects."
            )
        for ours, theirs in zip(steps.by_baseline, seen, strict=True):
            steps.events[ours.start + np.searchsorted(steps.time[ours], events.time[theirs])] = events.events[theirs]
        return steps

    def for_prediction(self, fitted: Jumps, strata: int, last_exit: float, times: Floats) -> Jumps:
        """Past the follow-up, steps lengthen."""
        times, begins = times[np.isfinite(times)], self.shapes[0].begins
        reach = times.max(initial=last_exit) / last_exit
        beyond = last_exit * np.exp(np.arange(1, np.log(reach) * STEPS) / STEPS)
        times = np.concatenate([times, np.linspace(begins, last_exit, STEPS + 1), beyond])
        cause, stratum = np.divmod(np.arange((self.shapes[-1].cause + 1) * strata), strata)
        shapes = self._shapes_of(cause, stratum)
        return Steps.of(self, [(j, int(s), times) for j, s in zip(shapes, stratum, strict=True) if j is not None])

    def _shapes_of(self, cause: Ints, stratum: Ints) -> list[Any]:
        """The index of each one's shape, or None."""
        index = {shape[:2]: j for j, shape in enumerate(self.shapes)}
        return [index.get(key) for key in zip(cause.tolist(), self.stratum_of(cause, stratum).tolist(), strict=True)]

    def hazard_at_events(self, theta: Floats, jumps: Jumps, log_jump: Floats) -> Floats:
        shape = np.array(self._shapes_of(jumps.cause, jumps.stratum))
        return self.log_hazard(theta[self.places(shape)], self.at_times(shape, jumps.time)).logs

    def check(self, causes: int, strata: int) -> None:
        places = [shape[:2] for shape in self.shapes]
        if places != sorted(set(places)) or not all(0 <= k < causes and 0 <= s < strata for k, s in places):
            raise ValueError("its smooth baselines do not fit the model")


@dataclass(frozen=True)
class Weibull(Smooth):
    facts, methods = (("Baseline", "Weibull"),), "of Weibull form"
    extrapolates = True, True

    def at_times(self, shape: Ints, time: Floats) -> Any:
        return np.log(time)

    def log_hazard(self, own: Floats, times: Any) -> Masses:
        log_lambda, rho = own
        return Masses(log_lambda + np.log(rho) + (rho - 1) * times, np.stack([np.ones(len(times)), 1 / rho + times]))

    def over_steps(self, shape: Ints, start: Floats, end: Floats) -> Any:
        return np.log(end), np.log1p(-np.minimum((end - start) / end, 1 - 1e-16)), start > 0

    def log_integral(self, own: Floats, steps: Any) -> Masses:
        (log_lambda, rho), (log_end, log_ratio, later) = own, steps
        share = np.where(later, -np.expm1(rho * log_ratio), 1.0)  # 1 - (start / end)^rho
        logs = np.where(rho > 0, log_lambda + rho * log_end + np.log(share), np.nan)
        return Masses(logs, np.stack([np.ones(len(share)), log_end - log_ratio * (1 - share) / share]))

    def level(self, shape: Shape) -> Floats:
        return np.array([1.0, 0.0])

    def before(self, entry: float, time: float, hazard: float, cumulative: float) -> float:
        return cumulative * (entry / time) ** (hazard * time / cumulative)

    def longest_step(self, theta: Floats, step: Floats) -> float:
        return np.inf if step[1] >= 0 else (_FIRST_RHO - theta[1]) / step[1]

    def as_start(self, theta: Floats, products: Floats, rising: bool) -> Floats:
        """Frailty makes a hazard seem to fall. Long after time zero, a small rho puts vast hazards before entry."""
        (log_lambda, rho), (mean, square) = theta, products[1]  # of the slope by rho, log(t) + 1 / rho
        raised = max(rho, float(rising), _LEAST_RISE / np.sqrt(max(square - mean**2, 1e-12)))
        return np.array([log_lambda - np.log(raised / rho) - (raised - rho) * (mean - 1 / rho), raised])

    def at_a_limit(self, theta: Floats) -> str | None:
        if not (theta[1::2] < _LEAST_RHO).any():
            return None
        return (
            "A Weibull baseline's rho is going to zero: the hazard falls faster than any Weibull hazard does so long "
            "after time zero. Count time from the start of follow-up, or use baseline='spline'."
        )


@dataclass(frozen=True)
class Spline(Smooth):
    facts = (("Baseline", "natural spline for the log hazard"),)
    methods = "log-linear in natural cubic splines of time, with knots at quantiles of the events"
    extrapolates = False, True

    def at_times(self, shape: Ints, time: Floats) -> Any:
        basis = np.zeros((np.diff(self.firsts).max(), len(time)))
        for own in _by_baseline(shape):
            knots = self.shapes[shape[own.start]].knots
            basis[: len(knots), own] = spline_basis(knots, time[own])
        return basis

    def log_hazard(self, own: Floats, times: Any) -> Masses:
        return Masses(np.einsum("pj,pj->j", own, times), times)

    def over_steps(self, shape: Ints, start: Floats, end: Floats) -> Any:
        first, second = (self.at_times(shape, start + share * (end - start)) for share in _GAUSS)
        return first, second - first, np.log((end - start) / 2)

    def log_integral(self, own: Floats, steps: Any) -> Masses:
        """By the two-point Gauss rule."""
        first, change, log_half = steps
        ratio = np.exp(np.einsum("pj,pj->j", own, change))
        return Masses(
            np.einsum("pj,pj->j", own, first) + log_half + np.log1p(ratio), first + change * (ratio / (1 + ratio))
        )

    def level(self, shape: Shape) -> Floats:
        return np.ones(len(shape.knots))


def spline_basis(knots: Sequence[float], time: Floats) -> Floats:
    """(knots, times): the natural cubic splines that are 1 at one knot and 0 at the others."""
    x, count = np.array(knots), len(knots)
    gaps, second = np.diff(x), np.zeros((count, count))  # each spline's second derivative at each knot
    system = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    if count > 2:
        second[:, 1:-1] = np.linalg.solve(system, np.diff(np.diff(np.eye(count), axis=0) / gaps[:, None], axis=0)).T
    time = np.clip(time, x[0], x[-1])
    left = np.searchsorted(x[1:-1], time)
    b = (time - x[left]) / gaps[left]
    a, cubic = 1 - b, gaps[left] ** 2 / 6
    basis = second.take(left, axis=1) * ((a * a - 1) * a * cubic) + second.take(left + 1, axis=1) * (
        (b * b - 1) * b * cubic
    )
    basis[left, np.arange(len(time))] += a
    basis[left + 1, np.arange(len(time))] += b
    return basis


def _by_baseline(*keys: Ints) -> list[slice]:
    edges = np.flatnonzero(np.diff(keys, prepend=-1, append=-1).any(axis=0))
    return [slice(*pair) for pair in itertools.pairwise(edges.tolist())]


@dataclass(frozen=True)
class Steps(Jumps):
    """A jump stands for the step from `start` to its time, and has the events at that time."""

    start: Floats
    shape: Ints  # each jump's, among those of `baselines`
    baselines: Smooth

    @classmethod
    def of(cls, baselines: Smooth, wanted: Sequence[tuple[int, int, Floats]]) -> "Steps":
        """Without events, from (shape, stratum, times at which a step must end) in order of cause and stratum."""
        columns = []
        for index, stratum, times in wanted:
            shape = baselines.shapes[index]
            ends = np.unique(np.concatenate([[shape.begins], times[times > shape.begins], shape.knots]))
            cause, strata, which = (np.full(len(ends) - 1, code) for code in (shape.cause, stratum, index))
            columns.append((cause, strata, ends[1:], np.zeros(len(cause)), ends[:-1], which))
        cause, strata, time, events, start, which = map(np.concatenate, zip(*columns, strict=True))
        return cls(cause, strata, time, events, start, which, baselines)

    @property
    def middle(self) -> Floats:
        return (self.start + self.time) / 2

    @property
    def free(self) -> Jumps:
        return Jumps.none()

    @cached_property
    def places(self) -> Ints:
        return self.baselines.places(self.shape)

    @cached_property
    def by_baseline(self) -> list[slice]:
        return _by_baseline(self.shape, self.stratum)

    @cached_property
    def _steps(self) -> Any:
        return self.baselines.over_steps(self.shape, self.start, self.time)

    @cached_property
    def _events(self) -> tuple[Ints, Any]:
        at = np.flatnonzero(self.events)
        return at, self.baselines.at_times(self.shape[at], self.time[at])

    def masses(self, theta: Floats, log_jump: Floats) -> Masses:
        return self.baselines.log_integral(theta[self.places], self._steps)

    def _at_events(self, theta: Floats) -> Masses:
        at, times = self._events
        return self.baselines.log_hazard(theta[self.places[:, at]], times)

    def event_slopes(self, theta: Floats) -> Floats:
        slopes = np.zeros(self.places.shape)
        slopes[:, self._events[0]] = self._at_events(theta).slopes
        return slopes

    def score(self, theta: Floats, masses: Masses, events: Floats, expected: Floats) -> tuple[float, Floats, Floats]:
        at, (logs, slopes) = self._events[0], self._at_events(theta)
        gradient = np.bincount(self.places[:, at].ravel(), (slopes * events[at]).ravel(), len(theta))
        gradient -= np.bincount(self.places.ravel(), (masses.slopes * expected).ravel(), len(theta))
        return float(np.sum(events[at] * logs)), gradient.astype(np.float64, copy=False), np.zeros(0)

    def first_estimates(self, events: Floats, at_risk: Floats, rising: bool) -> tuple[Floats, Floats]:
        """Poisson regression of each baseline's events, by Fisher scoring.

        With `rising`, no Weibull hazard starts as a falling one: unseen time near zero is too coarsely cut for that.
        """
        starts, none, firsts = [own.start for own in self.by_baseline], np.zeros(0), self.baselines.firsts
        counts, theta = np.maximum(np.add.reduceat(events, starts), 1e-3), self.baselines.flat()
        blocks = [slice(*pair) for pair in itertools.pairwise(firsts)]
        for _ in range(_SCORING_STEPS):
            expected = np.add.reduceat(at_risk * np.exp(self.masses(theta, none).logs), starts)
            for block, shape, ratio in zip(blocks, self.baselines.shapes, counts / expected, strict=True):
                theta[block] += np.log(ratio) * self.baselines.level(shape)
            masses, lengths = self.masses(theta, none), []
            score = self.score(theta, masses, events, at_risk * np.exp(masses.logs))[1]
            for block, products, count in zip(blocks, self.products(theta, at_risk), counts, strict=True):
                step = np.linalg.lstsq(products * count, score[block])[0]
                lengths.append(np.sqrt(abs(step @ score[block]) / count))
                theta[block] += step * min(
                    1, 0.4 / max(lengths[-1], 1e-300), self.baselines.longest_step(theta[block], step)
                )
            if max(lengths) < _CLOSE:
                break
        for block, products in zip(blocks, self.products(theta, at_risk), strict=True):
            theta[block] = self.baselines.as_start(theta[block], products, rising)
        return theta, none

    def products(self, theta: Floats, at_risk: Floats) -> list[Floats]:
        logs, slopes = self.masses(theta, np.zeros(0))
        expected, sizes = at_risk * np.exp(logs), np.diff(self.baselines.firsts)
        return [
            np.einsum("pj,qj->pq", slopes[:size, own] * (expected[own] / expected[own].sum()), slopes[:size, own])
            for own, size in zip(self.by_baseline, sizes, strict=True)
        ]

    def at_events(self, theta: Floats, log_jump: Floats) -> tuple[Jumps, Floats]:
        mass, at = np.exp(self.masses(theta, log_jump).logs), self._events[0]
        sums = [np.diff(np.cumsum(mass[own])[self.events[own] > 0], prepend=0) for own in self.by_baseline]
        return Jumps(self.cause[at], self.stratum[at], self.time[at], self.events[at]), np.log(np.concatenate(sums))
