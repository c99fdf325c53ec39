"""The survival factor of a subject's likelihood, and the posterior of the inner effects that it shifts and narrows."""

from jmh_polars.kernels.between_exams import survive_unseen
from jmh_polars.kernels.linear import inverse_root, solve
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, any_of, every, exp, local, log, maximum, minimum, where
from jmh_polars.kernels.skewed import inner_slope
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import Work

_NEWTON_STEPS = 60
_ASTRAY = 10.0  # SDs
_CLOSE = 0.1  # a Newton step this short, in posterior SDs, leaves the mode close enough to centre nodes on


@routine
def fill_profile(work: Work) -> None:
    """Write each eta, or its tangent at the conditional mean, in terms of the inner standard normals."""
    corner = work.size - work.inner - work.known
    for term in range(work.terms):
        eta = every(0.0)
        for a in range(work.size):
            eta += work.hazard[term, a] * work.mean[a]
        work.profile[term, work.inner] = eta
        for i in range(work.inner):
            work.profile[term, i] = inner_slope(work, work.hazard, term, i)
    work.features.add_tangent(work)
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
        x += work.exams.closing[term] * work.exposure[term] * work.rate[term]
    x = maximum(x, 0.0)
    small, kept = x < 1e-3, exp(-x)
    lived = where(small, 0.5 - x / 12, 1 / x - kept / (1 - kept))
    for term in range(work.terms):
        work.rate[term] *= where(work.exams.closing[term] > 0, lived, 1.0)
    return where(small, x * (x / 24 - 0.5), log((1 - kept) / x)) + x * lived


@routine
def survival(work: Work) -> tuple[Lanes, Lanes]:
    """The log of the survival factor at the rates in `work`, and the cumulative hazard."""
    if work.exams.cells:
        return survive_unseen(work), every(1.0)
    value = close_interval(work) if work.exams.grouped else every(0.0)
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
        curvature = where(work.rate[term] < 0, 0.0, expected)  # `between_exams` leaves some rates negative
        for i in range(n):
            gradient[i] += (work.events[term] - expected) * work.profile[term, i]
            for j in range(i + 1):
                information[i, j] += curvature * work.profile[term, i] * work.profile[term, j]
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
def centre_inner(work: Work) -> tuple[Lanes, Lanes]:
    """Fill `work.mode` and `work.spread` by Newton's method, starting from the last mode.

    Returns (l, d), where d exp(l) is Laplace's approximation to the survival factor's mean, and d = det(spread).
    """
    n = work.inner
    fill_profile(work)
    for i in range(n):  # from a node where a hazard was vast, the way back would take more steps than there are
        work.mode[i] = where(abs(work.mode[i]) < _ASTRAY, work.mode[i], 0.0)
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
