"""A model with its fit to the sample: the user's own, or one in which remedies have been tried."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jmh_polars.association import bind, resolve
from jmh_polars.cohort import Cohort, Encoding
from jmh_polars.cohort.cohort import Key
from jmh_polars.cohort.design.build import with_other_terms
from jmh_polars.errors import ModelError
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.maximise import maximise
from jmh_polars.estimation.solution import Solution
from jmh_polars.estimation.start import Start
from jmh_polars.inference.checks.models import Model
from jmh_polars.inference.checks.readings import Readings
from jmh_polars.inference.checks.subject_scores import Bend, SubjectScores
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.standard_errors.covariance import with_errors
from jmh_polars.likelihood.parameters import Layout
from jmh_polars.likelihood.shard import Shard

_ROUGH = {"tolerance": 0.1, "quadrature_tolerance": 0.3, "max_iterations": 40}


@dataclass(frozen=True)
class Stage:
    """Of one biomarker."""

    model: Model
    fitted: Fitted
    cohort: Cohort
    bends: list[Bend]

    @cached_property
    def readings(self) -> Readings:
        return Readings(self.cohort, self.fitted.solution)

    @property
    def at_maximum(self) -> bool:
        return self.fitted.solution.converged or self.fitted.solution.boundary

    @property
    def weight(self) -> float:
        """Of the average subject."""
        return 1.0 if self.cohort.weights is None else float(self.cohort.weights.mean())

    def merit(self, logged: bool) -> float:
        """The log likelihood less the parameters, which is -AIC / 2; if `logged`, that of exp(the response)."""
        weights, solution = self.cohort.weights, self.fitted.solution
        jacobian = np.sum(self.readings.sums(self.cohort.y) * (1 if weights is None else weights)) if logged else 0
        return float((solution.log_likelihood - jacobian) / self.weight - solution.layout.n_parameters)

    def refit(self, model: Model, cohort: Cohort, guess: Mapping[str, float] = {}) -> "Stage":
        """A rough fit, whose standard errors are those of the sample. `guess` starts new terms of the residuals."""
        old, control = self.fitted, replace(self.fitted.control, method="accelerated", progress=False, **_ROUGH)  # type: ignore[arg-type]
        if not len(cohort.time) or not _has_every_cause(cohort, old.solution.layout.n_causes):
            raise ModelError("Too few readings or events are left.")
        encoding, association, features = old.encoding, resolve(model.association), old.features
        if (model.spec, association) != (self.model.spec, old.association):
            encoding, cohort = with_other_terms(cohort, _encoding(old.encoding, model, cohort))
            dropped = features and set(bind(old.association, old.encoding).names) - set(features.names)
            features = features and bind(
                association, encoding, set(bind(association, encoding).names) - (dropped or set())
            )
        layout = Layout.of(encoding, features, model._residuals)
        fitted = replace(old, encoding=encoding, association=association, features=features)
        start, names = self._start(fitted, layout, guess), Names.of(encoding, features)
        with (
            Shard(cohort, features, layout, control.threads) as shard,
            maximise(shard, features, names, control=control, start=start) as maximum,
        ):
            solution = with_errors(maximum, "empirical")[0]
            bends = SubjectScores.of(maximum.ascent, encoding).bends(0) if features and solution.converged else []
        stage = Stage(model, replace(fitted, solution=solution), cohort, bends)
        return replace(stage, fitted=replace(fitted, solution=_in_sample(solution, stage.weight)))

    def _start(self, new: Fitted, layout: Layout, guess: Mapping[str, float]) -> Start | None:
        """The present estimates, as far as they mean the same in the new model."""
        old, solution = self.fitted.encoding, self.fitted.solution
        same = all(getattr(old, part) == getattr(new.encoding, part) for part in ("x_names", "w_names", "effect_names"))
        if not (self.at_maximum and same and old.spec.outcomes == new.encoding.spec.outcomes):
            return None
        known = dict(zip(solution.layout.residuals.names, solution.parameters.residual, strict=True)) | dict(guess)
        if "serial" in known and "same_time" in known:  # they share one variance
            shrink = min(0.9 / (known["serial"] + known["same_time"]), 1) if guess else 1
            known |= {part: shrink * known[part] for part in ("serial", "same_time")}
        residual = np.array([known[name] for name in layout.residuals.names if name in known])
        parameters = replace(solution.parameters, residual=residual)
        if (new.feature_names, new.encoding.u_names) != (self.fitted.feature_names, old.u_names):
            return Start(parameters)
        return replace(Start.of(solution), parameters=parameters)


def _encoding(old: Encoding, model: Model, cohort: Cohort) -> Encoding:
    """With the knots and levels of the fit, and the sites of the sample."""
    spec, vocabulary = replace(model.spec, timed=old.spec.timed), old.vocabulary
    centres = old.centres if spec.outcomes == old.spec.outcomes else ((spec.response, float(cohort.y.mean())),)
    if spec.site and cohort.site is not None:
        sites = {Key("site", spec.site): tuple(map(str, range(cohort.site.max() + 1)))}
        vocabulary = replace(vocabulary, dictionaries=vocabulary.dictionaries | sites)
    return replace(old, spec=spec, vocabulary=vocabulary, centres=centres)


def _in_sample(solution: Solution, weight: float) -> Solution:
    return solution if solution.covariance is None else replace(solution, covariance=solution.covariance * weight)


def _has_every_cause(cohort: Cohort, causes: int) -> bool:
    return cohort.follow_up is None or bool(np.bincount(cohort.follow_up.event, minlength=causes + 1)[1:].all())
