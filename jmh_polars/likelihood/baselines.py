"""Smooth baselines, as jumps: each is the baseline's integral over a short step, and no step spans an entry or exit.

weibull   h(t) = lambda rho t^(rho - 1), with the coefficients (log lambda, rho)
spline    log h(t) is the natural cubic spline through its coefficients at the knots, and constant outside them
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.design.baselines import Shape
from jmh_polars.likelihood.packing.timegrid import Jumps
from jmh_polars.likelihood.parameters import Hazards

STEPS = 400  # over the follow-up, at least
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)

Slopes = tuple[Floats, Floats]  # values, and (coefficients, values) derivatives


def spline_basis(knots: Sequence[float], time: Floats) -> Floats:
    """(knots, times): the natural cubic splines that are 1 at one knot and 0 at the others."""
    x, count = np.array(knots), len(knots)
    gaps, bends = np.diff(x), np.zeros((count, count))  # each spline's second derivative at each knot
    system = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    if count > 2:
        bends[:, 1:-1] = np.linalg.solve(system, np.diff(np.diff(np.eye(count), axis=0) / gaps[:, None], axis=0)).T
    time = np.clip(time, x[0], x[-1])
    left = np.searchsorted(x[1:-1], time)
    b = (time - x[left]) / gaps[left]
    a, cubic = 1 - b, gaps[left] ** 2 / 6
    basis = bends.take(left, axis=1) * ((a * a - 1) * a * cubic) + bends.take(left + 1, axis=1) * (
        (b * b - 1) * b * cubic
    )
    basis[left, np.arange(len(time))] += a
    basis[left + 1, np.arange(len(time))] += b
    return basis


def log_hazard(shape: Shape, theta: Floats, time: Floats) -> Slopes:
    if shape.knots:
        basis = spline_basis(shape.knots, time)
        return np.einsum("p,pj->j", theta, basis), basis
    logs = np.log(time)
    return theta[0] + np.log(theta[1]) + (theta[1] - 1) * logs, np.stack([np.ones(len(time)), 1 / theta[1] + logs])


def constant(shape: Shape, level: float) -> Floats:
    """The coefficients of a log hazard that stays at this level."""
    return np.full(len(shape.knots), level) if shape.knots else np.array([level, 1.0])


@dataclass(frozen=True, eq=False)
class Curve:
    """One baseline on its steps (start, end]."""

    shape: Shape
    place: slice  # of its coefficients among all the baselines'
    steps: slice  # of its jumps
    start: Floats
    end: Floats

    @cached_property
    def _fixed(self) -> tuple[Floats, Floats, np.ndarray]:
        length = self.end - self.start
        if self.shape.knots:
            first, second = (spline_basis(self.shape.knots, self.start + share * length) for share in _GAUSS)
            return first, second - first, np.log(length / 2)
        return np.log(self.end), np.log1p(-np.minimum(length / self.end, 1 - 1e-16)), self.start > 0

    def log_mass(self, theta: Floats) -> Slopes:
        """Of the integral over each step: exact for Weibull's, and by the two-point Gauss rule for a spline."""
        if self.shape.knots:
            first, change, log_half = self._fixed
            ratio = np.exp(np.einsum("p,pj->j", theta, change))
            return np.einsum("p,pj->j", theta, first) + log_half + np.log1p(ratio), first + change * (
                ratio / (1 + ratio)
            )
        log_end, log_ratio, later = self._fixed
        share = np.where(later, -np.expm1(theta[1] * log_ratio), 1.0)  # 1 - (start / end)^rho
        value = theta[0] + theta[1] * log_end + np.log(share) + 0 * np.log(theta[1])  # NaN unless rho is positive
        return value, np.stack([np.ones(len(share)), log_end - log_ratio * (1 - share) / share])


@dataclass(frozen=True)
class Mesh(Jumps):
    """A jump stands for the step from `start` to its time, and has the events at that time."""

    start: Floats
    shape: Ints  # each jump's, among `shapes`
    shapes: tuple[Shape, ...]

    @classmethod
    def of(cls, shapes: tuple[Shape, ...], baselines: Sequence[tuple[int, int, Floats]]) -> "Mesh":
        """Without events, from (shape, stratum, times at which a step must end) in order of cause and stratum."""
        columns = []
        for index, stratum, times in baselines:
            shape = shapes[index]
            ends = np.unique(np.concatenate([[shape.begins], times[times > shape.begins], shape.knots]))
            cause, strata, which = (np.full(len(ends) - 1, code) for code in (shape.cause, stratum, index))
            columns.append((cause, strata, ends[1:], np.zeros(len(cause)), ends[:-1], which))
        cause, strata, time, events, start, which = map(np.concatenate, zip(*columns, strict=True))
        return cls(cause, strata, time, events, start, which, shapes)

    @property
    def middle(self) -> Floats:
        return (self.start + self.time) / 2

    @cached_property
    def curves(self) -> list[Curve]:
        firsts = np.cumsum([0, *(len(shape.terms) for shape in self.shapes)])
        edges = np.flatnonzero(np.diff([self.shape, self.stratum], prepend=-1, append=-1).any(axis=0))
        return [
            Curve(self.shapes[j], slice(*firsts[j : j + 2]), slice(a, b), self.start[a:b], self.time[a:b])
            for j, (a, b) in zip(self.shape[edges[:-1]], itertools.pairwise(edges), strict=True)
        ]

    def log_jumps(self, theta: Floats) -> Floats:
        return np.concatenate([curve.log_mass(theta[curve.place])[0] for curve in self.curves])

    def of_events(self, curve: Curve, theta: Floats) -> tuple[Ints, Floats, Floats]:
        """The curve's jumps that have events, the log hazard there, and its derivatives."""
        at = curve.steps.start + np.flatnonzero(self.events[curve.steps])
        return at, *log_hazard(curve.shape, theta[curve.place], self.time[at])

    def event_terms(self, theta: Floats, mean_weight: float) -> tuple[float, Floats]:
        """The sum over events of the log baseline, and its gradient."""
        value, gradient = 0.0, np.zeros(len(theta))
        for curve in self.curves:
            at, logs, slopes = self.of_events(curve, theta)
            value += float(np.sum(self.events[at] * logs))
            gradient[curve.place] = np.einsum("pj,j->p", slopes, self.events[at])
        return value / mean_weight, gradient / mean_weight

    def directions(self, theta: Floats) -> tuple[Ints, Floats, Floats]:
        """(causes, rows) coefficients, and (rows, jumps) derivatives by them of the log jumps and of the events' terms.

        A cause with fewer coefficients than rows has -1 for the rest.
        """
        owner = np.repeat([shape.cause for shape in self.shapes], [len(shape.terms) for shape in self.shapes])
        row = np.arange(len(owner)) - np.searchsorted(owner, owner)
        places, (of_jumps, of_events) = (
            np.full((owner[-1] + 1, row.max() + 1), -1),
            np.zeros((2, row.max() + 1, len(self))),
        )
        places[owner, row] = np.arange(len(owner))
        for curve in self.curves:
            at, _, slopes = self.of_events(curve, theta)
            of_jumps[row[curve.place], curve.steps] = curve.log_mass(theta[curve.place])[1]
            of_events[np.ix_(row[curve.place], at)] = slopes
        return places, of_jumps, of_events

    def pooled(self, theta: Floats) -> tuple[Jumps, Floats]:
        """The event times alone, each with the log of the baseline's integral since the one before."""
        mass, parts = np.exp(self.log_jumps(theta)), []
        for curve in self.curves:
            ends = np.flatnonzero(self.events[curve.steps]) + 1
            if len(ends):
                parts.append(np.add.reduceat(mass[curve.steps][: ends[-1]], np.append(0, ends[:-1])))
        at = self.events > 0
        return Jumps(self.cause[at], self.stratum[at], self.time[at], self.events[at]), np.log(np.concatenate(parts))


def mesh_for_fit(hazards: Hazards, events: Jumps, stratum: Ints, time: Floats, knots: Floats | None) -> Mesh:
    """`stratum` and `time` are those of the rows' starts and stops, and `knots` the hazards' own."""

    def baselines() -> Iterator[tuple[int, int, Floats]]:
        for index, shape in enumerate(hazards.shapes):
            own = time[hazards.stratum_of(shape.cause, stratum) == shape.stratum]
            last = own.max(initial=shape.begins + 1e-300)
            times = np.concatenate([own, np.linspace(shape.begins, last, STEPS + 1), [] if knots is None else knots])
            yield index, shape.stratum, times[times <= last]

    mesh = Mesh.of(hazards.shapes, list(baselines()))
    for curve in mesh.curves:
        ours = (events.cause == curve.shape.cause) & (events.stratum == curve.shape.stratum)
        mesh.events[curve.steps.start + np.searchsorted(curve.end, events.time[ours])] = events.events[ours]
    return mesh


def mesh_for_prediction(hazards: Hazards, strata: int, last_exit: float, times: Floats) -> Mesh:
    """Each stratum gets baselines of its own, which end at these times too. Past the follow-up, steps lengthen."""
    times, begins = times[np.isfinite(times)], hazards.shapes[0].begins
    reach = times.max(initial=last_exit) / last_exit
    beyond = last_exit * np.exp(np.arange(1, np.log(reach) * STEPS) / STEPS)
    times = np.concatenate([times, np.linspace(begins, last_exit, STEPS + 1), beyond])
    index = {shape[:2]: j for j, shape in enumerate(hazards.shapes)}
    wanted = itertools.product(range(hazards.shapes[-1].cause + 1), np.arange(strata))
    keys = [((cause, int(hazards.stratum_of(cause, np.asarray(stratum)))), int(stratum)) for cause, stratum in wanted]
    return Mesh.of(hazards.shapes, [(index[key], stratum, times) for key, stratum in keys if key in index])
