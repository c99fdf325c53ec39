"""The inverse information of the estimates, and how the baselines go with them."""

from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.estimation.likelihood import Likelihood, Point
from jmh_polars.estimation.metric import Metric
from jmh_polars.estimation.quadrature import Accuracy

KINDS = ("profile", "empirical", "robust", "none")
_STEP = 2e-3  # of the differences, in standard errors
_DIGITS = 3.0  # of the rule behind the differences, where the estimates have many more
_REMAINDER = 1e-3  # the share of the information that may be left to a first-order estimate


@dataclass(frozen=True)
class Uncertainty:
    """In terms of the iteration's vector, and weights of mean 1."""

    root: Floats  # the inverse information is root root'; NaN if it is not positive definite
    directions: Floats  # (parameters, jumps): how the best log jumps follow each column of root
    common: Floats  # (any, jumps): errors that the log jumps share, the parameters held fixed
    settled: bool = True


def empirical(metric: Metric) -> Uncertainty:
    """The paper's (supplement, section 2), in which the baselines do not follow Sigma while alpha is held fixed."""
    likelihood, form = metric.likelihood, metric.likelihood.form
    layout, vector, moves = form.layout, metric.point.setting.vector, np.eye(likelihood.size)
    if form.standardised:
        by_factor = form.jacobian(vector)[np.ix_(layout.alpha.ravel(), layout.sigma)]
        by_factor = form.factor(vector).T @ by_factor.reshape(*layout.alpha.shape, -1)
        moves[layout.alpha[:, :, None], layout.sigma] = by_factor
    root = likelihood.units @ _inverse_root(metric.information(moves))
    return Uncertainty(root, metric.breslow.follow((moves @ root).T), np.zeros((0, len(likelihood.events))))


def profile(metric: Metric) -> Uncertainty:
    """From the Hessian of the profile log likelihood: the Schur complement of the full Hessian's block for the jumps.

    Differences of the gradient give the Hessian along each parameter, with the jumps following Breslow's formula.
    What that leaves of the jumps' gradient is smooth in time, so a few more directions, taken from those remainders
    as in block conjugate gradients, account for it.
    """
    likelihood, basis, point = metric.likelihood, metric.root(metric.point), _cheaper(metric)
    size, events, rows = likelihood.size, likelihood.events, likelihood.rows
    information, remainder = np.empty((size, size)), np.empty((size, len(events)))
    following = metric.breslow.follow(basis.T)
    for j, change in enumerate(basis.T):
        fall = _fall(likelihood, point, np.concatenate([change, following[j]]))
        information[j], remainder[j] = metric.breslow.profile(fall) @ basis, fall[size:]
    information = (information + information.T) / 2

    space = _JumpSpace(likelihood, point)
    wanted = np.array([likelihood.grid.jumps.cause == cause for cause in range(likelihood.layout.n_causes)], float)
    for _ in range(40):
        for direction in wanted:
            if (pair := space.add(direction)) is not None:
                share = rows.products(remainder, pair[0][None])[:, 0]
                information -= np.outer(share, share)
                rows.subtract(share, pair[0], following)
                rows.subtract(share, pair[1], remainder)
        left, root = rows.products(remainder, remainder, 1 / events), _inverse_root(information)
        if not np.isfinite(root).all():
            break
        values, vectors = np.linalg.eigh(root.T @ left @ root)
        wanted = rows.mix((root @ vectors[:, values > _REMAINDER]).T[::-1], remainder) / events
        if not len(wanted):
            break
    following -= np.divide(remainder, events, out=remainder)
    root = _inverse_root(information - left)
    return Uncertainty(basis @ root, rows.mix(root.T, following, following), space.excess(), settled=not len(wanted))


def _cheaper(metric: Metric) -> Point:
    """The same point under a rule with fewer nodes, if that leaves the mean score about as it is.

    A large cohort's estimates need many digits, but their errors need no more than a small one's.
    """
    likelihood, point = metric.likelihood, metric.point
    if point.request.accuracy.digits < _DIGITS + 1:
        return point
    coarse = likelihood.evaluate(point.position, point, accuracy=Accuracy(_DIGITS, point.request.accuracy.extra))
    bias = metric.distance(metric.root(point), coarse.gradient - point.gradient) / likelihood.census.subjects**0.5
    return coarse if bias < _REMAINDER else point


def _fall(likelihood: Likelihood, point: Point, direction: Floats) -> Floats:
    """-Hessian @ direction, for a direction about one standard error long."""
    moved = likelihood.evaluate(point.position + _STEP * direction, point, hold=True, accuracy=point.request.accuracy)
    return (point.gradient - moved.gradient) / _STEP


class _JumpSpace:
    """Directions of the log jumps, orthonormal under their information."""

    def __init__(self, likelihood: Likelihood, point: Point) -> None:
        self._likelihood, self._point = likelihood, point
        self._directions = self._falls = np.zeros((0, len(likelihood.events)))

    def add(self, direction: Floats) -> tuple[Floats, Floats] | None:
        """The new part of a direction and the information times it, or None if it has none."""
        size, events, rows = self._likelihood.size, self._likelihood.events, self._likelihood.rows
        before = np.sum(events * direction**2)
        direction = direction - rows.mix(rows.products(self._falls, direction[None])[:, 0], self._directions)
        length = np.sum(events * direction**2)
        if not length > 1e-12 * before:
            return None
        direction /= np.sqrt(length)
        fall = _fall(self._likelihood, self._point, np.concatenate([np.zeros(size), direction]))[size:]
        scale = np.sqrt(np.sum(direction * fall))  # NaN where this is no maximum, which spreads to the errors
        direction, fall = direction / scale, fall / scale
        self._directions, self._falls = np.vstack([self._directions, direction]), np.vstack([self._falls, fall])
        return direction, fall

    def excess(self) -> Floats:
        """Rows c such that the jumps' covariance within this space is 1 / events + c'c."""
        products = self._likelihood.rows.products(self._directions, self._directions, self._likelihood.events)
        values, vectors = np.linalg.eigh(np.nan_to_num(products))
        return self._likelihood.rows.mix((vectors * np.sqrt(1 - 1 / np.maximum(values, 1))).T, self._directions)


def _inverse_root(information: Floats) -> Floats:
    if np.isfinite(information).all() and (np.diag(information) > 0).all():
        scale = np.sqrt(np.diag(information))
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        if values[0] > 1e-14:
            return vectors / np.sqrt(values) / scale[:, None]
    return np.full_like(information, np.nan)
