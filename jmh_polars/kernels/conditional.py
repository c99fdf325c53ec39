"""The other effects given the outer ones and the visits: normal, with the mean and variance of least squares."""

from jmh_polars.kernels.linear import inverse_root, solve
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, exp, local, maximum
from jmh_polars.kernels.residuals.within_visit import fill_visit_precisions
from jmh_polars.kernels.skewed import expand_squares, is_skewed, move_mean, shorten_step
from jmh_polars.kernels.workspace import COUNT, FACTOR, LOG_VARIANCE, PEAK, PRESENT, Work

_SKEWED_STEPS = 3  # a fixed number, so that the nodes move smoothly with the parameters


@routine
def fill_precisions(work: Work) -> None:
    """Each visit's, with their number and the sum of their log variances. Without slopes, they are those at xi = 0."""
    if work.innovations.has_noise:
        fill_visit_precisions(work)
        return
    count, total = every(0.0), every(0.0)
    for visit in range(work.visits):
        log_variance = work.log_variance[visit, 0]
        if work.slopes:
            for a in range(1, 1 + work.outer):
                log_variance += work.log_variance[visit, a] * work.mean[a]
        present = work.columns[visit, PRESENT]
        work.precision[visit] = present * exp(-log_variance)
        count += present
        total += present * log_variance
    work.totals[COUNT] = count
    work.totals[LOG_VARIANCE] = total


@routine
def scale_precisions(work: Work) -> Lanes:
    """Fill FACTOR, by which the outer effects scale every precision, and return the sum of the log variances."""
    shift = every(0.0)
    if not work.slopes:
        for a in range(1, 1 + work.outer):
            shift += work.log_variance[0, a] * work.mean[a]
    work.totals[FACTOR] = exp(-shift)
    return work.totals[LOG_VARIANCE] + work.totals[COUNT] * shift


@routine
def sum_squares(work: Work, rows: Grid, weights: Grid) -> None:
    for a in range(work.size):
        for b in range(a + 1):
            total = every(0.0)
            for visit in range(work.visits):
                total += weights[visit, 0] * rows[visit, a] * rows[visit, b]
            work.squares[a, b] = total


@routine
def _solve(work: Work, squares: Grid, factor: Lanes) -> tuple[Lanes, Lanes]:
    known = work.known
    rest = work.size - known
    unexplained = every(0.0)
    for a in range(known):
        for b in range(a + 1):
            unexplained += (1 if a == b else 2) * squares[a, b] * work.mean[a] * work.mean[b]
    information, gradient = local(rest, rest), local(1, rest)
    for i in range(rest):
        cross = every(0.0)
        for a in range(known):
            cross += squares[known + i, a] * work.mean[a]
        gradient[i] = -factor * cross
        for j in range(i + 1):
            information[i, j] = factor * squares[known + i, known + j]
        information[i, i] += 1.0
    determinant = inverse_root(information, rest, 1.0, work.root)
    explained = solve(work.root, rest, gradient)
    for i in range(rest):
        work.mean[known + i] = gradient[i]
    return maximum(factor * unexplained - explained, 0.0), determinant  # at a tiny variance, rounding is all there is


@routine
def squares_at(work: Work, point: Grid, factor: Lanes) -> Lanes:
    """factor point' `squares` point, plus the other effects' own squares."""
    total = every(0.0)
    for a in range(work.size):
        row = 0.5 * work.squares[a, a] * point[a]
        for b in range(a):
            row += work.squares[a, b] * point[b]
        total += (2 * factor * row + (point[a] if a >= work.known else every(0.0))) * point[a]
    return total


@routine
def least_squares(work: Work, factor: Lanes) -> tuple[Lanes, Lanes]:
    """Fill the other effects' mean and root from factor * `squares`. Returns the least sum of squares and det(root).

    With a skewed level they are not normal, and some Newton steps give the normal law on which to centre their nodes.
    """
    if not is_skewed(work):
        return _solve(work, work.squares, factor)
    expanded, before, determinant = local(work.size, work.size), local(1, work.size), every(1.0)
    for a in range(work.known, work.size):
        work.mean[a] = 0.0
    move_mean(work)
    for _ in range(_SKEWED_STEPS):
        for a in range(work.size):
            before[a] = work.mean[a]
        expand_squares(work, expanded)
        determinant = _solve(work, expanded, factor)[1]
        shorten_step(work, before)
        move_mean(work)
    work.totals[PEAK] = -0.5 * squares_at(work, work.mean, factor)
    return -2 * work.totals[PEAK], determinant


@routine
def condition(work: Work) -> tuple[Lanes, Lanes]:
    """Given the outer effects in `work.mean`, fill the rest of it and `work.root`.

    Returns (l, d), where d exp(l) is the density of the visits and the outer effects, but for constants.
    """
    if work.slopes:
        work.residuals.sum_visits(work)
    deviance, determinant = work.residuals.fit_other_effects(work)
    for a in range(1, 1 + work.outer):
        deviance += work.mean[a] * work.mean[a]
    return -0.5 * deviance, determinant


@routine
def add_precise_moments(work: Work, node: Grid) -> None:
    """Add an outer node's E[point point'] to `work.precise`. With slopes, each node is scored alone from c = 1."""
    for c in range(1 if work.slopes else 1 + work.outer):
        scale = work.totals[FACTOR] * work.mean[c]
        for a in range(work.size):
            for b in range(a + 1):
                work.precise[c * work.size + a, b] += scale * node[a, b]
