"""One step of the paper's EM algorithm (supplement, section 1)."""

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.estimation.metric import Breslow, Metric, cox_information
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.loadings import cholesky
from jmh_polars.likelihood.products import eigh


def em_step(likelihood: Likelihood, point: Point) -> Floats:
    """The change of position: a Newton step on the expected complete-data log likelihood, which for beta is weighted
    least squares; Breslow's formula for the jumps; and the mean of E[theta theta'] for Sigma. Skews, sites,
    frailties and the residuals' parameters have no such step, and take one of Fisher scoring with all else held still.
    So do hazards whose baselines have coefficients.
    """
    layout, coordinates, breslow = likelihood.layout, likelihood.coordinates, Breslow(likelihood, point)
    units = likelihood.tuning.units[:, : layout.before_sigma]
    values, vectors = eigh(units.T @ _complete_information(likelihood, point, breslow) @ units)
    root = units @ vectors / np.sqrt(np.abs(values) + 1e-6)
    change = root @ (breslow.profile(point.gradient) @ root)
    shapes = np.concatenate([layout.skew, layout.site, layout.residual])
    metric = Metric.at(likelihood, point) if len(shapes) or len(layout.baseline) or len(layout.frailty) else None
    if metric and len(layout.baseline):
        hazards = np.append(layout.hazard, layout.baseline)
        change[hazards] = metric.step_within(hazards)
    if metric and len(layout.frailty):
        change[layout.frailty] = metric.step_within(layout.frailty)
    jumps = breslow.update(point) + breslow.follow(change)

    vector, stretch = point.position[: layout.size], _stretch(likelihood, point)
    change[layout.sigma] = (coordinates.factor(vector) @ stretch)[layout.triangle] - vector[layout.sigma]
    if coordinates.standardised:
        change[layout.alpha] = (vector + change)[layout.alpha] @ stretch - vector[layout.alpha]
    if metric and len(shapes):
        change[shapes] = metric.step_within(shapes)
    return np.concatenate([change, jumps])


def _complete_information(likelihood: Likelihood, point: Point, breslow: Breslow) -> Floats:
    assert point.visit_information is not None
    information = point.visit_information.copy()
    if breslow.moving.size:
        for moving, block in zip(breslow.moving, cox_information(likelihood, point, breslow), strict=True):
            information[np.ix_(moving, moving)] += block
    return information


def _stretch(likelihood: Likelihood, point: Point) -> Floats:
    """The Cholesky factor of the standardised effects' mean square.

    Its excess over I is F' times the score for F with alpha held fixed. Read from there, and not from the moments, it
    vanishes where the score does whatever the quadrature's error.
    """
    layout, coordinates = likelihood.layout, likelihood.coordinates
    excess = coordinates.factor(point.position).T @ coordinates.factor(point.gradient)
    if coordinates.standardised:
        excess += point.position[layout.alpha].T @ point.gradient[layout.alpha]
    excess = np.tril(excess) + np.tril(excess, -1).T
    values, vectors = eigh(np.eye(layout.n_effects) + excess / likelihood.counts.subjects)
    return cholesky((vectors * np.maximum(values, 1e-8)) @ vectors.T)
