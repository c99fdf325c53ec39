"""The posterior given the outer effects: normal from the visits, then shifted and narrowed by the survival.

The first part is exact, except under t errors, where it only places the nodes.
"""

from jmh_polars.kernels.linear import inverse_root, solve
from jmh_polars.kernels.machine.compile import routine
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
    where,
    within,
)
from jmh_polars.kernels.nonlinear import Curve, add_tangent
from jmh_polars.kernels.residuals.across import whiten_rows
from jmh_polars.kernels.residuals.correlation import SCALE
from jmh_polars.kernels.residuals.pairs import scale_pairs, sum_pairs
from jmh_polars.kernels.residuals.tails import WEIGHT, weigh, weigh_warily
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import COUNT, FACTOR, FILTER_COLUMNS, LOG_VARIANCE, PEAK, Law, Work

_NEWTON_STEPS = 60
_REWEIGHTINGS = 3  # a fixed number, so that the nodes move smoothly with the parameters
_CLOSE = 0.1  # a Newton step this short, in posterior SDs, leaves the mode close enough to centre nodes on


@routine
def _sum_squares(work: Work, rows: Grid, weights: Grid) -> None:
    for a in range(work.size):
        for b in range(a + 1):
            total = every(0.0)
            for visit in range(work.visits):
                total += weights[visit, 0] * rows[visit, a] * rows[visit, b]
            work.squares[a, b] = total


@routine
def sum_visits(work: Work, law: Law | None) -> None:
    """Reduce the visits to `squares` and `totals`: once without slopes in the variance, else at each outer node."""
    count, total = every(0.0), every(0.0)
    for visit in range(work.visits):
        log_variance = work.log_variance[visit, 0]
        if work.slopes:
            for a in range(1, 1 + work.outer):
                log_variance += work.log_variance[visit, a] * work.mean[a]
        present = work.columns[visit, 0]
        work.precision[visit] = present * exp(-log_variance)
        count += present
        total += present * log_variance
    work.totals[COUNT] = count
    work.totals[LOG_VARIANCE] = total
    if law is None:
        _sum_squares(work, work.residual, work.precision)
    else:
        columns = work.size * work.biomarkers if law.paired else work.size
        for visit in range(work.visits):
            work.filter[visit, SCALE], first = sqrt(work.precision[visit]), visit * work.size % columns
            for a in range(columns):
                work.whitened[visit, a] = 0.0
            for a in range(work.size):
                work.whitened[visit, first + a] = work.filter[visit, SCALE] * work.residual[visit, a]
        whiten_rows(work, law, columns)
        if law.paired:
            sum_pairs(work)
        elif law.df == 0:
            _sum_squares(work, work.whitened, work.columns)


@routine
def _least_squares(work: Work, factor: Lanes) -> tuple[Lanes, Lanes]:
    """Fill the other effects' mean and root from factor * `squares`. Returns the least sum of squares and det(root)."""
    known = 1 + work.outer
    rest = work.size - known
    unexplained = every(0.0)
    for a in range(known):
        for b in range(a + 1):
            unexplained += (1 if a == b else 2) * work.squares[a, b] * work.mean[a] * work.mean[b]
    information, pull = local(rest, rest), local(1, rest)
    for i in range(rest):
        cross = every(0.0)
        for a in range(known):
            cross += work.squares[known + i, a] * work.mean[a]
        pull[i] = -factor * cross
        for j in range(i + 1):
            information[i, j] = factor * work.squares[known + i, known + j]
        information[i, i] += 1.0
    determinant = inverse_root(information, rest, 1.0, work.root)
    explained = solve(work.root, rest, pull)
    for i in range(rest):
        work.mean[known + i] = pull[i]
    return maximum(factor * unexplained - explained, 0.0), determinant  # at a tiny variance, rounding is all there is


@routine
def _reweighted_squares(work: Work, law: Law) -> tuple[Lanes, Lanes]:
    """The same under t errors. The root is widened, as a t variable tells (df + 1) / (df + 3) of its weight."""
    factor, weights, kept = (
        work.totals[FACTOR],
        within(work.filter, WEIGHT, FILTER_COLUMNS + work.biomarkers),
        local(1, work.size),
    )
    weigh_warily(work, law)
    squares = every(0.0)
    for _ in range(_REWEIGHTINGS):
        _sum_squares(work, work.whitened, weights)
        _least_squares(work, factor)
        squares = -2 * weigh(work, law, work.mean)
    for a in range(work.size):
        kept[a] = work.mean[a]
    determinant = _least_squares(work, factor * (law.df + 1) / (law.df + 3))[1]
    for a in range(1 + work.outer, work.size):
        work.mean[a] = kept[a]
        squares += kept[a] * kept[a]
    work.totals[PEAK] = -0.5 * squares
    return squares, determinant


@routine
def condition(work: Work, law: Law | None) -> tuple[Lanes, Lanes]:
    """Given the outer effects in `work.mean`, fill the rest of it and `work.root`.

    Returns (l, d), where d exp(l) is the density of the visits and the outer effects, but for constants.
    """
    shift, prior = every(0.0), every(0.0)
    if work.slopes:
        sum_visits(work, law)
    for a in range(1, 1 + work.outer):
        prior += work.mean[a] * work.mean[a]
        if not work.slopes:
            shift += work.log_variance[0, a] * work.mean[a]
    work.totals[FACTOR], log_variances = exp(-shift), work.totals[LOG_VARIANCE] + work.totals[COUNT] * shift
    if law is not None and law.paired:
        work.totals[FACTOR], log_variances = every(1.0), work.totals[LOG_VARIANCE] + scale_pairs(work)
    if law is not None and law.df > 0:
        squares, determinant = _reweighted_squares(work, law)
    else:
        squares, determinant = _least_squares(work, work.totals[FACTOR])
    return -0.5 * (squares + log_variances + prior), determinant


@routine
def _fill_profile(work: Work, curve: Curve | None) -> None:
    """Write each eta, or its tangent at the conditional mean, in terms of the inner standard normals."""
    first = work.size - work.inner
    corner = first - 1 - work.outer
    for term in range(work.terms):
        eta = every(0.0)
        for a in range(work.size):
            eta += work.hazard[term, a] * work.mean[a]
        work.profile[term, work.inner] = eta
        for i in range(work.inner):
            work.profile[term, i] = work.hazard[term, first + i]
    if curve is not None:
        add_tangent(work, curve)
    for term in range(work.terms):
        for i in range(work.inner - 1, -1, -1):
            loading = every(0.0)
            for j in range(i + 1):
                loading += work.profile[term, j] * work.root[corner + j, corner + i]
            work.profile[term, i] = loading


@routine
def net_hazard(cumulative: Lanes, gross: Lanes) -> Lanes:
    """The cumulative hazard, given also the sum of its terms' sizes.

    Interpolated exposures have both signs, so far out, huge rates could cancel and leave the subject alive.
    """
    return maximum(abs(cumulative), 0.01 * gross)


@routine
def close_interval(work: Work) -> Lanes:
    """With grouped ties, an event's interval of hazard x gives the factor (1 - exp(-x)) / x where it had exp(-x).

    Its rates are multiplied by the share of it that the subject is expected to have lived, 1 / x - 1 / (exp(x) - 1),
    so that the scores keep their form. Returns the log of that factor, less what those lower rates account for.
    """
    x = every(0.0)
    for term in range(work.terms):
        x += work.closing.terms[term] * work.exposure[term] * work.rate[term]
    x = maximum(x, 0.0)
    small, kept = x < 1e-3, exp(-x)
    lived = where(small, 0.5 - x / 12, 1 / x - kept / (1 - kept))
    for term in range(work.terms):
        work.rate[term] *= where(work.closing.terms[term] > 0, lived, 1.0)
    return where(small, x * (x / 24 - 0.5), log((1 - kept) / x)) + x * lived


@routine
def survival(work: Work) -> tuple[Lanes, Lanes]:
    """The log of the survival factor at the rates in `work`, and the cumulative hazard."""
    value = close_interval(work) if work.closing.grouped else every(0.0)
    cumulative, gross = every(0.0), every(0.0)
    for term in range(work.terms):
        cumulative += work.exposure[term] * work.rate[term]
        gross += abs(work.exposure[term]) * work.rate[term]
    return value - net_hazard(cumulative, gross), cumulative


@routine
def _expand_survival(work: Work, gradient: Grid, information: Grid) -> Lanes:
    """The log of the survival factor times u's density at `work.mode`, with its gradient and negative Hessian."""
    n = work.inner
    value = every(0.0)
    for term in range(work.terms):
        eta = work.profile[term, n]
        for i in range(n):
            eta += work.profile[term, i] * work.mode[i]
        work.rate[term] = exp(eta)
        value += work.events[term] * eta
    log_survival, cumulative = survival(work)
    counts = where(cumulative > 0, 1.0, 0.0)
    clear(information, n * n)
    for i in range(n):
        value -= 0.5 * work.mode[i] * work.mode[i]
        gradient[i] = -work.mode[i]
        information[i, i] = 1.0
    for term in range(work.terms):
        expected = counts * work.exposure[term] * work.rate[term]
        for i in range(n):
            gradient[i] += (work.events[term] - expected) * work.profile[term, i]
            for j in range(i + 1):
                information[i, j] += expected * work.profile[term, i] * work.profile[term, j]
    return value + log_survival


@routine
def largest_move(work: Work, direction: Grid) -> Lanes:
    """The most that any eta changes along a direction in u."""
    largest = every(0.0)
    for term in range(work.terms):
        move = every(0.0)
        for i in range(work.inner):
            move += work.profile[term, i] * direction[i]
        largest = maximum(largest, abs(move))
    return largest


@routine
def centre_inner(work: Work, curve: Curve | None) -> tuple[Lanes, Lanes]:
    """Fill `work.mode` and `work.spread` by Newton's method, starting from the last mode.

    Returns (l, d), where d exp(l) is Laplace's approximation to the survival factor's mean, and d = det(spread).
    """
    n = work.inner
    _fill_profile(work, curve)
    step, information, root = local(1, n), local(n, n), local(n, n)
    peak, determinant, length = every(0.0), every(1.0), every(1.0)
    for _ in range(_NEWTON_STEPS):
        moving = length > _CLOSE**2
        if not any_of(moving):
            break
        value = _expand_survival(work, step, information)
        determinant = where(moving, inverse_root(information, n, 1.0, root), determinant)
        length = where(moving, solve(root, n, step), 0.0)
        peak = where(moving, value + 0.5 * length, peak)
        damping = every(1.0)
        if any_of(length > _CLOSE**2):
            damping = where(length > _CLOSE**2, minimum(2 / largest_move(work, step), 1.0), 1.0)
        for i in range(n):
            work.mode[i] += where(moving, damping * step[i], 0.0)
            for j in range(i + 1):
                work.spread[j, i] = where(moving, root[j, i], work.spread[j, i])
    return peak, determinant
