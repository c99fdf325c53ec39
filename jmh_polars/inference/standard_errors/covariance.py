"""From a maximum to a solution with the kind of standard errors that was asked for."""

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.estimation import diagnosis
from jmh_polars.estimation.ascent import Ascent
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.maximise import Errors, Maximum
from jmh_polars.estimation.solution import Solution
from jmh_polars.inference.standard_errors import information
from jmh_polars.inference.standard_errors.baseline_error import baseline_error, on_scale
from jmh_polars.inference.standard_errors.sandwich import Sandwich, clustered_recurrences
from jmh_polars.likelihood.products import eigh
from jmh_polars.likelihood.sites import site_cautions


def with_errors(maximum: Maximum, se: str) -> tuple[Solution, list[str]]:
    """Also returns what the user should be warned of."""
    maximum.progress.stage = "standard errors"
    coordinates, vector = maximum.ascent.likelihood.coordinates, maximum.ascent.point.predictors.vector
    doubts = coordinates.layout.residuals.cautions(coordinates.parameters(vector).residual)
    doubts += site_cautions(coordinates.layout.n_sites, maximum.ascent.likelihood.counts.subjects)
    doubts += filter(None, [maximum.unidentified])
    errors = _errors(maximum.ascent, se, None if maximum.failure or maximum.unidentified else maximum.names, doubts)
    solution = maximum.solution(se, errors, doubts)
    return solution, [f"The fit did not converge. {solution.message}"] if maximum.failure else doubts


def _errors(ascent: Ascent, se: str, names: Names | None, cautions: list[str]) -> Errors:
    """The covariance on the user's scale and the baselines' error.

    Adds to `cautions` what is doubtful about them and, given `names`, about the estimates.
    """
    likelihood, metric, vector = ascent.likelihood, ascent.metric, ascent.point.predictors.vector
    if not np.isfinite(metric.products).all():
        return (None if se == "none" else np.full((likelihood.size,) * 2, np.nan)), None
    if names and (small := diagnosis.small_risk_sets(likelihood)):
        cautions.append(small)

    def heed_faint_variance(root: Floats) -> None:
        if names and (faint := diagnosis.faint_variance(likelihood, vector, root, names)):
            cautions.append(faint)

    if se == "none":
        heed_faint_variance(metric.root(ascent.point))
        return None, None
    found = information.empirical(likelihood, ascent.point) if se == "empirical" else information.profile(metric)
    if not np.isfinite(found.root).all():
        heed_faint_variance(metric.root(ascent.point))
        cautions.append(
            "There are no standard errors, because the information is not positive definite at these estimates. "
            "Simplify the model, or use fit.bootstrap()."
        )
        return found.root, None
    if not found.settled:
        cautions.append("The standard errors did not settle and may be too small. Compare them with fit.bootstrap().")
    covariance = found.root @ found.root.T / likelihood.mean_weight
    error = baseline_error(likelihood, found) if len(likelihood.events) else None
    if se == "robust":
        sandwich = Sandwich(likelihood, ascent.point, found)
        covariance, error = sandwich.covariance(), error and sandwich.baseline_error(error)
        if (units := sandwich.units) < max(30, likelihood.size + 1):
            cautions.append(f"Robust errors from only {units} independent clusters or subjects may be far too small.")
    elif names and (clustered := clustered_recurrences(ascent, found, covariance, names)):
        cautions.append(clustered)
    values, vectors = eigh(covariance)
    heed_faint_variance(vectors * np.sqrt(np.abs(values)) if se == "robust" else found.root)
    jacobian = likelihood.coordinates.jacobian(vector)
    angles = likelihood.layout.residual
    held = angles[
        likelihood.layout.residuals.without_errors(vector[angles], np.linalg.norm(found.root[angles], axis=1))
    ]
    jacobian[held] = np.eye(likelihood.size)[held]
    covariance = jacobian @ covariance @ jacobian.T
    covariance[held] = covariance[:, held] = np.nan
    covariance[likelihood.layout.held] = covariance[:, likelihood.layout.held] = 0
    return (covariance + covariance.T) / 2, error and on_scale(error, jacobian @ found.root)
