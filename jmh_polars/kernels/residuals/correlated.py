"""Normal residuals that are correlated in time, or those of several biomarkers with slopes in their variances."""

from typing import NamedTuple

from jmh_polars.kernels.conditional import sum_squares
from jmh_polars.kernels.curvature.innovations import derive_innovations, scale_visits
from jmh_polars.kernels.curvature.shifts import Shifts
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every
from jmh_polars.kernels.machine.parts import part
from jmh_polars.kernels.residuals.filter import series_of
from jmh_polars.kernels.residuals.innovations import (
    Whitening,
    fill_innovations,
    open_innovations,
    score_whitening,
    score_with_one_factor,
)
from jmh_polars.kernels.residuals.interface import Residuals
from jmh_polars.kernels.tables import PackedTable
from jmh_polars.kernels.workspace import Work


@routine
def fill_normal_slopes(work: Work) -> None:
    """Fill `Innovations.slopes` and the first `work.innovations.sums` from the moments in `work.precise`."""
    for a in range(work.size):
        for b in range(work.size):
            high, low = max(a, b), min(a, b)
            for visit in range(work.visits):
                work.innovations.slopes[visit, a] -= work.precise[high, low] * work.innovations.whitened[visit, b]
            for c in range(1 + work.outer):
                work.innovations.sums[c] += 0.5 * work.precise[c * work.size + high, low] * work.squares[high, low]


@part(Residuals)
class Correlated(NamedTuple):
    whitening: Whitening

    def open_visits(self, visits: PackedTable, block: int, work: Work) -> None:
        open_innovations(work, self.whitening)

    def sum_visits(self, work: Work) -> None:
        fill_innovations(work, self.whitening, work.size)
        sum_squares(work, work.innovations.whitened, work.columns)

    def score_visits(self, work: Work, out: Grid) -> None:
        fill_normal_slopes(work)
        score_with_one_factor(work, self.whitening, out)

    def score_parameters(self, work: Work, share: Lanes, scores: Grid) -> None:
        score_whitening(work, self.whitening, share, every(0.0), scores)

    def open_derivatives(self, work: Work, shifts: Shifts, is_first: bool) -> None:
        scale_visits(work, shifts)

    def derive_visits(self, work: Work, shifts: Shifts, first: Grid, second: Grid) -> None:
        derive_innovations(work, series_of(work), self.whitening.in_time.used, work.columns, shifts, first, second)
