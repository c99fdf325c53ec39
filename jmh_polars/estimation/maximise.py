"""The one estimation loop: start, climb, climb again if that ended badly, and hand on the best."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, fields, replace

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.association.channels import Features
from jmh_polars.errors import ModelError
from jmh_polars.estimation import diagnosis
from jmh_polars.estimation.ascent import Ascent
from jmh_polars.estimation.climb import Climb, climb_from, verdict
from jmh_polars.estimation.control import Control
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.identification import redundant_biomarkers, unidentified_variances
from jmh_polars.estimation.least_squares import LeastSquares
from jmh_polars.estimation.pilot import pilot_start
from jmh_polars.estimation.plan import Plan
from jmh_polars.estimation.progress import Progress
from jmh_polars.estimation.solution import BaselineError, Solution
from jmh_polars.estimation.start import Start, first_point
from jmh_polars.likelihood.likelihood import Likelihood, Tuning
from jmh_polars.likelihood.quadrature import Accuracy
from jmh_polars.likelihood.shard import Backend
from jmh_polars.threads import Threads

Errors = tuple[Floats | None, BaselineError | None]  # the covariance on the user's scale, and the baselines' error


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
    unidentified: str | None  # what the visits cannot tell apart

    def solution(self, se: str = "none", errors: Errors = (None, None), doubts: Sequence[str] = ()) -> Solution:
        likelihood, point = self.ascent.likelihood, self.ascent.point
        theta, log_jump = point.position[likelihood.layout.baseline], point.position[likelihood.size :]
        with np.errstate(all="ignore"):
            jumps, log_jump = likelihood.tuning.grid.jumps.at_events(theta, log_jump)
        return Solution(
            layout=replace(likelihood.layout, residuals=likelihood.layout.residuals.unsurveyed()),
            parameters=likelihood.coordinates.parameters(point.predictors.vector),
            jumps=jumps,
            log_jump=log_jump,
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
            sites=point.sites.posteriors if point.sites else None,
        ).in_every_stratum()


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
    with _arithmetic(), Progress(control.progress) as progress, closing(Threads(control.threads)) as pool:
        plan = Plan.of(backend, features, control.exact, pool)
        redundant = redundant_biomarkers(backend, plan.counts.subjects, names)
        if afresh := start is None and control.method != "em":
            start = pilot_start(plan, names, progress)
        likelihood, moments = plan.likelihood(start.pieces if start else 0, progress.passed)
        unidentified = redundant or unidentified_variances(likelihood, moments, names)
        climbs: list[Climb] = []
        for attempt in _starts(start, climbs, unidentified is None):
            climbs.append(
                climb_from(_ascent(likelihood, moments, attempt, control, afresh), attempt, names, progress, on_step)
            )
        climb = max(climbs, key=_merit)
        likelihood.retune(**{field.name: getattr(climb.tuning, field.name) for field in fields(Tuning)})
        failure, boundary = verdict(climb, names)
        if failure and unidentified and climb.ending != "limit":
            failure = "The likelihood has no single maximum."  # whatever else is seen there follows from that
        elif failure and not boundary:
            vanishing = diagnosis.vanishing_variance(likelihood, climb.ascent.point, names)
            failure = f"{vanishing} {failure}" if vanishing and vanishing != failure else failure
        climb.ascent.forget_steps()
        value = climb.log_likelihood * likelihood.mean_weight
        yield Maximum(climb.ascent, names, progress, value, climb.quadrature_error, failure, boundary, unidentified)


@contextmanager
def _arithmetic() -> Iterator[None]:
    """A trial step may overflow, and is then shortened. Where nothing finite is left, the user is told."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "The fit reached numbers too large or too small for its arithmetic. Look for absurd values in the tables, "
            "centre and rescale covariates such as calendar years, or give a simpler model's fit as start=."
        ) from error


def _starts(start: Start | None, climbs: list[Climb], hopeful: bool) -> Iterator[Start | None]:
    """Where to climb from, for as long as `climbs` end badly.

    A path can stray before the estimates are near, and the units of its steps date from its start. So the second climb
    goes on from where the first ended, in new units. The third keeps that biomarker and starts the hazards afresh.
    """
    yield start
    for keep_hazards in (True, False):
        last = max(climbs, key=_merit)
        if not hopeful or climbs[-1].ending not in ("runaway", "stalled") or not last.state:
            return
        yield last.state if keep_hazards else Start(last.state.parameters)


def _merit(climb: Climb) -> float:
    """A maximum is worth a little more than its value, since the value of a path that gave up is less sure."""
    return np.nan_to_num(climb.log_likelihood, nan=-np.inf) + (climb.ending in ("maximum", "edge"))


def _ascent(
    likelihood: Likelihood, moments: LeastSquares, start: Start | None, control: Control, rough: bool
) -> Ascent:
    final = Accuracy.for_cohort(likelihood.counts.subjects, likelihood.layout.n_omega)
    likelihood.retune(accuracy=final.rough() if rough else final, centre=np.zeros_like(likelihood.tuning.centre))
    return Ascent(likelihood, first_point(likelihood, moments, start), control, final)
