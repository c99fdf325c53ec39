"""The one estimation loop: start, climb, check the quadrature, and say how it ended."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, fields

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.association.channels import Features
from jmh_polars.estimation import diagnosis
from jmh_polars.estimation.ascent import Ascent, cold_em_steps
from jmh_polars.estimation.control import Control, iteration_limit
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.identification import unidentified_variances
from jmh_polars.estimation.pilot import pilot_start
from jmh_polars.estimation.plan import Plan
from jmh_polars.estimation.progress import Progress
from jmh_polars.estimation.solution import BaselineError, Solution
from jmh_polars.estimation.start import LeastSquares, Start, first_point
from jmh_polars.likelihood.likelihood import Likelihood, Point, Tuning
from jmh_polars.likelihood.quadrature import Accuracy
from jmh_polars.likelihood.shard import Backend
from jmh_polars.threads import Threads

Errors = tuple[Floats | None, BaselineError | None]  # the covariance on the user's scale, and the baselines' error

_REFINEMENTS = 6
_AT_THE_EDGE = 0.3  # standard errors: at a singular Sigma the score is too noisy to come much nearer
_TELLING = 3.0  # standard errors from a maximum
_FALLEN = 1.0  # in the log likelihood
_MARGIN = 2  # the finer rule's shift is itself an estimate, so it must be this many times within the tolerance


@dataclass(frozen=True)
class _Climb:
    """How the iteration ended."""

    ascent: Ascent
    tuning: Tuning
    state: Start | None  # None if it took no step
    ending: str  # "maximum", "limit", "stalled", "runaway" or "quadrature"
    at_the_edge: bool  # it stalled, but all but at a maximum with a singular Sigma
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
    unidentified: str | None  # which variances the visits cannot tell apart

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
        unidentified = unidentified_variances(likelihood, moments, names)
        climbs: list[_Climb] = []
        for attempt in _starts(start, climbs, unidentified is None):
            climbs.append(
                _climb(_ascent(likelihood, moments, attempt, control, afresh), attempt, names, progress, on_step)
            )
        climb = max(climbs, key=_merit)
        likelihood.retune(**{field.name: getattr(climb.tuning, field.name) for field in fields(Tuning)})
        failure, boundary = _verdict(climb, names)
        if (
            failure
            and not boundary
            and (vanishing := diagnosis.vanishing_variance(likelihood, climb.ascent.point, names))
        ):
            failure = f"{vanishing} {failure}"
        value = climb.log_likelihood * likelihood.mean_weight
        yield Maximum(climb.ascent, names, progress, value, climb.quadrature_error, failure, boundary, unidentified)


def _starts(start: Start | None, climbs: list[_Climb], hopeful: bool) -> Iterator[Start | None]:
    """Where to climb from, for as long as `climbs` end badly.

    A path can stray before the estimates are near, and the units of its steps date from its start. So the second climb
    goes on from where the first ended, in new units. The third keeps that biomarker and starts the hazards afresh.
    """
    yield start
    for keep_hazards in (True, False):
        last = max(climbs, key=_merit)
        if not hopeful or climbs[-1].ending not in ("runaway", "stalled") or last.at_the_edge or not last.state:
            return
        yield last.state if keep_hazards else Start(last.state.parameters)


def _merit(climb: _Climb) -> float:
    """A maximum is worth a little more than its value, since the value of a path that gave up is less sure."""
    return np.nan_to_num(climb.log_likelihood, nan=-np.inf) + (climb.ending == "maximum")


def _ascent(
    likelihood: Likelihood, moments: LeastSquares, start: Start | None, control: Control, rough: bool
) -> Ascent:
    final = Accuracy.for_cohort(likelihood.counts.subjects)
    likelihood.retune(accuracy=final.rough() if rough else final, centre=np.zeros_like(likelihood.tuning.centre))
    return Ascent(likelihood, first_point(likelihood, moments, start), control, final)


def _climb(
    ascent: Ascent, start: Start | None, names: Names, progress: Progress, on_step: Callable[[Start], None] | None
) -> _Climb:
    """Climb to the maximum, and again with a finer rule for as long as that would move it."""
    likelihood, control = ascent.likelihood, ascent.control
    first = best = ascent.point
    progress.record("start", first.value * likelihood.mean_weight)
    em_first, shift = cold_em_steps(likelihood, start) if first.visit_information is not None else 0, np.nan

    def ended(ending: str, value: float, reason: str = "") -> _Climb:
        """One that gives up goes back to the best point that it reached."""
        if ending != "maximum" and not ascent.point.value > best.value - _FALLEN:
            ascent.point, value = best, best.value
            likelihood.retune(grid=best.request.state.grid, accuracy=best.request.accuracy)
        ascent.distance = (
            ascent.newton(ascent.point.gradient, ascent.metric)[1] if ending != "maximum" else ascent.distance
        )
        edge = (
            ending == "stalled"
            and ascent.distance + shift < _AT_THE_EDGE
            and bool(diagnosis.singular(ascent.metric, names))
        )
        state = Start.at(likelihood, ascent.point) if ascent.point is not first else None
        return _Climb(ascent, likelihood.tuning, state, ending, edge, value, shift, reason)

    for refinements in range(_REFINEMENTS + 1):
        for step in ascent.steps(em_first):
            progress.measured(step.distance)
            progress.record(step.kind, step.point.value * likelihood.mean_weight)
            best = step.point if step.point.value > best.value else best
            if on_step is not None:
                on_step(Start.at(likelihood, step.point))
            if reason := diagnosis.runaway(likelihood, step.point, first, names):
                return ended("runaway", step.point.value, reason)
            if progress.iteration >= iteration_limit(control):
                return ended("limit", step.point.value)
        progress.measured(ascent.distance)
        progress.stage, em_first = "checking the quadrature", 0
        coarse = likelihood.tuning
        finer, shift = _finer(ascent)
        reached = ascent.distance < control.tolerance
        trusted = finer.finite and abs(finer.value - ascent.point.value) < _FALLEN + 0.1 * likelihood.counts.subjects
        if shift * _MARGIN <= control.quadrature_tolerance and (reached or refinements):
            break
        if refinements == _REFINEMENTS or not trusted:
            break
        if refinements and not reached and diagnosis.singular(ascent.metric, names):
            break
        ascent.point = finer
    likelihood.retune(grid=coarse.grid, accuracy=coarse.accuracy)
    ending = "stalled" if not reached else "maximum" if shift <= control.quadrature_tolerance else "quadrature"
    return ended(ending, finer.value if trusted else ascent.point.value)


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


def _verdict(climb: _Climb, names: Names) -> tuple[str | None, bool]:
    """Why the fit did not converge, if it did not, and whether it ended at a maximum on the boundary."""
    ascent, likelihood = climb.ascent, climb.ascent.likelihood
    if climb.ending == "runaway":
        return climb.reason, False
    near = climb.ending == "maximum" or ascent.distance < _TELLING  # far from a maximum, the information means nothing
    singular = diagnosis.singular(ascent.metric, names) if near else None  # which leaves an association flat, too
    if near and (flat := diagnosis.flat_hazard(ascent.metric, names, covariates_only=singular is not None)):
        return flat, False
    if climb.ending == "maximum" or climb.at_the_edge:
        return singular, singular is not None
    away = f"about {ascent.distance:.2g} standard errors" if ascent.distance < 1e4 else "far"
    moved = f"{climb.quadrature_error:.2g}" if climb.quadrature_error < 1e4 else "very many"
    reasons = {
        "limit": f"It reached its limit of {iteration_limit(ascent.control):,} iterations, {away} from a maximum. "
        "Raise Control(max_iterations=), or pass this fit as start=.",
        "stalled": f"No step raised the likelihood, {away} from a maximum. Try fewer random effects or terms.",
        "quadrature": f"The finest quadrature still moves an estimate by {moved} standard errors. "
        "The associations or the variances may be extreme; try fewer random effects.",
    }
    causes = singular or diagnosis.unbounded(likelihood, sure=False)
    if near and not causes:
        causes = diagnosis.faint_variance(
            likelihood, ascent.point.setting.vector, ascent.metric.root(ascent.point), names
        )
    return " ".join(filter(None, [reasons[climb.ending], causes])), False
