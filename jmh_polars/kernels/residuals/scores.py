"""Scores of the visits under a law: gathered by the innovations over the nodes, then carried back to the loadings.

`sums` has E[c Q] / 2 for c = 1 and each outer effect, where Q is the weighted sum of squared innovations, and then
E[sum over units of log(1 + Q / df)]; and last, what `unwhiten_rows` gathers for each pair of biomarkers.
"""

from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, local, sqrt, within
from jmh_polars.kernels.residuals.across import score_across, unwhiten_rows
from jmh_polars.kernels.residuals.correlation import SCALE, score_correlation
from jmh_polars.kernels.residuals.pairs import MOMENTS, of_pair, pull_pairs
from jmh_polars.kernels.residuals.tails import DEVIATE, WEIGHT, constants_slope
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import FACTOR, LOG_UNITS, Law, Work


@routine
def add_t_node(work: Work, weight: Lanes, sums: Grid) -> None:
    """Add the latest node, whose rows have been weighed."""
    scaled, squares = weight * sqrt(work.totals[FACTOR]), every(0.0)
    for visit in range(work.visits):
        weighted = work.filter[visit, WEIGHT] * work.filter[visit, DEVIATE]
        squares += weighted * work.filter[visit, DEVIATE]
        for a in range(work.size):
            work.pull[visit, a] -= scaled * weighted * work.point[a]
    for c in range(1 + work.outer):
        sums[c] += 0.5 * weight * squares * work.point[c]
    sums[1 + work.outer] += weight * work.totals[LOG_UNITS]


@routine
def _add_normal_nodes(work: Work, precise: Grid, sums: Grid) -> None:
    """The same for normal innovations, from the moments E[c * factor * point point'] of many nodes."""
    for a in range(work.size):
        for b in range(work.size):
            high, low = max(a, b), min(a, b)
            for visit in range(work.visits):
                work.pull[visit, a] -= precise[high, low] * work.whitened[visit, b]
            for c in range(1 + work.outer):
                sums[c] += 0.5 * precise[c * work.size + high, low] * work.squares[high, low]


@routine
def score_rows(work: Work, law: Law, precise: Grid, sums: Grid, out: Grid) -> None:
    """Add to `out` what `integrate._score_visits` would, for the nodes since the last call."""
    size, known = work.size, 1 + work.outer
    columns = size * work.biomarkers if law.paired else size
    if law.paired:
        pull_pairs(work)
    elif law.df == 0:
        _add_normal_nodes(work, precise, sums)
    unwhiten_rows(work, law, columns, within(sums, known + 1, 1))
    for visit in range(work.visits):
        by_log_variance = every(0.0)
        for a in range(size):
            by_loading = work.pull[visit, visit * size % columns + a] * work.filter[visit, SCALE]
            out[visit, a] += by_loading
            by_log_variance -= 0.5 * by_loading * work.residual[visit, a]
        for c in range(known if work.slopes else 1):
            out[visit, size + c] += by_log_variance * work.mean[c]
        own = of_pair(work, visit % work.biomarkers, visit % work.biomarkers, MOMENTS) if law.paired else precise
        out[visit, size + known] += work.precision[visit] * own[0, 0]
    if not (work.slopes or law.paired):  # the outer effects scale all visits alike, so only the sum over them matters
        for c in range(1, known):
            out[0, size + c] += sums[c]
    clear(work.pull, work.visits * work.biomarkers * size)


@routine
def score_law(work: Work, law: Law, share: Lanes, sums: Grid, scores: Grid) -> None:
    """Add the scores of the law's own parameters."""
    slopes = local(1, law.chain.shape[1])
    clear(slopes, law.chain.shape[1])
    if law.joined:
        score_across(work, share, within(sums, work.outer + 2, 1), within(slopes, 4, 1))
    if law.correlated:
        score_correlation(work, law, share, slopes)
    if law.df > 0:
        slopes[3] = constants_slope(work, law) + share * (sums[0] / law.df - 0.5 * sums[1 + work.outer])
    for parameter in range(len(law.chain)):
        for k in range(law.chain.shape[1]):
            scores[law.first + parameter] += law.chain[parameter, k] * slopes[k]
