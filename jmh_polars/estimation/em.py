"""One step of the paper's EM algorithm (supplement, section 1)."""

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.estimation.likelihood import Likelihood, Point
from jmh_polars.estimation.metric import Breslow, cox_information


def em_step(likelihood: Likelihood, point: Point) -> Floats:
    """The change of position: a Newton step on the expected complete-data log likelihood, which for beta is weighted
    least squares; Breslow's formula for the jumps; and the mean of E[theta theta'] for Sigma.
    """
    layout, form, breslow = likelihood.layout, likelihood.form, Breslow(likelihood, point)
    count = layout.size - len(layout.sigma)
    units = likelihood.units[:, :count]
    values, vectors = np.linalg.eigh(units.T @ _complete_information(likelihood, point, breslow) @ units)
    root = units @ vectors / np.sqrt(np.abs(values) + 1e-6)
    change = root @ (breslow.profile(point.gradient) @ root)
    jumps = breslow.update(point) + breslow.follow(change)

    vector, stretch = point.position[: layout.size], _stretch(likelihood, point)
    change[layout.sigma] = (form.factor(vector) @ stretch)[layout.triangle] - vector[layout.sigma]
    if form.standardised:
        change[layout.alpha] = (vector + change)[layout.alpha] @ stretch - vector[layout.alpha]
    return np.concatenate([change, jumps])


def _complete_information(likelihood: Likelihood, point: Point, breslow: Breslow) -> Floats:
    assert point.visit_information is not None
    information = point.visit_information.copy()
    if likelihood.form.moving.size:
        for moving, block in zip(likelihood.form.moving, cox_information(likelihood, point, breslow), strict=True):
            information[np.ix_(moving, moving)] += block
    return information


def _stretch(likelihood: Likelihood, point: Point) -> Floats:
    """The Cholesky factor of the standardised effects' mean square. Each ghost takes back its excess over I."""
    identity, rotation = np.eye(likelihood.layout.n_effects), point.setting.rotation
    excess = (point.moments[1:, 1:] - point.moments[0, 0] * identity) / likelihood.census.subjects
    values, vectors = np.linalg.eigh(identity + rotation @ excess @ rotation.T)
    return np.linalg.cholesky((vectors * np.maximum(values, 1e-8)) @ vectors.T)
