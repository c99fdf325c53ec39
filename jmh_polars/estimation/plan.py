"""From subjects, wherever they are, to a likelihood that can be climbed."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmh_polars.association.channels import Features
from jmh_polars.estimation.least_squares import LeastSquares
from jmh_polars.likelihood.counts import CohortCounts
from jmh_polars.likelihood.likelihood import Likelihood
from jmh_polars.likelihood.limits import check_limits
from jmh_polars.likelihood.loadings import Coordinates
from jmh_polars.likelihood.packing.timegrid import TimeGrid
from jmh_polars.likelihood.questions.survey import count, survey
from jmh_polars.likelihood.residuals import Residuals
from jmh_polars.likelihood.shard import Backend, Shard, add_up
from jmh_polars.threads import Threads

_FIRST_PIECES = 2


@dataclass(frozen=True)
class Plan:
    """A fit that has been counted and found to be within the limits. Nothing has been packed yet."""

    backend: Backend
    features: Features | None
    counts: CohortCounts
    grid: TimeGrid
    threads: Threads  # for the work that is not the backend's

    @classmethod
    def of(
        cls,
        backend: Backend,
        features: Features | None,
        exact: bool = False,
        threads: Threads | None = None,
        residuals: Residuals | None = None,
    ) -> "Plan":
        """`residuals` are those of a plan for a cohort of which this is a sample."""
        counts = functools.reduce(operator.add, backend.run(count))
        features = features if counts.layout.n_alpha else None
        knots = features.knots if features is not None and features.varies_in_time else None
        grid = TimeGrid(counts.jumps(knots), knots, 0 if exact else _FIRST_PIECES)
        check_limits(counts, grid)
        ask = functools.partial(backend.run, _of_cohort)
        residuals = residuals or counts.layout.residuals.surveyed(ask, counts.layout.biomarkers)
        counts = replace(counts, layout=replace(counts.layout, residuals=residuals))
        return cls(backend, features, counts, grid, threads or Threads(1))

    def likelihood(
        self, pieces: int = 0, on_pass: Callable[[], None] = lambda: None
    ) -> tuple[Likelihood, LeastSquares]:
        """`pieces` is what an earlier fit's time grid needed."""
        counts, features, grid = self.counts, self.features, self.grid
        if 0 < grid.pieces < pieces:
            check_limits(counts, grid := TimeGrid(grid.jumps, grid.knots, pieces))
        whole, within, loading_products = add_up(self.backend.run(survey, grid))
        moments = LeastSquares(counts.layout, whole, within)
        standardised, nonlinear = (features.random_effects, features.tape is not None) if features else (False, False)
        coordinates = Coordinates(
            counts.layout,
            standardised and not counts.layout.skewed,
            nonlinear,
            loading_products,
            counts.fixed_in_hazard,
            np.zeros(counts.layout.hazard.shape[1]),
            centring=moments.centring(),
            site_units=moments.site_units,
        )
        return Likelihood(self.backend, counts, coordinates, grid, self.threads, on_pass), moments


def _of_cohort(shard: Shard, question: Callable[..., Any], *arguments: Any) -> Any:
    return question(shard.packer.cohort, *arguments)
