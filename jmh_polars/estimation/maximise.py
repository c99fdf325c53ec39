"""The one estimation loop: start, climb, check the quadrature, and say how it ended."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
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
from jmh_polars.likelihood.likelihood import Point
from jmh_polars.likelihood.shard import Backend
from jmh_polars.threads import Threads

Errors = tuple[Floats | None, BaselineError | None]  # the covariance on the user's scale, and the baselines' error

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


@dataclass(frozen=True)
class Maximum:
    """Where the iteration ended, with the subjects still at hand for the standard errors."""

    ascent: Ascent
    names: Names
    progress: Progress
    log_likelihood: float
    quadrature_error: float
    failure: str | None  # why it did not converge
    boundary: bool

    def solution(self, se: str = "none", errors: Errors = (None, None), doubts: Sequence[str] = ()) -> Solution:
        likelihood, point = self.ascent.likelihood, self.ascent.point
        return Solution(
            layout=likelihood.layout,
            parameters=likelihood.form.parameters(point.setting.vector),
            jumps=likelihood.jumps,
            log_jump=point.position[likelihood.size :],
            centre=likelihood.tuning.centre,
            se=se,
            covariance=errors[0],
            baseline_error=errors[1],
            log_likelihood=self.log_likelihood,
            converged=self.failure is None,
            boundary=self.boundary,
            message=" ".join([self.failure or f"Converged in {self.progress.iteration} iterations.", *doubts]),
            quadrature_error=self.quadrature_error,
            time_pieces=likelihood.tuning.grid.pieces,
            history=self.progress.history(),
        )


@contextmanager
def maximise(
    backend: Backend,
    features: Features | None,
    names: Names,
    *,
    control: Control,
    start: Start | None = None,
    on_step: Callable[[Start], None] | None = None,
) -> Iterator[Maximum]:
    """Fit the model to the backend's subjects. The threads and the progress line last until the block ends.

    `on_step` is given each new estimate, in a form that a later call can start from.
    """
    with np.errstate(all="ignore"), Progress(control.progress) as progress, closing(Threads(control.threads)) as pool:
        plan = Plan.of(backend, features, control.exact, pool)
        if afresh := start is None and control.method != "em":
            start = pilot_start(plan, names, progress)
        likelihood, moments = plan.likelihood(start.pieces if start else 0, progress.passed)
        final = likelihood.tuning.accuracy
        if afresh:
            likelihood.retune(accuracy=final.rough())
        ascent = Ascent(likelihood, first_point(likelihood, moments, start), control, final)
        climb = _climb(ascent, names, progress, on_step)
        failure, boundary = _verdict(ascent, climb, names)
        if failure and not boundary and (vanishing := diagnosis.vanishing_variance(likelihood, ascent.point, names)):
            failure = f"{vanishing} {failure}"
        value = climb.log_likelihood * likelihood.mean_weight
        yield Maximum(ascent, names, progress, value, climb.quadrature_error, failure, boundary)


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
        coarse = likelihood.tuning
        finer, shift = _finer(ascent)
        reached = ascent.distance < control.tolerance
        if shift * _MARGIN <= control.quadrature_tolerance and (reached or refinements):
            break
        if refinements == _REFINEMENTS or not finer.finite:
            break
        if refinements and not reached and diagnosis.singular(ascent.metric, names):
            break
        ascent.point = finer
    likelihood.retune(grid=coarse.grid, accuracy=coarse.accuracy)
    ending = "stalled" if not reached else "maximum" if shift <= control.quadrature_tolerance else "quadrature"
    return _Climb(ending, finer.value if finer.finite else ascent.point.value, shift)


def _finer(ascent: Ascent) -> tuple[Point, float]:
    """Switch to a finer rule. Returns the current position under it, and the most that it moves an estimate."""
    likelihood, point, metric = ascent.likelihood, ascent.point, ascent.metric
    likelihood.refine_grid()
    likelihood.retune(accuracy=likelihood.tuning.accuracy.finer())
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
