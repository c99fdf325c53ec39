"""Skewed levels: b = s (z + h), where h = (exp(skew z) - 1) / skew - z and z = unit' xi is standard normal.

Each such level gives the point some positions that follow from xi: h, on which b has the loading s, and then
d h / d skew and (d h / d z) xi, on which only the scores have loadings. So all stays affine in the point. Every b gets
inner nodes.
"""

from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, exp, log, maximum, minimum, sqrt, where
from jmh_polars.kernels.workspace import SKEW_SLOPES, Work

_BENDING = 3.0  # the reach is this times skew sqrt(SD of z): a narrow posterior is nearer normal, with steeper scores


@routine
def is_skewed(work: Work) -> bool:
    return len(work.skews.skew) > 0


@routine
def _place(work: Work, level: int) -> int:
    """Of the level's h in the point."""
    return 1 + work.outer + level * (2 + work.outer + work.inner)


@routine
def _z(work: Work, level: int, point: Grid, first: int) -> Lanes:
    """The part of z that the effects from position `first` on account for."""
    z = every(0.0)
    for a in range(first, work.size):
        if work.skews.unit[level, a] != 0:
            z += work.skews.unit[level, a] * point[a]
    return z


@routine
def fill_skewed(work: Work, point: Grid) -> None:
    """The positions that follow from the point's xi."""
    for level in range(len(work.skews.skew)):
        at, skew, z = _place(work, level), work.skews.skew[level], _z(work, level, point, 1)
        x = skew * z
        series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))
        rest = where(abs(x) < 0.02, series, (exp(x) - 1 - x) / (x * x))
        point[at], point[at + 1], slope = x * z * rest, z * z * (1 + (x - 1) * rest), x * (1 + x * rest)
        for a in range(work.outer):
            point[at + 2 + a] = slope * point[1 + a]
        for i in range(work.inner):
            point[at + 2 + work.outer + i] = slope * point[work.known + i]


@routine
def move_mean(work: Work) -> None:
    """Complete `work.mean`, and keep each d h / d z there."""
    fill_skewed(work, work.mean)
    for level in range(len(work.skews.skew)):
        z = _z(work, level, work.mean, 1)
        work.totals[SKEW_SLOPES + level] = work.skews.skew[level] * (z + work.mean[_place(work, level)])


@routine
def inner_slope(work: Work, loadings: Grid, row: int, i: int) -> Lanes:
    """The derivative of loadings[row]' point by the i-th inner effect, at `work.mean`."""
    position = work.size - work.inner + i
    slope = loadings[row, position]
    for level in range(len(work.skews.skew)):
        slope += (
            loadings[row, _place(work, level)] * work.totals[SKEW_SLOPES + level] * work.skews.unit[level, position]
        )
    return slope


@routine
def expand_squares(work: Work, out: Grid) -> None:
    """`work.squares` to second order about `work.mean`, in which each h is replaced by its tangent's constant.

    The curvature of h itself is counted only where it is positive, so that the result has a minimum.
    """
    size, known = work.size, work.known
    for a in range(size):
        for b in range(size):
            out[a, b] = work.squares[max(a, b), min(a, b)]
    for level in range(len(work.skews.skew)):
        at, slope, unit = _place(work, level), work.totals[SKEW_SLOPES + level], work.skews.unit[level]
        by_h = every(0.0)
        for a in range(size):
            by_h += work.squares[max(a, at), min(a, at)] * work.mean[a]
        bend, z = maximum(work.skews.skew[level] * (1 + slope) * by_h, 0.0), _z(work, level, work.mean, known)
        for i in range(known, size):
            for a in range(size):
                out[i, a] += slope * unit[i] * out[at, a]
        for i in range(known, size):
            for a in range(size):
                out[a, i] += slope * unit[i] * out[a, at] + (bend * unit[i] * unit[a] if a >= known else every(0.0))
            out[i, 0] -= bend * unit[i] * z
    for level in range(len(work.skews.skew)):
        work.mean[_place(work, level)] -= work.totals[SKEW_SLOPES + level] * _z(work, level, work.mean, known)


@routine
def shorten_step(work: Work, before: Grid) -> None:
    """Where exp(skew z) would overshoot its tangent, `work.mean` goes only as far from `before` as was meant."""
    share = every(1.0)
    for level in range(len(work.skews.skew)):
        x = work.skews.skew[level] * (_z(work, level, work.mean, work.known) - _z(work, level, before, work.known))
        share = minimum(share, where(x > 1e-6, log(1 + x) / x, 1.0))
    for a in range(work.known, work.size):
        work.mean[a] = before[a] + share * (work.mean[a] - before[a])


@routine
def bending(work: Work, i: int) -> tuple[Lanes, Lanes]:
    """Along the i-th inner direction: the reach that the skew gives it, and the visits' third derivative."""
    reach, third, from_visits = every(0.0), every(0.0), every(1.0)
    for a in range(i + 1 if is_skewed(work) else 0):
        from_visits -= work.root[a, i] * work.root[a, i]
    for level in range(len(work.skews.skew)):
        skew, move = work.skews.skew[level], every(0.0)
        for a in range(i + 1):
            move += work.skews.unit[level, work.known + a] * work.root[a, i]
        reach, third = maximum(reach, _BENDING * abs(skew) * sqrt(abs(move))), third - 3 * skew * move * from_visits
    return reach, third
