"""The one loop over a subject's Gauss-Hermite nodes: a grid on the outer effects, and at each node one on the inner."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.conditional import condition
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import (
    Grid,
    Lanes,
    any_of,
    ceil,
    every,
    exp,
    local,
    log,
    lookup,
    maximum,
    minimum,
    view,
    where,
)
from jmh_polars.kernels.placement import Placement, move_outer
from jmh_polars.kernels.skewed import fill_skewed
from jmh_polars.kernels.survival import centre_inner, survival
from jmh_polars.kernels.workspace import Work

MOST_NODES = 64  # in one direction
_NEGLIGIBLE = 1e-9  # a node's weight, beside about 1 for the middle one


class Rule(NamedTuple):
    """Each subject's nodes. The directions are the outer effects, then the inner."""

    centre: Floats
    scale: Floats
    skewness: Floats
    counts: Floats  # (blocks, directions, WIDTH)
    most: Ints  # (blocks, directions): a lane that needs fewer gives the rest no weight
    hermite: Floats  # (2, MOST_NODES + 1, MOST_NODES): the nodes, then the weights, of each size of rule
    space: Floats  # (directions, MOST_NODES, 2, WIDTH)


class Nodes(NamedTuple):
    """One block's part of a Rule."""

    centre: Grid
    scale: Grid
    grid: Grid  # (directions * MOST_NODES, 2): node and weight
    most: Ints
    outer: int  # how many nodes
    inner: int


@kernel
def count_nodes(reach: Floats, outer: int, digits: float, extra: int, out: Floats) -> None:
    """A node divides the error by about (1 + 1 / reach)^1.45 in an outer direction, and ^1.7 in an inner one."""
    reaches, counts = view(reach, 0, reach.shape[1]), view(out, 0, reach.shape[1])
    for block in range(len(reach)):
        for direction in range(reach.shape[1]):
            power, fewest = (1.45, 3) if direction < outer else (1.7, 2)
            bounded = where(reaches[block, direction] > 1e-6, minimum(reaches[block, direction], 1e3), 1e-6)
            needed = ceil(digits * math.log(10) / (power * log(1 + 1 / bounded)))
            counts[block, direction] = minimum(maximum(needed, fewest) + extra, MOST_NODES)


def rule_from(placement: Placement, counts: Floats) -> Rule:
    most = counts.max(axis=2).astype(np.int64)
    hermite = _hermite(16 if most.max(initial=1) <= 16 else MOST_NODES)
    space = lanes.empty(counts.shape[1], MOST_NODES, 2)
    return Rule(placement.centre, placement.scale, placement.skewness, counts, most, hermite, space)


@functools.cache
def _hermite(largest: int) -> Floats:
    """Nodes from the middle outwards, and weights such that sum w f(x) is the integral of f over sqrt(2 pi)."""
    table = np.zeros((2, MOST_NODES + 1, MOST_NODES))
    for n in range(1, largest + 1):
        x, weights = np.polynomial.hermite_e.hermegauss(n)
        order = np.argsort(np.abs(x), kind="stable")
        table[:, n, :n] = x[order], (weights * np.exp(x * x / 2))[order] / math.sqrt(2 * math.pi)
    return table


@routine
def _open_nodes(work: Work, rule: Rule, block: int) -> Nodes:
    directions = work.outer + work.inner
    counts, grid = view(rule.counts, block, directions), view(rule.space, 0, 2)
    outer = inner = 1
    for direction in range(directions):
        most = rule.most[block, direction]
        if direction < work.outer:
            outer *= most
        else:
            inner *= most
        for node in range(most):
            row, index = direction * MOST_NODES + node, counts[direction] * MOST_NODES + node
            z = lookup(rule.hermite, index)
            sz = view(rule.skewness, block, directions)[direction] * z
            grid[row, 0] = z * (1 + sz * (1 + 0.5 * sz))
            grid[row, 1] = lookup(rule.hermite, index + (MOST_NODES + 1) * MOST_NODES) * (1 + sz * (2 + 1.5 * sz))
    centre, scale = view(rule.centre, block, work.outer), view(rule.scale, block * work.outer, work.outer)
    return Nodes(centre, scale, grid, rule.most[block], outer, inner)


@routine
def _tensor_node(nodes: Nodes, first: int, directions: int, index: int, x: Grid) -> Lanes:
    """Fill `x` with a tensor grid's node, and return its weight."""
    weight, rest = every(1.0), np.uint32(index)
    for i in range(directions):
        count = np.uint32(nodes.most[first + i])
        row = (first + i) * MOST_NODES + np.int64(rest % count)
        rest = np.uint32(rest // count)
        x[i] = nodes.grid[row, 0]
        weight *= nodes.grid[row, 1]
    return weight


@routine
def _outer_node(work: Work, nodes: Nodes, index: int) -> tuple[Lanes, Lanes, Lanes]:
    """Go to an outer node and centre its inner nodes.

    Returns the node's weight, the log density of the visits there, and the peak of the inner log integrand.
    """
    x = local(1, work.outer)
    weight = _tensor_node(nodes, 0, work.outer, index, x)
    for a in range(work.outer):
        weight *= nodes.scale[a, a]
    move_outer(work, nodes.centre, nodes.scale, x)
    visits, visits_determinant = condition(work)
    last = local(1, work.inner)
    for i in range(work.inner):
        last[i] = work.mode[i]
    peak, survival_determinant = centre_inner(work)
    for i in range(work.inner):  # a node that only other lanes need must not move this one's next start
        work.mode[i] = where(abs(weight) > 0, work.mode[i], last[i])
    return weight * visits_determinant * survival_determinant, visits, peak


@routine
def go_to(work: Work, u: Grid) -> Lanes:
    """Fill `work.point` and `work.rate` at the inner standard normals u, with the free effects at their means.

    Returns the log of u's density times the survival factor, but for constants.
    """
    n, known = work.inner, work.known
    free = work.size - known - n
    for a in range(known):
        work.point[a] = work.mean[a]
    for a in range(free + n):
        value = work.mean[known + a]
        for i in range(max(a - free, 0), n):
            value += work.root[a, free + i] * u[i]
        work.point[known + a] = value
    fill_skewed(work, work.point)
    density = work.residuals.inner_density(work, u)
    work.features.fill_log_hazards(work, u)
    for term in range(work.terms):
        density += work.events[term] * work.rate[term]
        work.rate[term] = exp(work.rate[term])
    return density + survival(work)[0]


@routine
def _inner_node(work: Work, nodes: Nodes, index: int, offset: Lanes) -> Lanes:
    """Go to an inner node. Returns its weight times exp(offset + log integrand)."""
    u = local(1, work.inner)
    weight = _tensor_node(nodes, work.outer, work.inner, index, u)
    for i in range(work.inner):
        value = work.mode[i]
        for j in range(i, work.inner):
            value += work.spread[i, j] * u[j]
        u[i] = value
    return weight * exp(offset + go_to(work, u))


class NodeSums:
    """What `sum_nodes` asks of the part that gathers something over the nodes."""

    def enter_outer_node(self, work: Work, index: int) -> None:
        pass

    def add_node(self, work: Work, weight: Lanes) -> None:
        """`work.point` and `work.rate` are those of the node. In a lane of no weight they may be anything."""

    def leave_outer_node(self, work: Work, index: int, is_last: bool) -> None:
        pass


@routine
def sum_nodes(work: Work, rule: Rule, block: int, sums: Any) -> tuple[Lanes, Lanes]:
    """Give each node to `sums`. Returns the total of their weights, and the log of the integral."""
    nodes = _open_nodes(work, rule, block)
    reference, unit, total = every(0.0), every(1.0), every(0.0)
    for i in range(nodes.outer):
        outer_weight, density, peak = _outer_node(work, nodes, i)
        if i == 0:  # the middle node
            reference, unit = density + peak, outer_weight
        outer_weight /= unit
        sums.enter_outer_node(work, i)
        for j in range(nodes.inner):
            weight = outer_weight * _inner_node(work, nodes, j, density - reference)
            weight = where(abs(weight) < _NEGLIGIBLE, 0.0, weight)
            total += weight
            if any_of(abs(weight) > 0):
                sums.add_node(work, weight)
        sums.leave_outer_node(work, i, i == nodes.outer - 1)
    return total, reference + log(unit * total)


@routine
def add_moments(work: Work, weight: Lanes, moments: Grid) -> None:
    """Add weight * point point' to a lower triangle."""
    for a in range(work.size):
        weighted = weight * work.point[a]
        for b in range(a + 1):
            moments[a, b] += weighted * work.point[b]


@routine
def add_free_covariance(work: Work, moments: Grid) -> None:
    """Complete an outer node's moments: the free effects stood at their means."""
    known = work.known
    free = work.size - known - work.inner
    for a in range(free):
        for b in range(a + 1):
            for c in range(a, free):
                moments[known + a, known + b] += moments[0, 0] * work.root[a, c] * work.root[b, c]
