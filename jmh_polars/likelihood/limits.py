"""Refuse at once a model whose quadrature would not fit in memory or in a day."""

import os

from jmh_polars.errors import ModelError
from jmh_polars.likelihood.counts import CohortCounts
from jmh_polars.likelihood.packing.timegrid import TimeGrid

MOST_EFFECTS = 20
MOST_OMEGAS = 4  # of several biomarkers
MOST_NODES = 100_000  # a subject, counting 7 for each omega and 4 for each direction of b that the hazards depend on
MOST_WORK = 2e11  # nodes x (time points x causes + visits, if omega has slopes) in one pass on one machine


def _cells(counts: CohortCounts, grid: TimeGrid) -> float:
    """About how many there are: the mean subject is followed through half the pieces."""
    return counts.rows + counts.subjects * (len(grid.edges) - 2) / 2


def bytes_needed(counts: CohortCounts, grid: TimeGrid) -> float:
    """On each shard, for the table of time points with each cause's events and moments there."""
    columns = counts.point_columns + counts.layout.n_causes * (2 + counts.layout.n_positions)
    return 8 * _cells(counts, grid) * grid.points * columns / counts.shards


def fits_in_memory(needed: float) -> bool:
    """Whether this is at most half the machine's memory, or 16 GB where that cannot be told."""
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    return needed <= (os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2 if known else 16e9)


def check_limits(counts: CohortCounts, grid: TimeGrid) -> None:
    layout = counts.layout
    inner = min(layout.n_b, layout.n_causes if grid.knots is None else layout.n_b) if layout.n_alpha else 0
    nodes = 7**layout.n_omega * (4**inner if layout.normal else 6**layout.n_b)
    nodes *= 7 ** len(layout.frailties)
    if layout.n_effects > MOST_EFFECTS:
        raise ModelError(
            f"The model has {layout.n_effects} random effects, and the limit is {MOST_EFFECTS}. Use fewer."
        )
    if layout.biomarkers > 1 and layout.n_omega > MOST_OMEGAS:
        raise ModelError(
            f"The biomarkers have {layout.n_omega} random effects in their variances, and the limit is {MOST_OMEGAS}: "
            "each makes the fit some six times slower. Give some a constant variance, as in variance=[..., '~ 1']."
        )
    if nodes > MOST_NODES:
        advice = "in the variance, (1 | id) is usually enough" if layout.n_omega > 1 else "the mean has too many"
        advice = "each recurrent cause's frailty is one more" if len(layout.frailties) > 1 else advice
        raise ModelError(
            f"With {layout.n_b} random effects in the mean and {layout.n_omega} in the variance, the quadrature would "
            f"need about {nodes:,} nodes a subject; the limit is {MOST_NODES:,}. Use fewer random effects: {advice}."
        )
    remedy = "Use fewer random effects, a sample of the subjects, landmarking, or more machines (client=)."
    if grid.knots is not None and not grid.pieces:
        remedy = "Leave out Control(exact=True): interpolated sums are checked to the same tolerance."
    needed = bytes_needed(counts, grid)
    if not fits_in_memory(needed):
        raise ModelError(f"The quadrature would need about {needed / 1e9:,.0f} GB, over half the memory. {remedy}")
    terms = _cells(counts, grid) * grid.points * layout.n_causes + counts.subjects
    terms += 0 if layout.residuals.normal else counts.visits
    work = (nodes * terms + 7**layout.n_omega * counts.visits * counts.slopes) / counts.shards
    if work > MOST_WORK:
        raise ModelError(
            f"Each pass over the data would take about {work:.0e} evaluations, and the fit many hours; "
            f"the limit is {MOST_WORK:.0e}. {remedy}"
        )
