"""The joint posterior mode of a subject's effects, by Newton's method with step halving."""

from jmh_polars.arrays import Floats
from jmh_polars.kernels.conditional import close_interval
from jmh_polars.kernels.linear import inverse_root, solve
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, any_of, every, exp, local, maximum, view, where
from jmh_polars.kernels.nonlinear import Curve, evaluate_parts
from jmh_polars.kernels.placement import start_block
from jmh_polars.kernels.residuals.across import whiten_rows
from jmh_polars.kernels.residuals.tails import WEIGHT, weigh
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import FACTOR, Blocks, Law, Loadings, Space, Work

_STEPS = 200
_HALVINGS = 40
_CLOSE = 1e-7  # in posterior SDs
_LEAST_PIVOT = 0.1  # where the log posterior is not concave; the prior alone gives 1


@routine
def _dot(loadings: Grid, row: int, point: Grid, size: int) -> Lanes:
    value = every(0.0)
    for a in range(size):
        value += loadings[row, a] * point[a]
    return value


@routine
def _add_visits(work: Work, point: Grid, gradient: Grid, information: Grid) -> Lanes:
    n, value = work.size - 1, every(0.0)
    spread, pull = local(1, n), local(1, n)
    for visit in range(work.visits):
        present = work.columns[visit, 0]
        residual = _dot(work.residual, visit, point, work.size)
        log_variance = _dot(work.log_variance, visit, point, 1 + work.outer)
        precision = present * exp(-log_variance)
        square = precision * residual * residual
        value -= 0.5 * (present * log_variance + square)
        for a in range(n):
            spread[a] = work.log_variance[visit, 1 + a] if a < work.outer else every(0.0)
            pull[a] = work.residual[visit, 1 + a] - residual * spread[a]
            gradient[a] -= precision * residual * pull[a] + 0.5 * (present + square) * spread[a]
            for b in range(a + 1):
                information[a, b] += precision * pull[a] * pull[b] - 0.5 * square * spread[a] * spread[b]
    return value


@routine
def _add_innovations(work: Work, law: Law, point: Grid, gradient: Grid, information: Grid) -> Lanes:
    """The same under a law. Each standardised residual is whitened with its slopes, for steps of Gauss and Newton."""
    n, rows, value, first = work.size - 1, work.whitened, every(0.0), local(1, work.size)
    for visit in range(work.visits):
        present, log_variance = work.columns[visit, 0], _dot(work.log_variance, visit, point, 1 + work.outer)
        scale = present * exp(-0.5 * log_variance)
        rows[visit, 0] = scale * _dot(work.residual, visit, point, work.size)
        value -= 0.5 * present * log_variance
        for a in range(n):
            rows[visit, 1 + a] = scale * work.residual[visit, 1 + a]
        for a in range(work.outer):
            half = 0.5 * present * work.log_variance[visit, 1 + a]
            rows[visit, 1 + a] -= half * rows[visit, 0]
            gradient[a] -= half
            for b in range(a + 1):
                information[a, b] += 0.5 * half * work.log_variance[visit, 1 + b]
    whiten_rows(work, law, work.size)
    if law.df > 0:
        clear(first, work.size)
        work.totals[FACTOR] = 1.0
        value += weigh(work, law, first)
    for visit in range(work.visits):
        weight = work.filter[visit, WEIGHT] if law.df > 0 else every(1.0)
        if law.df == 0:
            value -= 0.5 * rows[visit, 0] * rows[visit, 0]
        for a in range(n):
            gradient[a] -= weight * rows[visit, 0] * rows[visit, 1 + a]
            for b in range(a + 1):
                information[a, b] += weight * rows[visit, 1 + a] * rows[visit, 1 + b]
    return value


@routine
def _add_survival(work: Work, curve: Curve | None, point: Grid, gradient: Grid, information: Grid) -> Lanes:
    """The information leaves out the curvature of a nonlinear eta, which only slows the steps."""
    n, value = work.size - 1, every(0.0)
    slope = local(1, n)
    if curve is not None:
        parts = evaluate_parts(work, curve, point)
    for term in range(work.terms):
        eta = _dot(work.hazard, term, point, work.size)
        if curve is not None:
            eta += parts[term, 0]
        work.rate[term] = exp(eta)
        value += work.events[term] * eta
    if work.closing.grouped:
        value += close_interval(work)
    for term in range(work.terms):
        for a in range(n):
            slope[a] = work.hazard[term, 1 + a]
        if curve is not None:
            (causes, features), channels = curve.alpha.shape, curve.channels.shape[1]
            loadings = view(curve.channels, term // causes * channels, work.size)
            for channel in range(channels):
                for a in range(n):
                    slope[a] += parts[term, 1 + features + channel] * loadings[channel, 1 + a]
        expected = work.exposure[term] * work.rate[term]
        value -= expected
        for a in range(n):
            gradient[a] += (work.events[term] - expected) * slope[a]
            for b in range(a + 1):
                information[a, b] += expected * slope[a] * slope[b]
    return value


@routine
def _expand(work: Work, curve: Curve | None, law: Law | None, point: Grid, gradient: Grid, information: Grid) -> Lanes:
    """The log posterior at a point, but for a constant, with its gradient and negative Hessian."""
    n, value = work.size - 1, every(0.0)
    clear(information, n * n)
    for a in range(n):
        value -= 0.5 * point[1 + a] * point[1 + a]
        gradient[a], information[a, a] = -point[1 + a], 1.0
    if law is None:
        value += _add_visits(work, point, gradient, information)
    else:
        value += _add_innovations(work, law, point, gradient, information)
    return value + _add_survival(work, curve, point, gradient, information)


@routine
def _climb(work: Work, curve: Curve | None, point: Grid) -> None:
    n = work.size - 1
    step, gradient, trial = local(1, n), local(1, n), local(1, work.size)
    information, root = local(n, n), local(n, n)
    trial[0], moving = 1.0, every(1.0)
    for _ in range(_STEPS):
        value = _expand(work, curve, work.law, point, step, information)
        inverse_root(information, n, _LEAST_PIVOT, root)
        moving = where(solve(root, n, step) > _CLOSE**2, moving, 0.0)
        if not any_of(moving > 0):
            break
        share, floor = moving, value - 1e-13 * maximum(abs(value), 1.0)
        for _ in range(_HALVINGS):
            for a in range(n):
                trial[1 + a] = point[1 + a] + share * step[a]
            taken = where(_expand(work, curve, work.law, trial, gradient, information) > floor, share, 0.0)
            for a in range(1, work.size):
                point[a] = where(taken > 0, trial[a], point[a])
            share = 0.5 * (share - taken)
            if not any_of(share > 0):
                break
        moving = where(share > 0, 0.0, moving)


@kernel
def find_modes(blocks: Blocks, loadings: Loadings, curve: Curve | None, space: Space, points: Floats) -> None:
    """Move `points` (blocks, size, WIDTH) uphill to the nearest mode."""
    for block in range(len(points)):
        work = start_block(blocks, block, loadings, curve, space)
        _climb(work, curve, view(points, block, work.size))
