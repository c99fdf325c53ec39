"""Each subject's Hessian by Louis' identity: E[d d log f] + Var[d log f], where f is its likelihood given the effects.

A *direction* is a shift times one position of the point (1, xi). Every parameter moves the subject along a few of them.
"""

from typing import NamedTuple

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.curvature.shifts import Shifts, derive_hazards
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, local, view
from jmh_polars.kernels.machine.parts import part
from jmh_polars.kernels.nodes import NodeSums, Rule, sum_nodes
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import Inputs, Work, open_block

BATCH = 12  # nodes whose products are added together, which spares the cache


class Directions(NamedTuple):
    shift: Ints  # rising
    position: Ints
    first_related: Ints  # the first with which this one has a second derivative: one of the visits', or of its cause
    waiting: Ints  # space: (1,), for how many nodes the batch holds
    second: Floats  # space: (shifts, shifts, WIDTH)
    plain: Floats  # space: (directions + size, BATCH, WIDTH)
    weighted: Floats  # space: (directions + the most terms, BATCH, WIDTH)


class Curvatures(NamedTuple):
    """Of some blocks, counted from the first that was asked for."""

    scores: Floats  # (blocks, directions, WIDTH)
    hessians: Floats  # (blocks, directions, directions, WIDTH)
    rates: Floats  # (terms, directions + size, WIDTH): d E[exp(eta)] / d direction, then E[exp(eta) point]


@routine
def _add_node(
    work: Work, directions: Directions, weight: Lanes, first: Grid, place: int, sums: Grid, hessian: Grid
) -> None:
    """Add E[d d log f], and put the node's scores and rates in column `place` of the batch."""
    count, second = len(directions.shift), view(directions.second, 0, len(directions.second))
    plain, weighted = view(directions.plain, 0, BATCH), view(directions.weighted, 0, BATCH)
    for i in range(count):
        shift, position = directions.shift[i], work.point[directions.position[i]]
        plain[i, place] = first[shift] * position
        weighted[i, place] = weight * plain[i, place]
        sums[i] += weighted[i, place]
        position *= weight
        for j in range(directions.first_related[i], i + 1):
            hessian[i, j] += position * second[shift, directions.shift[j]] * work.point[directions.position[j]]
    for a in range(work.size):
        plain[count + a, place] = work.point[a]
    for term in range(work.terms):
        weighted[count + term, place] = weight * work.rate[term]


@routine
def _add_outer_products(left: Grid, rows: int, right: Grid, columns: int, nodes: int, lower: bool, out: Grid) -> None:
    """out += left right', or only about its lower triangle. Three rows at a time stay in the registers."""
    for i in range(0, rows, 3):
        next_, last = min(i + 1, rows - 1), min(i + 2, rows - 1)
        for j in range(last + 1 if lower else columns):
            a, b, c = out[i, j], out[next_, j], out[last, j]
            for node in range(nodes):
                other = right[j, node]
                a, b, c = a + left[i, node] * other, b + left[next_, node] * other, c + left[last, node] * other
            out[i, j], out[next_, j], out[last, j] = a, b, c


@routine
def _add_batch(work: Work, directions: Directions, hessian: Grid, rates: Grid) -> None:
    """Add E[score score'] and E[rate (score, point)'], and empty the batch."""
    nodes, directions.waiting[0] = directions.waiting[0], 0
    count, plain = len(directions.shift), view(directions.plain, 0, BATCH)
    _add_outer_products(view(directions.weighted, 0, BATCH), count, plain, count, nodes, True, hessian)
    _add_outer_products(
        view(directions.weighted, count, BATCH), work.terms, plain, count + work.size, nodes, False, rates
    )


@routine
def _finish(count: int, share: Lanes, scores: Grid, hessian: Grid) -> None:
    for i in range(count):
        scores[i] *= share
        for j in range(i + 1):
            hessian[i, j] = hessian[j, i] = share * hessian[i, j] - scores[i] * scores[j]


@routine
def _finish_rates(
    work: Work,
    shifts: Shifts,
    directions: Directions,
    columns: Grid,
    causes: int,
    share: Lanes,
    scores: Grid,
    rates: Grid,
) -> None:
    """d E[rate] = Cov(rate, score) + E[rate d eta]."""
    count = len(directions.shift)
    for term in range(work.terms):
        own = len(shifts.columns) + term % causes * shifts.of_a_cause
        for i in range(count):
            value, column = rates[term, i] - rates[term, count] * scores[i], directions.shift[i] - own
            if 0 <= column < shifts.of_a_cause:
                moment = rates[term, count + directions.position[i]]
                value += moment * columns[term // causes, column - 1] if column else moment
            rates[term, i] = share * value


@part(NodeSums)
class _Hessian(NamedTuple):
    shifts: Shifts
    directions: Directions
    columns: Grid  # of the points
    causes: int
    first: Grid
    scores: Grid
    hessian: Grid
    rates: Grid

    def enter_outer_node(self, work: Work, index: int) -> None:
        work.residuals.open_derivatives(work, self.shifts, index == 0)

    def add_node(self, work: Work, weight: Lanes) -> None:
        directions = self.directions
        second = view(directions.second, 0, len(directions.second))
        work.residuals.derive_visits(work, self.shifts, self.first, second)
        derive_hazards(work, self.shifts, self.columns, self.causes, self.first, second)
        _add_node(work, directions, weight, self.first, directions.waiting[0], self.scores, self.hessian)
        directions.waiting[0] += 1
        if directions.waiting[0] == BATCH:
            _add_batch(work, directions, self.hessian, self.rates)


@kernel
def subject_curvatures(
    inputs: Inputs, start: int, rule: Rule, shifts: Shifts, directions: Directions, out: Curvatures
) -> None:
    """No effect may be free: all of them need nodes."""
    points, causes = inputs.blocks.points, inputs.blocks.events.shape[1]
    count, width, first = len(directions.shift), out.rates.shape[1], local(1, len(directions.second))
    for done in range(len(out.scores)):
        block = start + done
        work, row = open_block(inputs, block), points.offsets[block]
        columns = view(points.varying, row, points.varying.shape[1])
        scores, hessian = view(out.scores, done, count), view(out.hessians, done * count, count)
        rates = view(out.rates, (row - points.offsets[start]) * causes, width)
        clear(scores, count)
        clear(hessian, count * count)
        clear(rates, work.terms * width)
        sums = _Hessian(shifts, directions, columns, causes, first, scores, hessian, rates)
        share = 1 / sum_nodes(work, rule, block, sums)[0]
        _add_batch(work, directions, hessian, rates)
        _finish(count, share, scores, hessian)
        _finish_rates(work, shifts, directions, columns, causes, share, scores, rates)
