"""Each subject's risks: the posterior mean of its cumulative incidences, summed over bins of event times.

The time points after the landmark are terms with no exposure. They leave the posterior as it is, but the nodes are
chosen with them in view, and `work.rate` holds their rates.
"""

from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import WIDTH, Grid, Lanes, every, exp, local, maximum, view, where
from jmh_polars.kernels.machine.parts import part
from jmh_polars.kernels.nodes import NodeSums, Rule, sum_nodes
from jmh_polars.kernels.prediction.bins import Bins
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import Blocks, Inputs, Work, open_block


class Future(NamedTuple):
    """The baselines after the landmarks, with space for the largest block."""

    bins: Bins
    points: int  # a cell
    mass: Floats  # (bins * points, causes, WIDTH): the baseline that each of the cell's time points stands for
    path: Floats  # (bins, 2 * causes + 1, WIDTH): at one node, the hazards, the incidences and the survival after
    sums: Floats  # (bins + cells, causes, causes, WIDTH)


@routine
def _span(blocks: Blocks, future: Future, block: int) -> tuple[int, int, int, int]:
    """The block's first cell, its number of cells, its first bin and its number of bins."""
    cell, end = blocks.points.offsets[block] // future.points, blocks.points.offsets[block + 1] // future.points
    return cell, end - cell, future.bins.offsets[cell], future.bins.offsets[end] - future.bins.offsets[cell]


@routine
def _follow(work: Work, future: Future, first_cell: int, cells: int, path: Grid) -> None:
    """Fill the path at the latest node.

    A bin with hazards A_k takes 1 - exp(-sum A) of the survival, exactly. Cause k gets the share A_k / sum A of that,
    less what the causes that lead it take first. The damping keeps shares positive, and they still add to 1.
    """
    causes, offsets = future.mass.shape[1], future.bins.offsets
    mass, lead = view(future.mass, 0, causes), view(future.bins.lead, 0, causes)
    survival = every(1.0)
    for cell in range(cells):
        for row in range(offsets[first_cell + cell], offsets[first_cell + cell + 1]):
            step, total = row - offsets[first_cell], every(0.0)
            for k in range(causes):
                hazard = every(0.0)
                for point in range(future.points):
                    rate = work.rate[(cell * future.points + point) * causes + k]
                    hazard += mass[row * future.points + point, k] * rate
                path[step, k] = maximum(hazard, 0.0)
                total += path[step, k]
            kept = exp(-total)
            lost, damping = survival * (1 - kept) / maximum(total, 1e-300), 1 / (1 + total * total * (1 / 16))
            for k in range(causes):
                ahead = every(0.0)
                for j in range(causes):
                    ahead += lead[row * causes + k, j] * path[step, j]
                path[step, causes + k] = lost * path[step, k] * maximum(1 - damping * ahead, 0.0)
            survival *= kept
            path[step, 2 * causes] = survival


@part(NodeSums)
class _Incidences(NamedTuple):
    future: Future
    first_cell: int
    cells: int
    bins: int

    def add_node(self, work: Work, weight: Lanes) -> None:
        causes = self.future.mass.shape[1]
        path, sums = view(self.future.path, 0, 2 * causes + 1), view(self.future.sums, 0, causes * causes)
        _follow(work, self.future, self.first_cell, self.cells, path)
        for step in range(self.bins):
            for k in range(causes):
                sums[step, k] += where(weight > 0, weight * path[step, causes + k], 0.0)


@kernel
def sum_risks(inputs: Inputs, rule: Rule, future: Future, out: Floats) -> None:
    """Add to `out` (blocks, horizons, causes, WIDTH) the risks between each horizon and the one before."""
    causes = out.shape[2]
    sums = view(future.sums, 0, causes * causes)
    for block in range(len(out)):
        first_cell, cells, first, bins = _span(inputs.blocks, future, block)
        clear(sums, bins * causes * causes)
        total = sum_nodes(open_block(inputs, block), rule, block, _Incidences(future, first_cell, cells, bins))[0]
        for step in range(bins):
            for k in range(causes):
                sums[step, k] /= total
                for lane in range(WIDTH):
                    out[block, int(future.bins.horizon[first + step, lane]), k, lane] += future.sums[step, 0, k, lane]


@routine
def _add_bin_slopes(
    path: Grid, bins: int, causes: int, weight: Lanes, ends: Grid, horizon: int, risk: Grid, sums: Grid
) -> None:
    """Add d risk_k / d log mass_j for each bin, and leave the node's risks by the horizon in `risk`."""
    clear(risk, causes)
    for step in range(bins - 1, -1, -1):
        counts, total = where(ends[step] < horizon + 0.5, 1.0, 0.0), every(0.0)
        for k in range(causes):
            total += path[step, k]
        after = path[step, 2 * causes]
        before = path[step - 1, 2 * causes] if step > 0 else every(1.0)
        inverse = 1 / maximum(total, 1e-100)
        crowding = where(total > 1e-6, after - (before - after) * inverse, -0.5 * total * before)
        for k in range(causes):
            incidence = path[step, causes + k]
            for j in range(causes):
                slope = path[step, j] * (path[step, k] * inverse * crowding - risk[k])
                if j == k:
                    slope += incidence
                sums[step, j * causes + k] += where(counts * weight > 0, weight * slope, 0.0)
            risk[k] += counts * incidence


@routine
def _add_cell_slopes(work: Work, points: int, causes: int, weight: Lanes, excess: Grid, sums: Grid) -> None:
    """The same for each cell before the landmark, whose baseline moves the risks through the posterior."""
    for term in range(work.terms):
        cell, j = term // (points * causes), term % causes
        expected = weight * work.exposure[term] * work.rate[term]
        for k in range(causes):
            sums[cell, j * causes + k] -= where(weight > 0, expected * excess[k], 0.0)


@routine
def _add_squares(slopes: Grid, variances: Grid, rows: int, causes: int, total: Lanes, out: Grid) -> None:
    for row in range(rows):
        for j in range(causes):
            for k in range(causes):
                slope = slopes[row, j * causes + k] / total
                out[k] += variances[row, j] * slope * slope


@part(NodeSums)
class _Slopes(NamedTuple):
    """Of one horizon's `risks` by the log baseline in each bin and cell."""

    future: Future
    span: tuple[int, int, int, int]
    horizon: int
    risks: Grid

    def add_node(self, work: Work, weight: Lanes) -> None:
        future, (first_cell, cells, first, bins), causes = self.future, self.span, self.future.mass.shape[1]
        path, risk, ends = view(future.path, 0, 2 * causes + 1), local(1, causes), view(future.bins.horizon, first, 1)
        _follow(work, future, first_cell, cells, path)
        _add_bin_slopes(path, bins, causes, weight, ends, self.horizon, risk, view(future.sums, 0, causes * causes))
        for k in range(causes):
            risk[k] -= self.risks[k]
        _add_cell_slopes(work, future.points, causes, weight, risk, view(future.sums, bins, causes * causes))


@kernel
def sum_jump_variances(
    inputs: Inputs, rule: Rule, future: Future, variances: tuple[Floats, Floats], risks: Floats, out: Floats
) -> None:
    """Add to `out` the variance that `risks`, of the same shape, get from independent errors in the jumps.

    `variances` are those of the log baseline in each bin, and in each cell: (bins or cells, causes, WIDTH).
    """
    horizons, causes = out.shape[1], out.shape[2]
    for task in range(len(out) * horizons):
        block, horizon = divmod(task, horizons)
        first_cell, cells, first, bins = span = _span(inputs.blocks, future, block)
        by_bin, by_cell = view(future.sums, 0, causes * causes), view(future.sums, bins, causes * causes)
        clear(by_bin, (bins + cells) * causes * causes)
        slopes = _Slopes(future, span, horizon, view(risks, task, causes))
        total = sum_nodes(open_block(inputs, block), rule, block, slopes)[0]
        _add_squares(by_bin, view(variances[0], first, causes), bins, causes, total, view(out, task, causes))
        _add_squares(by_cell, view(variances[1], first_cell, causes), cells, causes, total, view(out, task, causes))
