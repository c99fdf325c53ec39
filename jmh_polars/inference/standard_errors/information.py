"""The inverse information of the estimates, and how the baselines go with them."""

from dataclasses import dataclass, replace

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.estimation.metric import Metric
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.quadrature import Accuracy

KINDS = ("profile", "empirical", "robust", "none")
_STEP = 2e-3  # of the differences, in standard errors
_BOUNDED = 0.1  # a tenth of what an error of a whole radian stands for
_UNCHANGED = 0.01  # a share of the information, which is half that of a standard error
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
    root = likelihood.tuning.units @ _inverse_root(
        metric.information(moves) + _bounded(metric, likelihood.tuning.units)
    )
    return Uncertainty(root, metric.breslow.follow((moves @ root).T), np.zeros((0, len(likelihood.events))))


def profile(metric: Metric) -> Uncertainty:
    """From the profile log likelihood's Hessian: the Schur complement of the whole one's block for the jumps."""
    likelihood = metric.likelihood
    usual, dense = likelihood.tuning.accuracy.for_curvature()
    found = _by_differences(metric, _under(likelihood, metric.point, usual))
    point = _under(likelihood, metric.point, dense)
    return _remeasured(metric, point, found) if np.isfinite(found.root).all() else _by_differences(metric, point)


def _by_differences(metric: Metric, point: Point) -> Uncertainty:
    """Differences of the gradient give the Hessian along each parameter, with the jumps following Breslow's formula.

    What that leaves of the jumps' gradient is smooth in time, so a few more directions, taken from those remainders
    as in block conjugate gradients, account for it.
    """
    likelihood, basis = metric.likelihood, metric.root(metric.point)
    size, events, rows = likelihood.size, likelihood.events, likelihood.rows
    information, remainder = np.empty((size, size)), np.empty((size, len(events)))
    following = metric.breslow.follow(basis.T)
    for j, change in enumerate(basis.T):
        fall = _fall(likelihood, point, np.concatenate([change, following[j]]))
        information[j], remainder[j] = metric.breslow.profile(fall) @ basis, fall[size:]
    information = (information + information.T) / 2 + _bounded(metric, basis)

    space = _JumpSpace(likelihood, point)
    wanted = np.array([likelihood.jumps.cause == cause for cause in range(likelihood.layout.n_causes)], float)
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


def _bounded(metric: Metric, basis: Floats) -> Floats:
    """The information, along these directions, that an angle has from its limits alone.

    It keeps a range from having no error where there is no serial correlation, and changes nothing else visibly.
    """
    angles = basis[metric.likelihood.layout.residual]
    return _BOUNDED * angles.T @ angles


def _remeasured(metric: Metric, point: Point, found: Uncertainty) -> Uncertainty:
    """Measure the weakest directions again under the point's denser rule, until two in turn are left as they were.

    The quadrature's error is about the same along every natural unit, so it tells where the information is least.
    """
    likelihood = metric.likelihood
    size, rows = likelihood.size, likelihood.rows
    turn = np.linalg.svd(likelihood.tuning.to_natural @ found.root)[2].T  # to columns from the longest to the shortest
    information, unchanged = np.eye(size), 0
    for j in range(size):
        direction = np.concatenate([found.root @ turn[:, j], rows.mix(turn[:, j], found.directions)])
        fall = _fall(likelihood, point, direction)
        row = (fall[:size] @ found.root + rows.products(fall[None, size:], found.directions)[0]) @ turn[:, j:]
        row += _bounded(metric, found.root @ turn)[j, j:]
        unchanged = unchanged + 1 if np.abs(row - information[j, j:]).max() < _UNCHANGED else 0
        information[j, j:] = information[j:, j] = row
        if unchanged == 2:
            break
    mix = turn @ _inverse_root(information)
    return replace(found, root=found.root @ mix, directions=rows.mix(mix.T, found.directions, found.directions))


def _under(likelihood: Likelihood, point: Point, accuracy: Accuracy) -> Point:
    same = accuracy == point.request.accuracy
    return point if same else likelihood.evaluate(point.position, point, accuracy=accuracy)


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
