"""The information by differences of the gradient, at one pass for each parameter.

It serves nonlinear associations, several biomarkers and grouped ties, which `kernels.curvature` does not, and models
with many effects and few parameters.
"""

from dataclasses import replace

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.estimation.metric import Metric
from jmh_polars.inference.standard_errors.elimination import (
    Blocks,
    Uncertainty,
    bounded,
    eliminate,
    fall_along,
    inverse_root,
)
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.quadrature import Accuracy

_SHORT = 0.05  # standard errors, about, with all else held still
_LONG = 40  # times the usual step
_UNCHANGED, _SURPRISE = 0.01, 0.04  # shares of the information; a standard error moves by half as much


def rules(likelihood: Likelihood) -> list[Accuracy]:
    """For the information along most directions, and along the weakest."""
    outer = likelihood.layout.n_omega
    return [rule.by_sample(likelihood.stride, outer) for rule in likelihood.tuning.accuracy.for_curvature(outer)]


def by_differences(metric: Metric) -> Uncertainty:
    likelihood = metric.likelihood
    usual, dense = rules(likelihood)
    found = _measured(metric, under(likelihood, metric.point, usual))
    point = under(likelihood, metric.point, dense)
    return _remeasured(likelihood, point, found) if np.isfinite(found.root).all() else _measured(metric, point)


def by_strata(metric: Metric, groups: list[Ints]) -> Uncertainty:
    """Where most parameters are those of the strata's baselines. One difference serves for a whole group of them."""
    likelihood, layout = metric.likelihood, metric.likelihood.layout
    point = under(likelihood, metric.point, likelihood.tuning.accuracy.for_curvature(layout.n_omega)[1])
    basis, information = likelihood.tuning.units * _SHORT / np.sqrt(likelihood.counts.subjects), np.eye(layout.size)
    stratum = np.full(layout.size, -1)
    stratum[layout.baseline] = [coefficient.stratum for coefficient in layout.baselines.coefficients]
    for group in groups:
        fall = fall_along(likelihood, point, basis[:, group].sum(axis=1)) @ basis
        information[group] = fall * (stratum == stratum[group, None])
    for j in np.flatnonzero(stratum < 0):
        information[j] = information[:, j] = fall_along(likelihood, point, basis[:, j]) @ basis
    blocks = Blocks(basis, (information + information.T) / 2, None, np.zeros((layout.size, 0)))
    return eliminate(likelihood, point, blocks)


def _measured(metric: Metric, point: Point) -> Uncertainty:
    """Along each parameter, with the jumps following Breslow's formula."""
    likelihood, basis = metric.likelihood, metric.root(metric.point)
    size, events = likelihood.size, likelihood.events
    information, remainder = np.empty((size, size)), np.empty((size, len(events)))
    following = metric.breslow.follow(basis.T)
    for j, change in enumerate(basis.T):
        fall = fall_along(likelihood, point, np.concatenate([change, following[j]]))
        information[j], remainder[j] = metric.breslow.profile(fall) @ basis, fall[size:]
    return eliminate(likelihood, point, Blocks(basis, (information + information.T) / 2, following, remainder))


def _remeasured(likelihood: Likelihood, point: Point, found: Uncertainty) -> Uncertainty:
    """Measure the weakest directions again under the point's denser rule, until two in turn are left as they were.

    The quadrature's error is about the same along every natural unit, so it tells where the information is least.
    """
    size, rows = likelihood.size, likelihood.rows
    turn = np.linalg.svd(likelihood.tuning.to_natural @ found.root)[2].T  # to columns from the longest to the shortest
    information, unchanged = np.eye(size), 0

    def row_of(j: int, *lengths: float) -> Floats:
        direction = np.concatenate([found.root @ turn[:, j], rows.mix(turn[:, j], found.directions)])
        fall = np.mean([fall_along(likelihood, point, length * direction) / length for length in lengths], axis=0)
        row = (fall[:size] @ found.root + rows.products(fall[None, size:], found.directions)[0]) @ turn[:, j:]
        return row + bounded(likelihood, found.root @ turn)[j, j:]

    for j in range(size):
        if not np.abs((row := row_of(j, 1)) - information[j, j:]).max() < _SURPRISE:
            row = row_of(j, _LONG, -_LONG)  # far out, nodes can move by jumps, which short steps magnify
        unchanged = unchanged + 1 if np.abs(row - information[j, j:]).max() < _UNCHANGED else 0
        information[j, j:] = information[j:, j] = row
        if unchanged == 2:
            break
    if not np.isfinite(mix := turn @ inverse_root(information)).all():  # the denser rule's furthest nodes went astray
        return replace(found, settled=False)
    return replace(found, root=found.root @ mix, directions=rows.mix(mix.T, found.directions, found.directions))


def under(likelihood: Likelihood, point: Point, accuracy: Accuracy) -> Point:
    same = accuracy == point.request.accuracy
    return point if same else likelihood.evaluate(point.position, point, accuracy=accuracy)
