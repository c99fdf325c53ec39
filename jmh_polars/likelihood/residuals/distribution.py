"""The standardised residuals of a fitted model. The defaults are those of independent normal ones."""

import math
from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.cohort import ranges
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.residuals.filter import FIRST_FREE, InTime, whiten_table
from jmh_polars.kernels.tables import PackedTable
from jmh_polars.kernels.workspace import PRESENT, TIME
from jmh_polars.likelihood.packing.rows import lay_rows


@dataclass(frozen=True)
class Distribution:
    """cor(e(s), e(t)) = serial exp(-|s - t| / range) + same_time [s = t], and innovations are t with `df`."""

    in_time: bool = False  # whether the model has such a correlation
    at_one_time: bool = False  # and the term `same_time`
    serial: float = 0.0
    same_time: float = 0.0
    range: float = math.inf
    df: float = math.inf
    across: tuple[float, ...] = ()  # the correlations of the biomarkers of one visit: a lower triangle by rows

    @property
    def variance(self) -> float:
        """Of a residual, in units of what the variance formula gives."""
        return 1 / (1 - 2 / self.df) if self.df > 2 else math.inf

    @property
    def own(self) -> float:
        """The share of a reading's variance that no other reading has."""
        return 1 - self.serial - self.same_time

    @property
    def heavy_tailed(self) -> bool:
        return self.df < math.inf

    @property
    def spread(self) -> str:
        """What the root of the variance formula is called."""
        return "SD" if self.df == math.inf else "scale"

    @property
    def squared_spread(self) -> str:
        return "variance" if self.df == math.inf else "squared scale"

    @property
    def methods(self) -> str:
        """For a report."""
        family = (
            f"Student t errors (estimated degrees of freedom {self.df:.3g})" if self.heavy_tailed else "normal errors"
        )
        joined = ["serially correlated, with an exponential decay in time"] * (self.range < math.inf)
        joined += ["correlated between readings at the same time"] * self.at_one_time
        joined += ["correlated between biomarkers at one visit"] * bool(self.across)
        return f"{family}, which were {' and '.join(joined) or 'independent'}"

    def correlation(self, gap: Floats) -> Floats:
        """Of two different readings that lie so far apart."""
        return self.serial * np.exp(-np.abs(gap) / self.range) + self.same_time * (gap == 0)

    def is_regrouped_by(self, other: "Distribution") -> bool:
        """Whether readings that are separate t variables here are parts of one in the other."""
        return self.heavy_tailed and (other.in_time > self.in_time or len(other.across) > len(self.across))

    def normal_scores(self, innovations: Floats) -> Floats:
        """The standard normal values with the same tail probabilities."""
        if self.df == math.inf:
            return innovations
        from scipy.special import ndtri, stdtr

        return -np.sign(innovations) * ndtri(np.maximum(stdtr(self.df, -np.abs(innovations)), 1e-300))

    def as_normal_mixture(self) -> tuple[Floats, Floats]:
        """Weights and variances. A t is normal with a gamma precision, over whose log the trapezoid rule runs."""
        if self.df == math.inf:
            return np.ones(1), np.ones(1)
        spread = np.sqrt(2 / self.df)
        logs = spread * np.arange(-6 - 12 * spread, 5, 0.9 / (1 + spread))
        weights = np.exp(self.df / 2 * (1 + logs - np.exp(logs)))
        return weights / weights.sum(), np.exp(-logs)

    @property
    def for_filter(self) -> InTime:
        return InTime(self.in_time, float(self.serial), float(self.same_time), 1 / float(self.range))

    def whitened(self, rows: Floats, owner: Ints, time: Floats) -> Floats:
        """The innovations of `rows` (columns, visits), whose visits are in order of subject and time.

        A time's first row gets its mean's innovation, and each other its contrast with the mean of those before it.
        """
        if not self.in_time or not len(owner):
            return rows
        first = np.flatnonzero(np.diff(owner, prepend=-1))
        counts = np.diff(first, append=len(owner))
        order = np.pad(np.argsort(counts, kind="stable"), (0, -len(first) % lanes.WIDTH), mode="edge")
        offsets, index, present = lay_rows(first[order], counts[order])
        table = np.zeros((len(index), 1 + TIME, lanes.WIDTH))
        table[:, PRESENT], table[:, TIME] = present, time[index]
        packed = np.ascontiguousarray((rows[:, index] * present).swapaxes(0, 1))
        space = lanes.empty(int(counts.max()), FIRST_FREE + len(rows))
        whiten_table(PackedTable(offsets, table[:0], table), self.for_filter, space, packed)
        out = np.empty_like(rows)
        out[:, index[present]] = packed.swapaxes(0, 1)[:, present]
        opens = np.flatnonzero(opens_time(owner, time))  # the filter leaves the mean's in a time's last row
        sizes = np.diff(opens, append=len(owner))
        turned = -out[:, ranges(opens - 1, sizes)[0]]
        turned[:, opens] = out[:, opens + sizes - 1]
        return turned


def opens_time(owner: Ints, time: Floats) -> Bools:
    """Whether each visit is its subject's first at its time."""
    opens = np.ones(len(owner), dtype=bool)
    opens[1:] = (owner[1:] != owner[:-1]) | (time[1:] != time[:-1])
    return opens
