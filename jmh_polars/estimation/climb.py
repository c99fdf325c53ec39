"""One climb: steps to a maximum, the check of the quadrature there, and the verdict on how it ended."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.estimation import diagnosis
from jmh_polars.estimation.ascent import Ascent, Step, cold_em_steps
from jmh_polars.estimation.control import iteration_limit
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.progress import Progress
from jmh_polars.estimation.start import Start
from jmh_polars.likelihood.likelihood import Point, Tuning

_REFINEMENTS = 6
_AT_THE_EDGE = 0.3  # standard errors: at a singular Sigma the score is too noisy to come much nearer
_TELLING = 3.0  # standard errors from a maximum
_FALLEN = 1.0  # in the log likelihood
_MARGIN = 2  # the finer rule's shift is itself an estimate, so it must be this many times within the tolerance
_SAMPLING = 3  # a shift that a sample shows is raised by this many of its sampling errors
_VALUE_ERROR = 0.1  # the most sampling error that the log likelihood may have
_VALUE_MARGIN = 4  # a shift can be small by chance, so the log likelihood over sqrt(subjects) must hold still too


@dataclass(frozen=True)
class Climb:
    ascent: Ascent
    tuning: Tuning
    state: Start | None  # None if it took no step
    ending: str  # "maximum", "edge" (all but at one with a singular Sigma), "limit", "stalled", "runaway", "quadrature"
    log_likelihood: float
    quadrature_error: float
    reason: str = ""  # of a runaway


class _Path:
    """What is remembered of the points passed: the highest, and the one nearest to a maximum."""

    def __init__(self, ascent: Ascent, names: Names) -> None:
        self._ascent, self._names = ascent, names
        self.first = self._last = self._highest = self._nearest = ascent.point
        self._least = np.inf

    def add(self, step: Step) -> None:
        if step.distance < self._least:
            self._nearest, self._least = self._last, step.distance
        self._last, self._highest = step.point, step.point if step.point.value > self._highest.value else self._highest

    def back_to_the_edge(self, distance: float) -> bool:
        """Where the variance's own effects become collinear, the outer directions spin and the score turns to noise.

        If the path was all but at such a maximum and has left it again, go back.
        """
        ascent, here = self._ascent, self._ascent.point
        if ascent.likelihood.layout.n_omega < 2 or not 2 * self._least < min(2 * _AT_THE_EDGE, distance):
            return False
        if self._nearest.request.accuracy == here.request.accuracy:
            ascent.point = self._nearest
            if diagnosis.singular(ascent.metric, self._names, _AT_THE_EDGE):
                return True
        ascent.point, self._least = here, np.inf
        return False

    def ended(self, ending: str, value: float, shift: float, reason: str = "") -> Climb:
        """A climb that gives up goes back to its highest point."""
        ascent, likelihood = self._ascent, self._ascent.likelihood
        if ending not in ("maximum", "edge"):
            if not ascent.point.value > self._highest.value - _FALLEN:
                ascent.point, value = self._highest, self._highest.value
                likelihood.retune(grid=ascent.point.request.state.grid, accuracy=ascent.point.request.accuracy)
            ascent.distance = ascent.newton(ascent.point.gradient, ascent.metric)[1]
            close = ending == "stalled" and ascent.distance + shift < _AT_THE_EDGE
            ending = "edge" if close and diagnosis.singular(ascent.metric, self._names) else ending
        state = None if ascent.point is self.first else Start.at(likelihood, ascent.point)
        return Climb(ascent, likelihood.tuning, state, ending, value, shift, reason)


def climb_from(
    ascent: Ascent, start: Start | None, names: Names, progress: Progress, on_step: Callable[[Start], None] | None
) -> Climb:
    """Climb to the maximum, and again with a finer rule for as long as that would move it."""
    likelihood, control, path = ascent.likelihood, ascent.control, _Path(ascent, names)
    progress.record("start", path.first.value * likelihood.mean_weight)
    em_first, shift = cold_em_steps(likelihood, start) if path.first.visit_information is not None else 0, np.nan
    for refinements in range(_REFINEMENTS + 1):
        at_the_edge = False
        for step in ascent.steps(em_first):
            progress.measured(step.distance)
            progress.record(step.kind, step.point.value * likelihood.mean_weight)
            path.add(step)
            if on_step is not None:
                on_step(Start.at(likelihood, step.point))
            if reason := diagnosis.runaway(likelihood, step.point, path.first, names):
                return path.ended("runaway", step.point.value, shift, reason)
            if progress.iteration >= iteration_limit(control):
                return path.ended("limit", step.point.value, shift)
            if at_the_edge := path.back_to_the_edge(step.distance):
                break
        progress.measured(ascent.distance)
        progress.stage, em_first = "checking the quadrature", 0
        reached, coarse = ascent.distance < control.tolerance, likelihood.tuning
        at_the_edge = at_the_edge or (not reached and path.back_to_the_edge(np.inf))
        stride = likelihood.stride
        likelihood.refine_grid()
        likelihood.retune(accuracy=likelihood.tuning.accuracy.finer())
        finer, shift, doubt = _by_sample(ascent, stride) if reached and stride > 1 else (ascent.point, np.nan, np.inf)
        if not doubt <= control.quadrature_tolerance:
            finer, shift, doubt = _finer(ascent)
        trusted = finer.finite and abs(finer.value - ascent.point.value) < _FALLEN + 0.1 * likelihood.counts.subjects
        if doubt <= control.quadrature_tolerance and (reached or refinements):
            break
        if refinements == _REFINEMENTS or not trusted:
            break
        if at_the_edge := at_the_edge or _is_collinear(ascent, names):
            break
        if refinements and not reached and diagnosis.singular(ascent.metric, names):
            break
        ascent.point = finer
        likelihood.retune(holds_sites=False)
    likelihood.retune(grid=coarse.grid, accuracy=coarse.accuracy)
    ending = "stalled" if not reached else "maximum" if shift <= control.quadrature_tolerance else "quadrature"
    return path.ended(
        "edge" if at_the_edge and ending != "maximum" else ending, finer.value if trusted else ascent.point.value, shift
    )


def _is_collinear(ascent: Ascent, names: Names) -> bool:
    """Whether it stands at such an edge as `back_to_the_edge` tells of. No finer rule would help there."""
    near = ascent.likelihood.layout.n_omega > 1 and ascent.distance < _AT_THE_EDGE
    return near and bool(diagnosis.singular(ascent.metric, names, _AT_THE_EDGE))


def _finer(ascent: Ascent) -> tuple[Point, float, float]:
    """The current position under the finer rule, the most that this moves an estimate, and `_doubt`."""
    point = ascent.point
    finer = ascent.likelihood.evaluate(point.position, point)
    shift = float(np.max(np.abs(_moves(ascent, finer.gradient - point.gradient))))
    return finer, shift, _doubt(ascent, shift, finer.value - point.value)


def _by_sample(ascent: Ascent, stride: int) -> tuple[Point, float, float]:
    """The same from two samples. Half their difference is the size of their mean's sampling error."""
    changes = ascent.likelihood.sampled_changes(ascent.point, stride)
    one, other = (_moves(ascent, change[1:]) for change in changes)
    errors, value = np.abs(one - other) / 2, changes[:, 0].mean()
    shift = float(np.max(np.abs(one + other) / 2 + _SAMPLING * np.maximum(errors, np.mean(errors**2) ** 0.5)))
    doubt = _doubt(ascent, shift, value) if np.ptp(changes[:, 0]) < 2 * _VALUE_ERROR else np.inf
    return replace(ascent.point, value=ascent.point.value + value), shift, doubt


def _moves(ascent: Ascent, gradient: Floats) -> Floats:
    """Of each estimate, in standard errors, for a change of the gradient."""
    likelihood, point, metric = ascent.likelihood, ascent.point, ascent.metric
    jacobian = likelihood.coordinates.jacobian(point.predictors.vector)
    errors = np.linalg.norm(jacobian @ metric.root(point), axis=1)
    return jacobian @ ascent.newton(gradient, metric)[0][: likelihood.size] / np.maximum(errors, 1e-300)


def _doubt(ascent: Ascent, shift: float, change: float) -> float:
    """What must be within the quadrature's tolerance, given the change of the log likelihood."""
    return max(shift * _MARGIN, abs(change) * _VALUE_MARGIN / np.sqrt(ascent.likelihood.counts.subjects))


def verdict(climb: Climb, names: Names) -> tuple[str | None, bool]:
    """Why the fit did not converge, if it did not, and whether it ended at a maximum on the boundary."""
    ascent, likelihood = climb.ascent, climb.ascent.likelihood
    if limit := likelihood.layout.baselines.at_a_limit(ascent.point.position[likelihood.layout.baseline]):
        return limit, False
    if climb.ending == "runaway":
        return climb.reason, False
    edge = climb.ending == "edge"
    near = edge or ascent.distance < _TELLING  # far from a maximum, the information means nothing
    singular = diagnosis.singular(ascent.metric, names, *[_AT_THE_EDGE] * edge) if near else None
    if near and (flat := diagnosis.flat_hazard(ascent.metric, names, covariates_only=singular is not None)):
        return flat, False
    if climb.ending in ("maximum", "edge"):
        if flat := diagnosis.flat_variance(ascent.metric, names):
            return flat, False
        return singular, singular is not None
    away = f"about {ascent.distance:.2g} standard errors" if ascent.distance < 1e4 else "far"
    moved = f"{climb.quadrature_error:.2g}" if climb.quadrature_error < 1e4 else "very many"
    reasons = {
        "limit": f"It reached its limit of {iteration_limit(ascent.control):,} iterations, {away} from a maximum. "
        "Raise Control(max_iterations=), or pass this fit as start=.",
        "stalled": f"No step raised the likelihood, {away} from a maximum.",
        "quadrature": f"The finest quadrature still moves an estimate by {moved} standard errors.",
    }
    causes = singular or diagnosis.unbounded(likelihood, ascent.point)
    if near and not causes:
        causes = diagnosis.faint_variance(
            likelihood, ascent.point.predictors.vector, ascent.metric.root(ascent.point), names
        )
    if not causes and climb.ending != "limit":
        causes = _steep_in_time(ascent) or "No cause was found. Give a simpler model's fit as start=, or drop terms."
    return " ".join(filter(None, [reasons[climb.ending], causes])), False


def _steep_in_time(ascent: Ascent) -> str | None:
    """Whether a finer time grid alone, with the same nodes, moves the estimates."""
    likelihood, point, grid = ascent.likelihood, ascent.point, ascent.likelihood.tuning.grid
    if not likelihood.refine_grid():
        return None
    finer = likelihood.evaluate(point.position, point, hold=True, accuracy=point.request.accuracy)
    likelihood.retune(grid=grid)
    if not ascent.newton(finer.gradient - point.gradient, ascent.metric)[1] > ascent.control.quadrature_tolerance:
        return None
    return "A term of the hazard changes too fast in time to be interpolated. Smooth it, or use Control(exact=True)."
