"""Each subject's Hessian by Louis' identity: E[d d log f] + Var[d log f], where f is its likelihood given the effects.

A *direction* is a shift times one position of the point (1, xi). Every parameter moves the subject along a few of them.
"""

from typing import NamedTuple

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.curvature.normal import derive_normal, sum_polynomials
from jmh_polars.kernels.curvature.shifts import Shifts, derive_hazards, derive_visits, scale_visits
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, any_of, every, local, view, where
from jmh_polars.kernels.nodes import Rule, inner_node, open_nodes, outer_node
from jmh_polars.kernels.placement import start_block
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import Blocks, Law, Loadings, Space, Work

BATCH = 12  # nodes whose products are added together, which spares the cache
_NEGLIGIBLE = 1e-7  # a node's weight, beside about 1 for the middle one


class Directions(NamedTuple):
    shift: Ints  # rising
    position: Ints
    kin: Ints  # the first direction with which this one has a second derivative: one of the visits', or of its cause
    second: Floats  # space: (shifts, shifts, WIDTH)
    plain: Floats  # space: (directions + size, BATCH, WIDTH)
    weighted: Floats  # space: (directions + the most terms, BATCH, WIDTH)


class Curvatures(NamedTuple):
    """Of some blocks, counted from the first that was asked for."""

    scores: Floats  # (blocks, directions, WIDTH)
    hessians: Floats  # (blocks, directions, directions, WIDTH)
    rates: Floats  # (terms, directions + size, WIDTH): d E[exp(eta)] / d direction, then E[exp(eta) point]


@routine
def _enter_outer_node(work: Work, law: Law | None, shifts: Shifts, is_first: bool) -> None:
    if law is not None:
        scale_visits(work, shifts)
    elif is_first or work.slopes:
        sum_polynomials(work, shifts)


@routine
def _derive_visits(work: Work, law: Law | None, shifts: Shifts, first: Grid, second: Grid) -> None:
    if law is None:
        derive_normal(work, shifts, first, second)
    else:
        derive_visits(work, law, shifts, first, second)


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
        for j in range(directions.kin[i], i + 1):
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
def _add_batch(work: Work, directions: Directions, nodes: int, hessian: Grid, rates: Grid) -> None:
    """Add E[score score'] and E[rate (score, point)']."""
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


@kernel
def subject_curvatures(
    blocks: Blocks,
    start: int,
    loadings: Loadings,
    rule: Rule,
    shifts: Shifts,
    directions: Directions,
    space: Space,
    out: Curvatures,
) -> None:
    """No effect may be free: all of them need nodes."""
    count, causes, width = len(directions.shift), blocks.events.shape[1], out.rates.shape[1]
    first, second = local(1, len(directions.second)), view(directions.second, 0, len(directions.second))
    for done in range(len(out.scores)):
        block = start + done
        work = start_block(blocks, block, loadings, None, space)
        nodes, row = open_nodes(work, rule, block), blocks.points.offsets[block]
        columns = view(blocks.points.varying, row, blocks.points.varying.shape[1])
        scores, hessian = view(out.scores, done, count), view(out.hessians, done * count, count)
        rates = view(out.rates, (row - blocks.points.offsets[start]) * causes, width)
        clear(scores, count)
        clear(hessian, count * count)
        clear(rates, work.terms * width)
        reference, unit, total, waiting = every(0.0), every(1.0), every(0.0), 0
        for i in range(nodes.outer):
            outer_weight, density, peak = outer_node(work, nodes, None, i)
            if i == 0:
                reference, unit = density + peak, outer_weight
            _enter_outer_node(work, work.law, shifts, i == 0)
            for j in range(nodes.inner):
                weight = outer_weight / unit * inner_node(work, nodes, None, j, density - reference)
                weight = where(weight < _NEGLIGIBLE, 0.0, weight)
                total += weight
                if any_of(weight > 0):
                    _derive_visits(work, work.law, shifts, first, second)
                    derive_hazards(work, shifts, columns, causes, first, second)
                    _add_node(work, directions, weight, first, waiting, scores, hessian)
                    waiting += 1
                if waiting == BATCH or (i == nodes.outer - 1 and j == nodes.inner - 1):
                    _add_batch(work, directions, waiting, hessian, rates)
                    waiting = 0
        _finish(count, 1 / total, scores, hessian)
        _finish_rates(work, shifts, directions, columns, causes, 1 / total, scores, rates)
