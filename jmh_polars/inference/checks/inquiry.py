"""What the checks share: the sample, and the model as the remedies tried so far have left it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Bools
from jmh_polars.cohort import Cohort
from jmh_polars.errors import JMHError
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.maximise import maximise
from jmh_polars.estimation.solution import Solution
from jmh_polars.estimation.start import Start
from jmh_polars.inference.checks.finding import Finding
from jmh_polars.inference.checks.move import move
from jmh_polars.inference.checks.readings import Readings
from jmh_polars.inference.checks.risk_sets import RiskSets
from jmh_polars.inference.checks.sample import Sample
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.standard_errors.covariance import with_errors
from jmh_polars.likelihood.residuals import Residuals
from jmh_polars.likelihood.shard import Backend, Shard

_TOLERANCE, _QUADRATURE_TOLERANCE, _ITERATIONS = 0.1, 0.3, 60


class Inquiry:
    """A remedy that matters is kept for the later checks, so that one departure is not reported again as another."""

    def __init__(self, fitted: Fitted, backend: Backend, one_of_several: bool = False) -> None:
        self.fitted, self.backend, self.one_of_several = fitted, backend, one_of_several
        self.risk_sets = RiskSets.of(backend, fitted.solution.jumps)
        self.sample = Sample.of(backend, fitted.notes, fitted.solution.parameters, self.risk_sets.thin_until)
        self.readings = Readings(self.sample.cohort, fitted.solution)
        self.remedied = False

    @property
    def cohort(self) -> Cohort:
        return self.readings.cohort

    @property
    def terms(self) -> tuple[str, ...]:
        """The residuals' terms, with those that remedies have added."""
        return self.readings.solution.layout.residuals.names

    def without(self, visits: Bools) -> Cohort:
        return self.cohort.with_visits(np.flatnonzero(~visits))

    def refit(self, cohort: Cohort, residuals: Residuals | None = None, guess: Sequence[float] = ()) -> Solution | None:
        """A rough fit, from the present estimates and perhaps other residuals. None if it reaches no maximum."""
        fitted, solution = self.fitted, self.readings.solution
        layout = replace(solution.layout, residuals=residuals or solution.layout.residuals)
        start = Start.of(solution) if _at_maximum(solution) else None
        if start is not None and residuals is not None:
            start = replace(start, parameters=replace(start.parameters, residual=np.array(guess)))
        rough = {"tolerance": _TOLERANCE, "quadrature_tolerance": _QUADRATURE_TOLERANCE, "max_iterations": _ITERATIONS}
        control = replace(fitted.control, method="accelerated", progress=False, **rough)  # type: ignore[arg-type]
        names = Names.of(fitted.encoding, fitted.features)
        if not len(cohort.time) or not _has_every_cause(cohort, layout.n_causes):
            return None
        try:
            with (
                Shard(cohort, fitted.features, layout, control.threads) as shard,
                maximise(shard, fitted.features, names, control=control, start=start) as maximum,
            ):
                found = with_errors(maximum, "empirical")[0]
        except (JMHError, np.linalg.LinAlgError):
            return None
        return found if _at_maximum(found) else None

    @cached_property
    def _unremedied(self) -> Solution | None:
        solution = self.fitted.solution
        return solution if self.sample.whole and _at_maximum(solution) else self.refit(self.sample.cohort)

    def verdict(
        self,
        measured: str,
        remedy: str,
        trial: str,
        cohort: Cohort,
        after: Solution | None,
        *,
        certain: bool = False,
        anywhere: bool = False,
    ) -> Finding:
        """On a departure that was `measured`, given the fit to `cohort` `after` its remedy, which `trial` names.

        It is flagged unless the two fits show that it does not matter; if `certain`, even then.
        """
        before = self.readings.solution if self.remedied else self._unremedied
        if after is None:
            return Finding(True, measured, remedy)
        matters = True
        if before is not None and after.covariance is not None:
            variances = np.diag(after.covariance)[: after.layout.size - len(after.layout.residual)]
            errors = np.sqrt(variances * (1 if cohort.weights is None else cohort.weights.mean()))
            moved = move(self.fitted, before, after, errors, anywhere)
            where = ["in a sample"] * (not self.sample.whole) + ["after the other remedies"] * self.remedied
            matters = moved.matters or certain or not np.isfinite(errors).all()
            measured += f" {trial}{''.join(f', {part}' for part in where)}, {moved.words}."
        if not matters:
            return Finding(False, f"{measured} That is too little to matter.")
        self.readings, self.remedied = Readings(cohort, after), True
        return Finding(True, measured, remedy)


def _at_maximum(solution: Solution) -> bool:
    return solution.converged or solution.boundary


def _has_every_cause(cohort: Cohort, causes: int) -> bool:
    return cohort.follow_up is None or bool(np.bincount(cohort.follow_up.event, minlength=causes + 1)[1:].all())
