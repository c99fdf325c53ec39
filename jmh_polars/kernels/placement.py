"""Where each subject's outer nodes go, and how widely the integrand varies along each direction that has nodes.

The outer nodes are centred on the *marginal* posterior of the outer effects, which is found from differences of its
logarithm. With few visits the joint posterior is a funnel, and its mode would be a poor centre.
"""

import math
from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.conditional import condition
from jmh_polars.kernels.linear import inverse_root, solve
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import (
    Grid,
    Lanes,
    any_of,
    every,
    exp,
    local,
    log,
    maximum,
    minimum,
    sqrt,
    view,
    where,
)
from jmh_polars.kernels.skewed import bending
from jmh_polars.kernels.survival import centre_inner
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import COUNT, PRESENT, Inputs, Work, open_block

_STEP = math.sqrt(3)  # the three-point rule's nodes, in SDs: differences this wide see a skewed posterior whole
_ROUNDS = 30
_MOST_SKEWNESS = 0.2


class Placement(NamedTuple):
    """Outer nodes lie at centre + scale @ x, where x = z + s z^2 + s^2 z^3 / 2 for a Gauss-Hermite node z.

    Inner nodes are moved likewise. With s a sixth of the posterior's skewness, about half as many nodes are needed.
    """

    centre: Floats  # (blocks, outer, WIDTH)
    scale: Floats  # (blocks, outer, outer, WIDTH), upper triangular
    reach: Floats  # (blocks, outer + inner, WIDTH): the most that a log variance or an eta moves with a unit of x
    skewness: Floats  # likewise: s


@routine
def move_outer(work: Work, centre: Grid, scale: Grid, x: Grid) -> None:
    for a in range(work.outer):
        value = centre[a]
        for b in range(a, work.outer):
            value += scale[a, b] * x[b]
        work.mean[1 + a] = value


@routine
def _guess(work: Work, centre: Grid, scale: Grid) -> None:
    """One scoring step from xi = 0, taken on the log of the mean squared residual, where it is nearly exact."""
    n, known = work.outer, work.known
    condition(work)
    squares = every(0.0)
    for a in range(work.size):
        for b in range(a + 1):
            moment = work.mean[a] * work.mean[b]
            if b >= known:
                for c in range(a - known, work.size - known):
                    moment += work.root[a - known, c] * work.root[b - known, c]
            squares += (1 if a == b else 2) * work.squares[a, b] * moment
    excess = log(maximum(squares / maximum(work.totals[COUNT], 1.0), 1e-12))
    information = local(n, n)
    clear(scale, n * n)
    for a in range(n):
        centre[a] = 0.0
        for b in range(a + 1):
            information[a, b] = 1.0 if a == b else 0.0
        for visit in range(work.visits):
            half = 0.5 * work.columns[visit, PRESENT] * work.log_variance[visit, 1 + a]
            centre[a] += half * excess
            for b in range(a + 1):
                information[a, b] += half * work.log_variance[visit, 1 + b]
    inverse_root(information, n, 1.0, scale)
    solve(scale, n, centre)


@routine
def _probe(work: Work, centre: Grid, scale: Grid, a: int, b: int, step: float) -> Lanes:
    """The log marginal posterior, a step from the centre along directions a and b together."""
    x = local(1, work.outer)
    for c in range(work.outer):
        x[c] = step if c == a or c == b else 0.0  # noqa: SIM109
    move_outer(work, centre, scale, x)
    visits, visits_determinant = condition(work)
    survival, survival_determinant = centre_inner(work)
    return visits + survival + log(visits_determinant * survival_determinant)


@routine
def _differences(work: Work, centre: Grid, scale: Grid, gradient: Grid, information: Grid) -> None:
    """The log marginal posterior's gradient and negative Hessian in x."""
    middle = _probe(work, centre, scale, work.outer, work.outer, 0.0)
    for a in range(work.outer):
        for b in range(a, -1, -1):
            step = _STEP if a == b else _STEP / math.sqrt(2)
            above = _probe(work, centre, scale, a, b, step)
            below = _probe(work, centre, scale, a, b, -step)
            information[a, b] = (2 * middle - above - below) / _STEP**2
            if a == b:
                gradient[a] = (above - below) / (2 * _STEP)
            else:
                information[a, b] -= 0.5 * (information[a, a] + information[b, b])


@routine
def _refine(work: Work, centre: Grid, scale: Grid) -> None:
    """Newton's method on the differences, until a round moves neither centre nor scale by much."""
    n = work.outer
    step, information, root = local(1, n), local(n, n), local(n, n)
    change = every(1.0)
    for _ in range(_ROUNDS):
        moving = change > 0.5
        if not any_of(moving):
            break
        _differences(work, centre, scale, step, information)
        for a in range(n):  # a steep fall between the probes overstates the curvature, so cap it at 16
            softening = sqrt(16 / maximum(information[a, a], 16.0))
            step[a] *= softening * softening
            for b in range(n):
                information[max(a, b), min(a, b)] *= softening * softening if a == b else softening
        for a in range(n):  # differences need not give a positive definite matrix
            information[a, a] = maximum(information[a, a], 0.25)
            for b in range(a):
                most = 0.9 * sqrt(information[a, a] * information[b, b]) / (n - 1)
                information[a, b] = minimum(maximum(information[a, b], -most), most)
        inverse_root(information, n, 0.25, root)
        change = sqrt(solve(root, n, step))
        damping = minimum(3 / change, 1.0)
        for a in range(n):
            change = where(moving, maximum(change, abs(root[a, a] - 1 / root[a, a])), 0.0)
            for b in range(n - 1, a - 1, -1):
                centre[a] += where(moving, damping * scale[a, b] * step[b], 0.0)
                value = every(0.0)
                for c in range(a, b + 1):
                    value += scale[a, c] * root[c, b]
                scale[a, b] = where(moving, value, scale[a, b])


@routine
def _measure_outer(work: Work, centre: Grid, scale: Grid, reach: Grid, skewness: Grid) -> None:
    """Fill the outer directions' `reach` and `skewness`, and end where the variance is high."""
    for b in range(work.outer - 1, -1, -1):
        third = _probe(work, centre, scale, b, b, 2.0) - _probe(work, centre, scale, b, b, -2.0)
        third += 2 * _probe(work, centre, scale, b, b, -1.0)
        for term in range(work.terms):
            work.profile[term, work.size] = work.profile[term, work.inner]
        skewness[b] = _skewness(0.5 * third - _probe(work, centre, scale, b, b, 1.0))
        reach[b] = 0.0
        for term in range(work.terms):
            reach[b] = maximum(reach[b], 0.5 * abs(work.profile[term, work.inner] - work.profile[term, work.size]))
        for visit in range(work.visits):
            move, of_noise = every(0.0), every(0.0)
            for a in range(b + 1):
                move += work.log_variance[visit, 1 + a] * scale[a, b]
                if work.innovations.has_noise:
                    of_noise += work.innovations.noise[visit, 1 + a] * scale[a, b]
            reach[b] = maximum(reach[b], work.columns[visit, PRESENT] * maximum(abs(move), abs(of_noise)))
    for b in range(work.outer):  # the centre was near the mean, and x has the mean s
        for a in range(b + 1):
            centre[a] -= scale[a, b] * skewness[b]
    if work.outer == 0:
        _probe(work, centre, scale, work.outer, work.outer, 0.0)


@routine
def _measure_inner(work: Work, reach: Grid, skewness: Grid) -> None:
    """The same for the inner directions, at the latest outer point. They are widest where the variance is high."""
    for i in range(work.inner):
        largest, third = bending(work, i)
        for term in range(work.terms):
            move, eta = every(0.0), work.profile[term, work.inner]
            for j in range(i + 1):
                move += work.profile[term, j] * work.spread[j, i]
            for j in range(work.inner):  # `work.rate` will not do: its last step depends on the block's other lanes
                eta += work.profile[term, j] * work.mode[j]
            largest = maximum(largest, abs(move))
            third -= work.exposure[term] * exp(eta) * move * move * move
        reach[work.outer + i], skewness[work.outer + i] = largest, _skewness(third)


@routine
def _skewness(third: Lanes) -> Lanes:
    """Cornish and Fisher's coefficient, from the log density's third derivative. NaN gives none."""
    return where(abs(third) < 1e300, minimum(maximum(third / 6, -_MOST_SKEWNESS), _MOST_SKEWNESS), 0.0)


@kernel
def place(inputs: Inputs, out: Placement) -> None:
    for block in range(len(out.reach)):
        work = open_block(inputs, block)
        centre, scale = view(out.centre, block, work.outer), view(out.scale, block * work.outer, work.outer)
        if work.outer > 0:
            _guess(work, centre, scale)
            _refine(work, centre, scale)
            clear(work.mode, work.inner)  # how long the other lanes took must leave no trace
        reach, skewness = (
            view(out.reach, block, work.outer + work.inner),
            view(out.skewness, block, work.outer + work.inner),
        )
        _measure_outer(work, centre, scale, reach, skewness)
        _measure_inner(work, reach, skewness)
        work.residuals.add_reach(work, reach)
