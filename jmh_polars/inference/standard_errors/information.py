"""The inverse information of the estimates, and how the baselines go with them."""

import numpy as np

from jmh_polars.estimation.metric import Metric
from jmh_polars.inference.standard_errors.differences import by_differences
from jmh_polars.inference.standard_errors.elimination import (
    Blocks,
    Uncertainty,
    bounded,
    eliminate,
    fall_along,
    inverse_root,
)
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.loadings import Form

KINDS = ("profile", "empirical", "robust", "none")


def empirical(likelihood: Likelihood, point: Point) -> Uncertainty:
    """The paper's (supplement, section 2), in which the baselines do not follow Sigma while alpha is held fixed."""
    metric, form = Metric.at(likelihood, point, exact=True), likelihood.form
    layout, vector, moves = form.layout, metric.point.setting.vector, np.eye(likelihood.size)
    if form.standardised:
        by_factor = form.jacobian(vector)[np.ix_(layout.alpha.ravel(), layout.sigma)]
        by_factor = form.factor(vector).T @ by_factor.reshape(*layout.alpha.shape, -1)
        moves[layout.alpha[:, :, None], layout.sigma] = by_factor
    root = likelihood.tuning.units @ inverse_root(
        metric.information(moves) + bounded(likelihood, likelihood.tuning.units)
    )
    return Uncertainty(root, metric.breslow.follow((moves @ root).T), np.zeros((0, len(likelihood.events))))


def profile(metric: Metric) -> Uncertainty:
    """From the Hessian of the log likelihood with the baselines profiled out."""
    likelihood, point, form, size = metric.likelihood, metric.point, metric.likelihood.form, metric.likelihood.size
    if form.nonlinear or form.layout.biomarkers > 1 or form.layout.hazards.grouped or _passes_for_hessian(form) > size:
        return by_differences(metric)
    information, by_jumps = likelihood.curvature(point)
    basis = metric.root(point)
    for j in np.append(form.layout.baseline, form.layout.residual):  # one difference gives the row of each of these
        direction = np.zeros(len(point.position))
        direction[j] = np.linalg.norm(basis[j]) if j in form.layout.residual else _short_step(metric, int(j))
        fall = fall_along(likelihood, point, direction) / direction[j]
        information[j], information[:, j], by_jumps[j] = fall[:size], fall[:size], fall[size:]
    remainder = likelihood.rows.mix(basis.T, by_jumps[:size], by_jumps[:size])
    blocks = Blocks(basis, basis.T @ information @ basis, None, remainder)
    return eliminate(likelihood, point, blocks, by_jumps[size:])


def _short_step(metric: Metric, j: int) -> float:
    """A small share of a standard error with all else held still, since a baseline may all but cancel a covariate."""
    return 0.01 / np.sqrt(max(metric.products[j, j], 1e-8))


def _passes_for_hessian(form: Form) -> float:
    """About what it costs. It gives each effect of the mean four nodes, and a pass gives three to the inner ones."""
    return 12 * 4**form.layout.n_b / (3**form.inner + 6) - 8
