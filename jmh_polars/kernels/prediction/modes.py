"""The joint posterior mode of a subject's effects, by Newton's method on differences, with step halving.

The search is in x, which places the outer effects as it does their nodes, and in the inner standard normals u. Given
those, the free effects' mode is their mean.
"""

from jmh_polars.arrays import Floats
from jmh_polars.kernels.conditional import condition
from jmh_polars.kernels.linear import inverse_root, solve
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, any_of, every, local, maximum, view, where, within
from jmh_polars.kernels.nodes import Rule, go_to
from jmh_polars.kernels.placement import move_outer
from jmh_polars.kernels.survival import fill_profile
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import Inputs, Work, open_block

_STEPS = 200
_HALVINGS = 40
_DIFFERENCE = 3e-4
_CLOSE = 1e-7  # in posterior SDs
_LEAST_PIVOT = 0.01  # where the log posterior is not concave


@routine
def _log_posterior(work: Work, centre: Grid, scale: Grid, position: Grid) -> Lanes:
    """But for a constant. `position` is (x, u)."""
    move_outer(work, centre, scale, position)
    value = condition(work)[0]
    fill_profile(work)
    return value + go_to(work, within(position, work.outer, 1))


@routine
def _either_side(work: Work, centre: Grid, scale: Grid, position: Grid, a: int, b: int) -> tuple[Lanes, Lanes]:
    """The log posterior a difference above and below the position, along a and b together."""
    moved, values = local(1, work.outer + work.inner), local(1, 2)
    for side in range(2):
        for c in range(work.outer + work.inner):
            moved[c] = position[c] + (1 - 2 * side) * _DIFFERENCE * (c == a or c == b)  # noqa: SIM109
        values[side] = _log_posterior(work, centre, scale, moved)
    return values[0], values[1]


@routine
def _climb(work: Work, centre: Grid, scale: Grid, position: Grid) -> None:
    n = work.outer + work.inner
    step, trial, information, root = local(1, n), local(1, n), local(n, n), local(n, n)
    value, moving = _log_posterior(work, centre, scale, position), every(1.0)
    for _ in range(_STEPS):
        for a in range(n):
            for b in range(a, -1, -1):
                above, below = _either_side(work, centre, scale, position, a, b)
                information[a, b] = (2 * value - above - below) / _DIFFERENCE**2
                if a == b:
                    step[a] = (above - below) / (2 * _DIFFERENCE)
                else:
                    information[a, b] = 0.5 * (information[a, b] - information[a, a] - information[b, b])
        inverse_root(information, n, _LEAST_PIVOT, root)
        moving = where(solve(root, n, step) > _CLOSE**2, moving, 0.0)
        if not any_of(moving > 0):
            break
        share, floor = moving, value - 1e-13 * maximum(abs(value), 1.0)
        for _ in range(_HALVINGS):
            for a in range(n):
                trial[a] = position[a] + share * step[a]
            reached = _log_posterior(work, centre, scale, trial)
            taken = where(reached > floor, share, 0.0)
            value = where(taken > 0, reached, value)
            for a in range(n):
                position[a] = where(taken > 0, trial[a], position[a])
            share = 0.5 * (share - taken)
            if not any_of(share > 0):
                break
        moving = where(share > 0, 0.0, moving)


@kernel
def find_modes(inputs: Inputs, rule: Rule, points: Floats) -> None:
    """Fill `points` (blocks, size, WIDTH) with the mode that lies uphill from the middle of the rule's outer nodes."""
    position = local(1, points.shape[1])
    for block in range(len(points)):
        work = open_block(inputs, block)
        centre, scale = view(rule.centre, block, work.outer), view(rule.scale, block * work.outer, work.outer)
        clear(position, work.size)
        _climb(work, centre, scale, position)
        _log_posterior(work, centre, scale, position)
        for a in range(work.size):
            view(points, block, work.size)[a] = work.point[a]
