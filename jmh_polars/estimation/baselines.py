"""First estimates of smooth baselines, and their natural units."""

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.estimation.least_squares import whitener
from jmh_polars.likelihood.baselines import Curve, Mesh, constant
from jmh_polars.likelihood.parameters import Layout

_STEPS, _CLOSE = 20, 0.01


def flat_baselines(layout: Layout, level: float) -> Floats:
    return np.concatenate([np.zeros(0), *(constant(shape, level) for shape in layout.hazards.shapes)])


def first_baselines(layout: Layout, mesh: Mesh, at_risk: Floats) -> Floats:
    """Poisson regression of each baseline's events, given the weight at risk in each step, by Fisher scoring."""
    theta = flat_baselines(layout, 0.0)
    for curve in mesh.curves:
        exposure, events = at_risk[curve.steps], max(mesh.events[curve.steps].sum(), 1e-3)
        theta[curve.place] = constant(curve.shape, np.log(events / np.sum(exposure * (curve.end - curve.start))))
        for _ in range(_STEPS):
            (logs, slopes), (at, _, of_events) = curve.log_mass(theta[curve.place]), mesh.of_events(curve, theta)
            expected = slopes * (exposure * np.exp(logs))
            score = np.einsum("pj,j->p", of_events, mesh.events[at]) - expected.sum(axis=1)
            information = np.einsum("pj,qj->pq", expected, slopes)
            step = np.linalg.lstsq(information, score)[0]
            length = np.sqrt(abs(step @ score) / events)
            theta[curve.place] += step * min(1, 0.4 / max(length, 1e-300), _room(curve, theta[curve.place], step))
            if length < _CLOSE:
                break
    return theta


def _room(curve: Curve, theta: Floats, step: Floats) -> float:
    """The share of a step that halves Weibull's rho."""
    return np.inf if curve.shape.knots or step[1] >= 0 else -0.5 * theta[1] / step[1]


def with_baselines(units: Floats, layout: Layout, mesh: Mesh, theta: Floats, at_risk: Floats, centre: Floats) -> Floats:
    """A coefficient's unit moves the log baseline by 1. A hazard term's leaves the hazard at `centre` as it is."""
    units = units.copy()
    for curve in mesh.curves:
        own, terms = layout.baseline[curve.place], layout.hazard[curve.shape.cause]
        logs, slopes = curve.log_mass(theta[curve.place])
        expected = at_risk[curve.steps] * np.exp(logs)
        units[np.ix_(own, own)] = whitener(np.einsum("pj,qj->pq", slopes * (expected / expected.sum()), slopes))
        level, free = constant(curve.shape, 1.0) - constant(curve.shape, 0.0), layout.estimated[terms]
        units[np.ix_(own, terms)] = -np.outer(level, (centre * free) @ units[np.ix_(terms, terms)])
    return units
