"""The one estimation loop: start, climb, check the quadrature, and measure the uncertainty."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.association.channels import Features
from jmh_polars.estimation import diagnosis
from jmh_polars.estimation.ascent import Ascent, cold_em_steps
from jmh_polars.estimation.control import Control, iteration_limit
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.pilot import pilot_start
from jmh_polars.estimation.plan import Plan
from jmh_polars.estimation.progress import Progress
from jmh_polars.estimation.solution import BaselineError, Solution
from jmh_polars.estimation.start import Start, first_point
from jmh_polars.inference.standard_errors import information
from jmh_polars.inference.standard_errors.baseline_error import baseline_error, on_scale
from jmh_polars.inference.standard_errors.sandwich import Sandwich
from jmh_polars.likelihood.likelihood import Point
from jmh_polars.likelihood.shard import Backend
from jmh_polars.threads import Threads

_REFINEMENTS = 6
_AT_THE_EDGE = 0.3  # standard errors: at a singular Sigma the score is too noisy to come much nearer
_MARGIN = 2  # the finer rule's shift is itself an estimate, so it must be this many times within the tolerance


@dataclass(frozen=True)
class _Climb:
    """How the iteration ended."""

    ending: str  # "maximum", "limit", "stalled", "runaway" or "quadrature"
    log_likelihood: float
    quadrature_error: float
    reason: str = ""  # of a runaway


def estimate(
    backend: Backend,
    features: Features | None,
    names: Names,
    *,
    se: str,
    control: Control,
    start: Start | None = None,
    on_step: Callable[[Start], None] | None = None,
) -> tuple[Solution, list[str]]:
    """Fit the model to the backend's subjects. Also returns what the user should be warned of.

    `on_step` is given each new estimate, in a form that a later call can start from.
    """
    with np.errstate(all="ignore"), Progress(control.progress) as progress, closing(Threads(control.threads)) as pool:
        plan = Plan.of(backend, features, control.exact, pool)
        if afresh := start is None and control.method != "em":
            start = pilot_start(plan, names, progress)
        likelihood, moments = plan.likelihood(start.pieces if start else 0)
        likelihood.on_pass, final = progress.passed, likelihood.accuracy
        if afresh and likelihood.layout.n_omega + likelihood.form.inner > 2:  # then the nodes are most of a pass
            likelihood.accuracy = final.rough()
        ascent = Ascent(likelihood, first_point(likelihood, moments, start), control, final)
        climb = _climb(ascent, names, progress, on_step)
        message, boundary = _verdict(ascent, climb, names)
        if message and not boundary and (vanishing := diagnosis.vanishing_variance(likelihood, ascent.point, names)):
            message = f"{vanishing} {message}"
        progress.stage = "standard errors"
        doubts: list[str] = []
        covariance, baseline_error = _errors(ascent, se, names if message is None else None, doubts)
    vector, size = ascent.point.setting.vector, likelihood.size
    solution = Solution(
        layout=likelihood.layout,
        parameters=likelihood.form.parameters(vector),
        jumps=likelihood.grid.jumps,
        log_jump=ascent.point.position[size:],
        centre=likelihood.centre,
        se=se,
        covariance=covariance,
        baseline_error=baseline_error,
        log_likelihood=climb.log_likelihood * likelihood.mean_weight,
        converged=message is None,
        boundary=boundary,
        message=" ".join([message or f"Converged in {progress.iteration} iterations.", *doubts]),
        quadrature_error=climb.quadrature_error,
        time_pieces=likelihood.grid.pieces,
        history=progress.history(),
    )
    return solution, doubts if message is None else [f"The fit did not converge. {solution.message}"]


def _climb(ascent: Ascent, names: Names, progress: Progress, on_step: Callable[[Start], None] | None) -> _Climb:
    """Climb to the maximum, and again with a finer rule for as long as that would move it."""
    likelihood, control, first = ascent.likelihood, ascent.control, ascent.point
    progress.record("start", first.value * likelihood.mean_weight)
    em_first, shift = cold_em_steps(likelihood) if first.visit_information is not None else 0, np.nan
    for refinements in range(_REFINEMENTS + 1):
        for step in ascent.steps(em_first):
            progress.measured(step.distance)
            progress.record(step.kind, step.point.value * likelihood.mean_weight)
            if on_step is not None:
                on_step(Start.at(likelihood, step.point))
            if reason := diagnosis.runaway(likelihood, step.point, first, names):
                return _Climb("runaway", step.point.value, shift, reason)
            if progress.iteration >= iteration_limit(control):
                return _Climb("limit", step.point.value, shift)
        progress.measured(ascent.distance)
        progress.stage, em_first = "checking the quadrature", 0
        coarse = likelihood.grid, likelihood.accuracy
        finer, shift = _finer(ascent)
        reached = ascent.distance < control.tolerance
        if shift * _MARGIN <= control.quadrature_tolerance and (reached or refinements):
            break
        if refinements == _REFINEMENTS or not finer.finite:
            break
        if refinements and not reached and diagnosis.singular(ascent.metric, names):
            break
        ascent.point = finer
    likelihood.grid, likelihood.accuracy = coarse
    ending = "stalled" if not reached else "maximum" if shift <= control.quadrature_tolerance else "quadrature"
    return _Climb(ending, finer.value if finer.finite else ascent.point.value, shift)


def _finer(ascent: Ascent) -> tuple[Point, float]:
    """Switch to a finer rule. Returns the current position under it, and the most that it moves an estimate."""
    likelihood, point, metric = ascent.likelihood, ascent.point, ascent.metric
    likelihood.refine_grid()
    likelihood.accuracy = likelihood.accuracy.finer()
    finer = likelihood.evaluate(point.position, point)
    change = ascent.newton(finer.gradient - point.gradient, metric)[0][: likelihood.size]
    jacobian = likelihood.form.jacobian(point.setting.vector)
    errors = np.linalg.norm(jacobian @ metric.root(point), axis=1)
    return finer, float(np.max(np.abs(jacobian @ change) / np.maximum(errors, 1e-300)))


def _verdict(ascent: Ascent, climb: _Climb, names: Names) -> tuple[str | None, bool]:
    """Why the fit did not converge, if it did not, and whether it ended at a maximum on the boundary."""
    likelihood = ascent.likelihood
    if climb.ending == "runaway":
        return climb.reason, False
    singular = diagnosis.singular(ascent.metric, names)  # which also leaves an association without information
    if separated := diagnosis.separation(ascent.metric, names, covariates_only=singular is not None):
        return separated, False
    if climb.ending == "maximum":
        return singular, singular is not None
    ascent.distance = ascent.newton(ascent.point.gradient, ascent.metric)[1]
    if climb.ending == "stalled" and singular and ascent.distance + climb.quadrature_error < _AT_THE_EDGE:
        return singular, True
    away = f"{ascent.distance:.2g} standard errors from a maximum"
    reasons = {
        "limit": f"It reached its limit of {iteration_limit(ascent.control):,} iterations, about {away}. "
        "Raise Control(max_iterations=), or pass this fit as start=.",
        "stalled": f"No step raised the likelihood, about {away}. Try fewer random effects or terms.",
        "quadrature": f"The finest quadrature still moves an estimate by {climb.quadrature_error:.2g} standard errors. "
        "The associations or the variances may be extreme; try fewer random effects.",
    }
    root = ascent.metric.root(ascent.point)
    faint = diagnosis.faint_variance(likelihood, ascent.point.setting.vector, root, names)
    causes = singular or diagnosis.unbounded(likelihood, sure=False) or faint
    return " ".join(filter(None, [reasons[climb.ending], causes])), False


def _errors(
    ascent: Ascent, se: str, names: Names | None, cautions: list[str]
) -> tuple[Floats | None, BaselineError | None]:
    """The covariance on the user's scale and the baselines' error.

    Adds to `cautions` what is doubtful about them and, given `names`, about the estimates.
    """
    likelihood, metric, vector = ascent.likelihood, ascent.metric, ascent.point.setting.vector
    if not np.isfinite(metric.products).all():
        return (None if se == "none" else np.full((likelihood.size,) * 2, np.nan)), None
    if names and (faint := diagnosis.faint_variance(likelihood, vector, metric.root(ascent.point), names)):
        cautions.append(faint)
    if names and (small := diagnosis.small_risk_sets(likelihood)):
        cautions.append(small)
    if se == "none":
        return None, None
    found = information.empirical(metric) if se == "empirical" else information.profile(metric)
    if not np.isfinite(found.root).all():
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
    jacobian = likelihood.form.jacobian(vector)
    covariance = jacobian @ covariance @ jacobian.T
    return (covariance + covariance.T) / 2, error and on_scale(error, jacobian @ found.root)
