"""The inverse information of the estimates, and how the baselines go with them."""

from collections import Counter, defaultdict

import numpy as np

from jmh_polars.arrays import Ints
from jmh_polars.estimation.metric import Metric
from jmh_polars.inference.standard_errors.differences import by_differences, by_strata, rules, under
from jmh_polars.inference.standard_errors.elimination import (
    Blocks,
    Uncertainty,
    bounded,
    eliminate,
    fall_along,
    inverse_root,
)
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.loadings import Coordinates

KINDS = ("profile", "empirical", "robust", "none")


def empirical(likelihood: Likelihood, point: Point) -> Uncertainty:
    """The paper's (supplement, section 2), in which the baselines do not follow Sigma while alpha is held fixed."""
    metric, coordinates = Metric.at(likelihood, point, exact=True), likelihood.coordinates
    layout, vector, moves = coordinates.layout, metric.point.predictors.vector, np.eye(likelihood.size)
    if coordinates.standardised:
        by_factor = coordinates.jacobian(vector)[np.ix_(layout.alpha.ravel(), layout.sigma)]
        by_factor = coordinates.factor(vector).T @ by_factor.reshape(*layout.alpha.shape, -1)
        moves[layout.alpha[:, :, None], layout.sigma] = by_factor
    root = likelihood.tuning.units @ inverse_root(
        metric.information(moves) + bounded(likelihood, likelihood.tuning.units)
    )
    return Uncertainty(root, metric.breslow.follow((moves @ root).T), np.zeros((0, len(likelihood.events))))


def profile(metric: Metric) -> Uncertainty:
    """From the Hessian of the log likelihood with the baselines profiled out."""
    likelihood, point, size = metric.likelihood, metric.point, metric.likelihood.size
    coordinates, layout = likelihood.coordinates, likelihood.layout
    if len(groups := _apart(likelihood)) < len(layout.baseline) - size / 2:
        return by_strata(metric, groups)
    beyond_kernels = coordinates.nonlinear or layout.n_variances > 1 or layout.baselines.events_in_intervals
    if beyond_kernels or layout.sited or layout.graph.between_exams or _passes_for_hessian(coordinates) > size:
        return by_differences(metric)
    information, by_jumps = likelihood.curvature(point)
    basis = metric.root(point)
    if len(rest := np.concatenate([layout.skew, layout.baseline, layout.residual])):  # one difference gives each row
        # A baseline's steps are in natural units, since far from time zero its coefficients all but cancel each other.
        # They are a small share of a standard error, since it may all but cancel a covariate.
        steps = np.zeros((len(rest), len(point.position)))
        own = likelihood.tuning.units[np.ix_(rest, rest)].T * 0.01 / np.sqrt(likelihood.counts.subjects)
        others = np.diag(np.linalg.norm(basis[rest], axis=1))
        steps[:, rest] = np.where(np.isin(rest, layout.baseline)[:, None], own, others)
        at = under(likelihood, point, rules(likelihood)[1]) if layout.skewed else point  # a skew bends the tails most
        rows = np.linalg.solve(steps[:, rest], [fall_along(likelihood, at, step) for step in steps])
        rows[:, rest] = (rows[:, rest] + rows[:, rest].T) / 2
        information[rest], information[:, rest], by_jumps[rest] = rows[:, :size], rows[:, :size].T, rows[:, size:]
    remainder = likelihood.rows.mix(basis.T, by_jumps[:size], by_jumps[:size])
    blocks = Blocks(basis, basis.T @ information @ basis, None, remainder)
    return eliminate(likelihood, point, blocks, by_jumps[size:])


def _apart(likelihood: Likelihood) -> list[Ints]:
    """The baselines' coefficients, in groups of which no two bear on one subject."""
    layout, groups = likelihood.layout, defaultdict(list)
    if not likelihood.counts.settled or layout.baselines.shared:
        return list(layout.baseline[:, None])
    seen = Counter[tuple[int, int]]()
    for place, (cause, stratum, _) in zip(layout.baseline, layout.baselines.coefficients, strict=True):
        seen[cause, stratum] += 1
        groups[cause, seen[cause, stratum]].append(place)
    return list(map(np.array, groups.values()))


def _passes_for_hessian(coordinates: Coordinates) -> float:
    """About what it costs. It gives each effect of the mean four nodes, and a pass gives three to the inner ones."""
    return 12 * 4**coordinates.layout.n_b / (3**coordinates.inner + 6) - 8
