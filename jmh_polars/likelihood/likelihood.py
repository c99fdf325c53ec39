"""The log likelihood and its gradient, in the parameters and the log jumps, gathered from wherever the subjects are.

Weights are divided by their mean throughout, so that a tolerance in standard errors keeps its meaning.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.likelihood.counts import CohortCounts
from jmh_polars.likelihood.limits import bytes_needed, fits_in_memory
from jmh_polars.likelihood.loadings import Coordinates, Predictors
from jmh_polars.likelihood.long_rows import LongRows
from jmh_polars.likelihood.packing.timegrid import TimeGrid
from jmh_polars.likelihood.products import total
from jmh_polars.likelihood.quadrature import Accuracy
from jmh_polars.likelihood.questions.curvature import curvature
from jmh_polars.likelihood.questions.scores import score_products, site_products
from jmh_polars.likelihood.questions.value import Sums, evaluate
from jmh_polars.likelihood.shard import Backend, Request, Sample, State, add_up
from jmh_polars.likelihood.sites import SiteModes, SiteSearch
from jmh_polars.threads import Threads

_DRIFT = 0.01  # nodes are placed anew once the parameters have moved this far, in natural units
_SAMPLE = 1_500, 500  # the fewest subjects that show the quadrature's error; fewer where each has very many nodes
_LARGE_SITE = 25  # subjects, on average
_NARROWEST_STRIDE, _WIDEST_STRIDE = 4, 32


@dataclass(frozen=True)
class Point:
    """One pass over the data."""

    position: Floats  # the parameter vector, then the log jumps
    request: Request
    value: float
    gradient: Floats
    roughness: float  # how poorly the time grid follows the hazards, on the scale of the log likelihood
    visit_information: Floats | None
    by_site: Floats  # the scores of the sites' shifts
    sites: SiteModes | None = None
    given_shifts: "Point | None" = None  # the same pass, before the sites were integrated out

    @property
    def shifts(self) -> Floats:
        assert self.request.state.shifts is not None
        return self.request.state.shifts

    @property
    def predictors(self) -> Predictors:
        return self.request.state.predictors

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.roughness))


@dataclass(frozen=True)
class Tuning:
    """How the likelihood is computed and its steps are measured: all that the iteration changes, but for the point."""

    grid: TimeGrid
    accuracy: Accuracy
    centre: Floats  # of the hazard's covariates and features
    units: Floats  # its columns are natural steps: each changes one subject's likelihood about as much as another
    holds_sites: bool  # their curvature, between steps. With small sites the climb may then swing to and fro

    @cached_property
    def to_natural(self) -> Floats:
        return np.linalg.inv(self.units).astype(np.float64, copy=False)


class Likelihood:
    """`tuning` changes through `retune` alone."""

    def __init__(
        self,
        backend: Backend,
        counts: CohortCounts,
        coordinates: Coordinates,
        grid: TimeGrid,
        threads: Threads,
        on_pass: Callable[[], None],
    ) -> None:
        self.backend, self.counts, self.coordinates, self.layout = backend, counts, coordinates, coordinates.layout
        self.size, self.mean_weight = coordinates.layout.size, counts.weight / counts.subjects
        self.rows, self.jumps = LongRows(threads), grid.jumps.free
        self.events = self.jumps.events / self.mean_weight
        ends = np.searchsorted(grid.jumps.cause, np.arange(self.layout.n_causes + 1))
        self.by_cause = [slice(start, end) for start, end in itertools.pairwise(ends)]
        large = counts.subjects >= _LARGE_SITE * self.layout.n_sites
        self.tuning = Tuning(grid, Accuracy.for_cohort(counts.subjects), coordinates.centre, np.eye(self.size), large)
        self.passes, self.evaluations, self._on_pass = 0, 0, on_pass  # with sites an evaluation takes several passes
        self._sited: Point | None = None  # the latest with sites, from which the next search for their modes may start

    def retune(self, **changes: Any) -> None:
        self.tuning = replace(self.tuning, **changes)
        if "centre" in changes:
            self.coordinates, self._sited = replace(self.coordinates, centre=self.tuning.centre), None

    def natural(self, change: Floats) -> Floats:
        """A change of the parameters, in natural units."""
        return self.tuning.to_natural @ change[: self.size]

    def ask(self, question: Callable[..., Any], *arguments: Any) -> Floats:
        """The sum of the shards' answers."""
        sums = total(self.backend.run(question, *arguments))
        return sums if self.mean_weight == 1 else sums / self.mean_weight

    def _drift(self, old: State, new: State) -> float:
        """Near a variance of zero, a small step can turn the outer effects right round, or an inner one."""
        turn = (new.predictors.rotation - old.predictors.rotation)[:, : self.layout.n_omega]
        drift = np.linalg.norm(self.natural(new.predictors.vector - old.predictors.vector)) + np.linalg.norm(turn) / 2
        inner = np.s_[:, len(turn) - self.coordinates.inner :]
        drift += np.sum((new.predictors.rotation * old.predictors.rotation)[inner].sum(axis=0) < 0)
        if new.shifts is not None and old.shifts is not None:
            drift += np.mean(((new.shifts - old.shifts) / self.coordinates.site_units) ** 2) ** 0.5
        return float(drift)

    def score_products(self, point: Point, directions: Floats) -> Floats:
        """The empirical information; see `questions.scores`. Subjects of one site tell less than independent ones."""
        products = self.ask(score_products, point.request, directions)
        if point.sites is not None:
            products = products - point.sites.within_sites(self.ask(site_products, point.request, directions))
            products[np.ix_(self.layout.site, self.layout.site)] = point.sites.factor_information()
        return products

    def refine_grid(self) -> bool:
        """Double the time grid's pieces, if it has any and memory allows."""
        grid = self.tuning.grid.finer()
        if possible := grid is not self.tuning.grid and fits_in_memory(bytes_needed(self.counts, grid)):
            self.retune(grid=grid)
        return possible

    def evaluate(
        self,
        position: Floats,
        near: Point | None = None,
        *,
        information: bool = False,
        hold: bool = False,
        accuracy: Accuracy | None = None,
    ) -> Point:
        """Nodes stay where they were for `near`, unless they were placed far from here and `hold` is false.

        The crudest rule, of no digits, serves before there are hazards, and leaves any sites out.
        """
        accuracy, self.evaluations = accuracy or self.tuning.accuracy, self.evaluations + 1
        if not (self.layout.sited and accuracy.digits):
            return self._pass(position, information, accuracy, None, near, hold)
        search = SiteSearch(self.coordinates, position, partial(self._pass, position, information, accuracy))
        before = near if near and near.sites else self._sited
        point = search.after(before, hold, self.natural, self.tuning.holds_sites) if before else search.afresh()
        self._sited = point if point.finite else self._sited
        return point

    def _pass(
        self,
        position: Floats,
        information: bool,
        accuracy: Accuracy,
        shifts: Floats | None,
        near: Point | None,
        hold: bool,
        crossed: bool = False,
    ) -> Point:
        anchor = state = self._state(position, self.tuning.grid, shifts)
        if near is not None and (hold or self._drift(near.request.anchor, state) < _DRIFT):
            anchor = near.request.anchor
        return self._gathered(self.backend, position, Request(state, anchor, accuracy), information, crossed)

    def _state(self, position: Floats, grid: TimeGrid, shifts: Floats | None = None) -> State:
        self.passes += 1
        jumps = np.exp(grid.jumps.masses(position[self.layout.baseline], position[self.size :]).logs)
        predictors = Predictors(self.coordinates, position[: self.size])
        return State(self.passes, predictors, grid, jumps, grid.accumulate(jumps[None]), shifts)

    def _gathered(self, backend: Backend, position: Floats, request: Request, *wanted: bool) -> Point:
        """`wanted` are the last arguments of `questions.value.evaluate`."""
        grid, theta = request.state.grid, position[self.layout.baseline]
        sums = Sums(*(part / self.mean_weight for part in add_up(backend.run(evaluate, request, *wanted))))
        self._on_pass()
        events, expected = grid.jumps.events / self.mean_weight, request.state.jumps * grid.risk_sums(sums.marks)[0]
        if self.layout.graph.between_exams:  # the kernel has the hazards of the other events
            events = events * self.layout.graph.is_dated(grid.jumps.cause)
        masses = grid.jumps.masses(theta, position[self.size :])
        value, sums.gradient[self.layout.baseline], by_jumps = grid.jumps.score(theta, masses, events, expected)
        gradient, visits = np.concatenate([sums.gradient, by_jumps]), sums.visit_information if wanted[0] else None
        return Point(
            position, request, sums.log_likelihood + value, gradient, sums.roughness**0.5, visits, sums.by_site
        )

    @property
    def stride(self) -> int:
        """Of a sample from which to learn the quadrature's error; 1 if all subjects must show it."""
        stride = min(self.counts.subjects // _SAMPLE[self.layout.n_omega > 2], _WIDEST_STRIDE)
        return stride if stride >= _NARROWEST_STRIDE and not self.layout.sited else 1

    def sampled_changes(self, point: Point, stride: int) -> Floats:
        """(2, 1 + position): from two separate samples, what the present tuning would add to the value and gradient."""
        old, changes = point.request, []
        state = old.state if old.state.grid is self.tuning.grid else self._state(point.position, self.tuning.grid)
        for first in (0, stride):
            half = Sample(self.backend, 2 * stride, first)
            before, after = (
                self._gathered(half, point.position, request, False)
                for request in (old, Request(state, old.anchor, self.tuning.accuracy))
            )
            changes.append(2 * stride * np.append(after.value - before.value, after.gradient - before.gradient))
        return np.array(changes)

    def curvature(self, point: Point) -> tuple[Floats, Floats]:
        """Minus the Hessian's blocks: (parameters, parameters) and (parameters + causes, jumps).

        The last rows are for a common shift of each cause's log jumps. Those of the residuals' parameters and of smooth
        baselines are zero.
        """
        state, anchor = point.request.state, point.request.anchor
        if self.coordinates.inner < self.layout.n_b:
            self.passes += 1
            predictors = Predictors(replace(self.coordinates, all_inner=True), state.predictors.vector)
            state = anchor = replace(state, serial=self.passes, predictors=predictors)
        accuracy = self.tuning.accuracy.by_sample(self.stride, self.layout.n_omega)
        hessian, marks = add_up(self.backend.run(curvature, Request(state, anchor, accuracy)))
        self._on_pass()
        if not len(self.jumps):
            return -hessian / self.mean_weight, np.zeros((self.size + self.layout.n_causes, 0))
        by_jumps = state.grid.risk_sums(marks)
        by_jumps *= state.jumps / self.mean_weight
        return -hessian / self.mean_weight, by_jumps
