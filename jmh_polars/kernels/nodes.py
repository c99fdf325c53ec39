"""Walk a subject's Gauss-Hermite nodes: a tensor grid on the outer effects, and at each node one on the inner."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.conditional import centre_inner, condition, survival
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import (
    Grid,
    Lanes,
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
from jmh_polars.kernels.nonlinear import Curve, evaluate_parts
from jmh_polars.kernels.placement import Placement, move_outer
from jmh_polars.kernels.residuals.tails import weigh
from jmh_polars.kernels.workspace import PEAK, Law, Work

MOST_NODES = 64  # in one direction


class Rule(NamedTuple):
    """Each subject's nodes. The directions are the outer effects, then the inner."""

    centre: Floats
    scale: Floats
    bend: Floats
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
    return Rule(placement.centre, placement.scale, placement.bend, counts, most, hermite, space)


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
def open_nodes(work: Work, rule: Rule, block: int) -> Nodes:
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
            bent = view(rule.bend, block, directions)[direction] * z
            grid[row, 0] = z * (1 + bent * (1 + 0.5 * bent))
            grid[row, 1] = lookup(rule.hermite, index + (MOST_NODES + 1) * MOST_NODES) * (1 + bent * (2 + 1.5 * bent))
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
def outer_node(work: Work, nodes: Nodes, curve: Curve | None, index: int) -> tuple[Lanes, Lanes, Lanes]:
    """Go to an outer node and centre its inner nodes.

    Returns the node's weight, the log density of the visits there, and the peak of the inner log integrand.
    """
    x = local(1, work.outer)
    weight = _tensor_node(nodes, 0, work.outer, index, x)
    for a in range(work.outer):
        weight *= nodes.scale[a, a]
    move_outer(work, nodes.centre, nodes.scale, x)
    visits, visits_determinant = condition(work, work.law)
    last = local(1, work.inner)
    for i in range(work.inner):
        last[i] = work.mode[i]
    peak, survival_determinant = centre_inner(work, curve)
    for i in range(work.inner):  # a node that only other lanes need must not move this one's next start
        work.mode[i] = where(abs(weight) > 0, work.mode[i], last[i])
    for a in range(1 + work.outer):
        work.point[a] = work.mean[a]
    return weight * visits_determinant * survival_determinant, visits, peak


@routine
def _beyond_normal(work: Work, law: Law | None, u: Grid, offset: Lanes) -> Lanes:
    """Under t errors, swap the normal density of u that `offset` holds for the true one of the point."""
    if law is not None and law.df > 0:
        offset += weigh(work, law, work.point) - work.totals[PEAK]
        for i in range(work.inner):
            effect = work.point[1 + work.outer + i]
            offset += 0.5 * (u[i] * u[i] - effect * effect)
    return offset


@routine
def inner_node(work: Work, nodes: Nodes, curve: Curve | None, index: int, offset: Lanes) -> Lanes:
    """Go to an inner node, filling `work.point` and `work.rate`. Returns its weight times exp(offset + log integrand).

    The free effects stand at their conditional means.
    """
    n, known = work.inner, 1 + work.outer
    free = work.size - known - n
    u = local(1, n)
    weight = _tensor_node(nodes, work.outer, n, index, u)
    for i in range(n):
        value = work.mode[i]
        for j in range(i, n):
            value += work.spread[i, j] * u[j]
        u[i] = value
        offset -= 0.5 * value * value
    for a in range(free + n):
        value = work.mean[known + a]
        for i in range(max(a - free, 0), n):
            value += work.root[a, free + i] * u[i]
        work.point[known + a] = value
    offset = _beyond_normal(work, work.law, u, offset)

    if curve is not None:
        parts = evaluate_parts(work, curve, work.point)
    for term in range(work.terms):
        if curve is not None:
            eta = work.hazard[term, 0] + parts[term, 0]
        else:
            eta = work.profile[term, n]
            for i in range(n):
                eta += work.profile[term, i] * u[i]
        work.rate[term] = exp(eta)
        offset += work.events[term] * eta
    return weight * exp(offset + survival(work)[0])
