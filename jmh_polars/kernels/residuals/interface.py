"""What the kernels ask of a model of the residuals, with the answers for independent normal ones."""

from typing import NamedTuple

from jmh_polars.kernels.conditional import (
    add_precise_moments,
    fill_precisions,
    least_squares,
    scale_precisions,
    squares_at,
    sum_squares,
)
from jmh_polars.kernels.curvature.normal import derive_normal, sum_polynomials
from jmh_polars.kernels.curvature.shifts import Shifts
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every
from jmh_polars.kernels.machine.parts import part
from jmh_polars.kernels.residuals.within_visit import to_contrasts
from jmh_polars.kernels.skewed import is_skewed
from jmh_polars.kernels.tables import PackedTable
from jmh_polars.kernels.workspace import FACTOR, PEAK, Work


class Residuals:
    """In the order in which they are called."""

    def open_visits(self, visits: PackedTable, block: int, work: Work) -> None:
        """Work out what is the same at every node."""
        if work.innovations.has_noise:
            to_contrasts(work)

    def sum_visits(self, work: Work) -> None:
        """Reduce the visits to sums: once, or with `work.slopes` at each outer node."""
        fill_precisions(work)
        sum_squares(work, work.residual, work.precision)

    def fit_other_effects(self, work: Work) -> tuple[Lanes, Lanes]:
        """At an outer node, fill the other effects' mean and root. Returns -2 log density there, and det(root)."""
        log_variances = scale_precisions(work)
        squares, determinant = least_squares(work, work.totals[FACTOR])
        return squares + log_variances, determinant

    def add_reach(self, work: Work, reach: Grid) -> None:
        """Raise the reach of directions along which the visits' density is not normal."""

    def inner_density(self, work: Work, u: Grid) -> Lanes:
        """The log density at `work.point`, less that at `work.mean`."""
        if is_skewed(work):
            return -0.5 * squares_at(work, work.point, work.totals[FACTOR]) - work.totals[PEAK]
        value = every(0.0)
        for i in range(work.inner):
            value -= 0.5 * u[i] * u[i]
        return value

    def add_inner_node(self, work: Work, weight: Lanes) -> None:
        """Gather what the scores need beyond the point's moments."""

    def add_outer_node(self, work: Work, node: Grid, out: Grid) -> None:
        """Gather the moments `node` of an outer node. `out` has the slots of `integrate.Results.visits`."""
        add_precise_moments(work, node)

    def score_visits(self, work: Work, out: Grid) -> None:
        """Add -E[residual point / variance], E[c residual^2 / variance] / 2 and E[1 / variance] for each visit.

        This covers the nodes since `sum_visits` was last called.
        """
        size, known = work.size, 1 + work.outer
        for visit in range(work.visits):
            precision = work.precision[visit]
            for c in range(1 if work.slopes else known):
                squared = every(0.0)
                for a in range(size):
                    product = every(0.0)
                    for b in range(size):
                        product += work.precise[c * size + max(a, b), min(a, b)] * work.residual[visit, b]
                    squared += product * work.residual[visit, a]
                    if c == 0:
                        out[visit, a] -= precision * product
                for d in range(c, known if work.slopes else c + 1):
                    out[visit, size + d] += 0.5 * precision * squared * (work.mean[d] if work.slopes else every(1.0))
            out[visit, size + known] += precision * work.precise[0, 0]

    def score_parameters(self, work: Work, share: Lanes, scores: Grid) -> None:
        """Add the scores of the part's own parameters. `share` is one over the nodes' total weight."""

    def open_derivatives(self, work: Work, shifts: Shifts, is_first: bool) -> None:
        """For the Hessian, at an outer node."""
        if is_first or work.slopes:
            sum_polynomials(work, shifts)

    def derive_visits(self, work: Work, shifts: Shifts, first: Grid, second: Grid) -> None:
        """For the Hessian: fill the visits' part of `first`, and of the lower triangle of `second`, at a node."""
        derive_normal(work, shifts, first, second)


@part(Residuals)
class Independent(NamedTuple):
    parameters: int = 0
