"""Profile the baselines out of the information: the Schur complement of its block for the log jumps.

That block is diag(events) less a smooth part, which comes from the random effects. So a few directions, chosen as in
conjugate gradients, account for the smooth part, and the diagonal serves for the rest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.likelihood.likelihood import Likelihood, Point

_STEP = 2e-3  # of the differences, in standard errors
_SHORT = 0.03  # times that, along the jumps: their information all but cancels that of a term with a trend
_BOUNDED = 0.1  # a tenth of what an error of a whole radian stands for
_NEGLECTED = 4e-3  # a generous bound on the share of the information that the smooth part still holds
_ROUNDS, _MOST_BASELINES = 40, 50


@dataclass(frozen=True)
class Uncertainty:
    """In terms of the iteration's vector, and weights of mean 1."""

    root: Floats  # the inverse information is root root'; NaN if it is not positive definite
    directions: Floats  # (parameters, jumps): how the best log jumps follow each column of root
    common: Floats  # (any, jumps): errors that the log jumps share, the parameters held fixed
    settled: bool = True


class Blocks(NamedTuple):
    """The information along the columns of `basis`, as the log jumps move by `following`. `eliminate` spoils these."""

    basis: Floats
    information: Floats  # (parameters, parameters)
    following: Floats | None  # (parameters, jumps); None if they stand still
    remainder: Floats  # (parameters, jumps): the information between those moves and each log jump


def eliminate(likelihood: Likelihood, point: Point, blocks: Blocks, common_falls: Floats | None = None) -> Uncertainty:
    """`common_falls` is the information times a common shift of each cause's log jumps, where that is known."""
    basis, information, following, remainder = blocks
    events, rows, space = likelihood.events, likelihood.rows, _JumpSpace(likelihood, point)
    information = information + bounded(likelihood, basis)
    group, known = likelihood.jumps.cause, common_falls
    if len(likelihood.layout.frailties) and len(group):  # the events of one subject then move each stratum as a whole
        baselines = np.unique([group, likelihood.jumps.stratum], axis=1, return_inverse=True)[1].ravel()
        group, known = (baselines, None) if group.max() < baselines.max() < _MOST_BASELINES else (group, known)
    wanted = np.array(
        [group == one for one in range(max(group.max(initial=-1) + 1, likelihood.layout.n_causes))], float
    )
    left = rows.products(remainder, remainder, 1 / events)
    smooth, taken = 0.0, []
    for _ in range(_ROUNDS):
        smooth /= 2  # the share of the smooth part along the latest directions, which falls but not steadily
        for j, direction in enumerate(wanted):
            if (pair := space.add(direction, None if known is None else known[j])) is not None:
                share, overlap = rows.products(remainder, np.stack([pair[0], pair[1] / events])).T
                information -= np.outer(share, share)
                left += np.outer(share, share * np.sum(pair[1] ** 2 / events) - overlap) - np.outer(overlap, share)
                taken.append((share, pair[0]))
                rows.subtract(share, pair[1], remainder)
                smooth = max(smooth, abs(np.sum(events * pair[0] ** 2) - 1))
        root, known = inverse_root(information - left), None
        if not np.isfinite(root).all():
            root, smooth = inverse_root(information), 1.0
        if not np.isfinite(root).all():
            break
        values, vectors = np.linalg.eigh(root.T @ left @ root)
        missed = np.flatnonzero(values * min(smooth, 1) > _NEGLECTED)[::-1]
        wanted = rows.mix((root @ vectors[:, missed[: max(len(missed) // 3, 1)]]).T, remainder) / events
        if not len(wanted):
            break
    best = np.divide(remainder, -events, out=remainder)  # in place, since these arrays are a large fit's peak
    if following is not None:
        best += following
    for share, direction in taken:
        rows.subtract(share, direction, best)
    root = inverse_root(information - left)
    return Uncertainty(basis @ root, rows.mix(root.T, best, best), space.excess(), settled=not len(wanted))


def bounded(likelihood: Likelihood, basis: Floats) -> Floats:
    """The information, along these directions, that an angle has from its limits alone.

    It keeps a range from having no error where there is no serial correlation, and changes nothing else visibly.
    The same serves for the skew of a level that has no variance, for a coefficient that is held at zero, and for the
    root of the sites' covariance, which can turn freely where that is singular.
    """
    angles = basis[np.concatenate([likelihood.layout.residual, likelihood.layout.skew, likelihood.layout.held])]
    angles = np.vstack([angles, likelihood.tuning.to_natural[likelihood.layout.site] @ basis])
    return _BOUNDED * angles.T @ angles


def fall_along(likelihood: Likelihood, point: Point, direction: Floats) -> Floats:
    """-Hessian @ direction, for a direction about one standard error long."""
    moved = likelihood.evaluate(point.position + _STEP * direction, point, hold=True, accuracy=point.request.accuracy)
    return (point.gradient - moved.gradient) / _STEP


class _JumpSpace:
    """Directions of the log jumps, orthonormal under their information."""

    def __init__(self, likelihood: Likelihood, point: Point) -> None:
        self._likelihood, self._point = likelihood, point
        self._directions = self._falls = np.zeros((0, len(likelihood.events)))

    def add(self, direction: Floats, fall: Floats | None) -> tuple[Floats, Floats] | None:
        """The new part of a direction and the information times it, or None if it has none. `fall` saves a pass."""
        size, events, rows = self._likelihood.size, self._likelihood.events, self._likelihood.rows
        before = np.sum(events * direction**2)
        old = rows.products(self._falls, direction[None])[:, 0]
        direction = direction - rows.mix(old, self._directions)
        length = np.sum(events * direction**2)
        if not length > 1e-12 * before:
            return None
        direction /= np.sqrt(length)
        if fall is None:
            fall = (
                fall_along(self._likelihood, self._point, np.append(np.zeros(size), _SHORT * direction))[size:] / _SHORT
            )
        else:
            fall = (fall - rows.mix(old, self._falls)) / np.sqrt(length)
        scale = np.sqrt(np.sum(direction * fall))  # NaN where this is no maximum, which spreads to the errors
        direction, fall = direction / scale, fall / scale
        self._directions, self._falls = np.vstack([self._directions, direction]), np.vstack([self._falls, fall])
        return direction, fall

    def excess(self) -> Floats:
        """Rows c such that the jumps' covariance within this space is 1 / events + c'c."""
        products = self._likelihood.rows.products(self._directions, self._directions, self._likelihood.events)
        values, vectors = np.linalg.eigh(np.nan_to_num(products))
        return self._likelihood.rows.mix((vectors * np.sqrt(1 - 1 / np.maximum(values, 1))).T, self._directions)


def inverse_root(information: Floats) -> Floats:
    if np.isfinite(information).all() and (np.diag(information) > 0).all():
        scale = np.sqrt(np.diag(information))
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        if values[0] > 1e-14:
            return vectors / np.sqrt(values) / scale[:, None]
    return np.full_like(information, np.nan)
