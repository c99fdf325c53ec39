"""What the checks share: the sample, the model as the remedies so far have left it, and the trial of a remedy."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Bools
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.design.build import with_other_terms
from jmh_polars.derivation import derive, one_biomarker
from jmh_polars.errors import JMHError, ModelError
from jmh_polars.formula import Spec, editing
from jmh_polars.inference.checks import models
from jmh_polars.inference.checks.biomarkers import OneBiomarker, alone, count_visits
from jmh_polars.inference.checks.finding import Finding, Findings, quoted
from jmh_polars.inference.checks.models import Model
from jmh_polars.inference.checks.move import move
from jmh_polars.inference.checks.readings import Readings
from jmh_polars.inference.checks.risk_sets import RiskSets
from jmh_polars.inference.checks.sample import Sample, repeated
from jmh_polars.inference.checks.soundness import has_vanished, unsound
from jmh_polars.inference.checks.stage import Stage
from jmh_polars.inference.checks.subject_scores import SubjectScores
from jmh_polars.inference.checks.treatment import Step
from jmh_polars.inference.fitted import Fitted
from jmh_polars.likelihood.shard import Backend

Change = Callable[[Model, int], Model]


@dataclass(frozen=True)
class Remedy:
    words: str  # to begin a sentence, as in "With a random slope"
    model: Change = lambda model, m: model
    cohort: Callable[[Cohort], Cohort] | None = None
    code: str = ""  # what the user does to the tables
    guess: Mapping[str, float] = field(default_factory=dict)  # of new terms of the residuals
    told: Callable[[Fitted], str] = lambda fitted: ""  # a sentence on what the trial estimated


@dataclass(frozen=True)
class Suspicion:
    """A departure that is clear and sizeable."""

    measured: str
    remedies: Sequence[Remedy]  # the one that fits best is chosen
    otherwise: Remedy | None = None  # if none of them is sound, or allowed beside the model's other options
    z: float = 0.0
    certain: bool = False  # whether it is flagged however little the estimates move
    anywhere: bool = False  # whether a move of any estimate matters
    gain: float = 0.0  # the least rise in -AIC / 2 by which the trial bears out a test that is only approximate
    mistake: bool = False  # in the records, which should be mended even if the fit then fails for other reasons


class Trial(NamedTuple):
    remedy: Remedy
    advised: Model  # the user's whole model, with the remedies so far
    stage: Stage | None
    fault: str | None = None  # how it ended, if not soundly
    comment: str = ""  # on the code


Check = Callable[["Inquiry"], Finding | Suspicion]


class Inquiry:
    """Of the biomarker at place `m`. `fitted` and `backend` are of that one alone, and `whole` and `scores` of all.

    Trials leave out the model's sites. A remedy that matters is kept for the later checks, so that one departure
    is not reported again as another.
    """

    def __init__(self, model: Model, whole: Fitted, backend: Backend, scores: SubjectScores | None, m: int) -> None:
        self.model, self.whole, self.scores, self.m = model, whole, scores, m
        fitted, own = alone(whole, m), derive(model, editing.without_sites(model.spec))
        if len(model.spec.biomarkers) > 1:
            backend, own = OneBiomarker(backend, m), one_biomarker(own, m, association="shared")
            fitted = replace(fitted, notes=replace(whole.notes, visits=sum(backend.run(count_visits))))
        self.fitted, self.backend = fitted, backend
        self.risk_sets = RiskSets.of(backend, fitted.solution.jumps)
        self.sample = Sample.of(backend, fitted.notes, fitted.solution, self.risk_sets.thin_until)
        self.stage = self.first = Stage(own, fitted, self.sample.cohort, scores.bends(m) if scores else [])
        self.advised, self._comment = model, ""
        self._changes: tuple[Callable[[Cohort], Cohort], ...] = ()  # of the remedies so far, but for those of mistakes

    def on(self, sample: Sample) -> "Inquiry":
        """The same inquiry with other subjects. Its remedies are not kept."""
        other, cohort = copy(self), sample.cohort
        for change in self._changes:
            cohort = change(cohort)
        if self.spec != self.fitted.encoding.spec:
            cohort = with_other_terms(cohort, self.stage.fitted.encoding)[1]
        other.sample = replace(sample, whole=sample.whole and self.sample.whole)
        other.stage = other.first = replace(self.stage, cohort=cohort)
        other._unremedied = _refitted(other.first)
        return other

    @property
    def readings(self) -> Readings:
        return self.stage.readings

    @property
    def cohort(self) -> Cohort:
        return self.stage.cohort

    @property
    def spec(self) -> Spec:
        """With the remedies so far, as are the residuals' `terms`."""
        return self.stage.fitted.encoding.spec

    @property
    def terms(self) -> tuple[str, ...]:
        return self.stage.fitted.solution.layout.residuals.names

    @cached_property
    def treatment(self) -> Step:
        """With the remedies up to the time at which it is first asked for."""
        return Step.of(self.readings, self.sample.typical)

    def settle(self, rivals: Mapping[str, Check]) -> Findings:
        """Of checks that may explain one symptom, the best first. The others look again, once it is allowed for."""
        screened = {name: check(self) for name, check in rivals.items()}
        found: Findings = {}
        tried: dict[str, tuple[Stage, Trial]] = {}  # with the stage that it began from
        while suspected := {name: one for name, one in screened.items() if isinstance(one, Suspicion)}:
            for name, one in suspected.items():
                if name not in tried or tried[name][0] is not self.stage:
                    tried[name] = self.stage, self._best_trial(one)
            trials = {name: tried[name][1] for name in suspected}
            best, kept = self._best(trials, suspected), (self.stage, self.advised, self._comment)
            found[best], trial = self.verdict(suspected[best], trials[best]), trials[best]
            del screened[best]
            if trial.stage is None or trial.fault or not self._fits_better(trial):
                continue
            self.stage = trial.stage
            for name in screened.keys() & suspected.keys():
                if isinstance(again := rivals[name](self), Suspicion):
                    screened[name] = again if found[best].flagged else suspected[name]
                elif again.flagged:
                    screened[name] = again
                else:
                    screened[name] = Finding(False, f"{suspected[name].measured} What {best} finds explains that.")
            if not found[best].flagged:
                self.stage, self.advised, self._comment = kept
        return found | {name: one for name, one in screened.items() if isinstance(one, Finding)}

    def _best(self, trials: Mapping[str, Trial], suspected: Mapping[str, Suspicion]) -> str:
        """By AIC among those that are sound, or by the tests where the trials had different readings."""
        sound = {name: trial.stage for name, trial in trials.items() if trial.stage and not trial.fault}
        if len({len(stage.cohort.time) for stage in sound.values()}) == 1:
            return max(sound, key=lambda name: self._merit(sound[name]))
        return max(sound or trials, key=lambda name: suspected[name].z)

    def _merit(self, stage: Stage) -> float:
        return stage.merit(logged=stage.fitted.encoding.spec.outcomes != self.fitted.encoding.spec.outcomes)

    def _best_trial(self, suspicion: Suspicion) -> Trial:
        trials = [self.trial(remedy) for remedy in suspicion.remedies]
        if sound := [(self._merit(trial.stage), trial) for trial in trials if trial.stage and not trial.fault]:
            return max(sound, key=lambda pair: pair[0])[1]
        other = suspicion.otherwise and self.trial(suspicion.otherwise)
        return other if other and not other.fault else trials[0]

    def trial(self, remedy: Remedy) -> Trial:
        try:
            model = remedy.model(self.stage.model, 0)
        except ModelError as refusal:
            return Trial(remedy, self.advised, None, f"is not offered: {_sentence(refusal)}")
        try:
            advised, comment = remedy.model(self.advised, 0 if self._comment else self.m), self._comment
        except ModelError:
            advised, comment = model, "  # alone, since several biomarkers cannot have all this"
        cohort = self.cohort if remedy.cohort is None else remedy.cohort(self.cohort)
        try:
            stage = self.stage.refit(model, cohort, remedy.guess)
        except (JMHError, np.linalg.LinAlgError) as error:
            if remedy.cohort is None and model.correlation and repeated(cohort).any():  # which refuses even a few
                code = f"visits = {clean_visits(self.fitted.encoding.spec)}"
                return self.trial(replace(remedy, cohort=lambda some: without(some, repeated(some)), code=code))
            return Trial(remedy, advised, None, f"could not be made: {_sentence(error)}")
        if (fault := unsound(stage.fitted)) and (before := self._before) and fault == unsound(before.fitted):
            fault = None if stage.at_maximum else fault  # the remedy is not to blame
        elif model != self.stage.model and has_vanished(stage.fitted, self._before.fitted if self._before else None):
            steady = self.trial(replace(remedy, model=lambda one, m: models.steady(remedy.model(one, m), m)))
            if not steady.fault:
                return steady
        return Trial(remedy, advised, stage, fault, comment)

    @cached_property
    def _unremedied(self) -> Stage | None:
        return self.first if self.sample.whole and self.first.at_maximum else _refitted(self.first)

    @property
    def _before(self) -> Stage | None:
        """The sample's own fit, with the remedies so far."""
        return self._unremedied if self.stage is self.first else self.stage

    def _fits_better(self, trial: Trial, gain: float = 0.0) -> bool:
        before, after = self._before, trial.stage
        if before is None or after is None or len(before.cohort.time) != len(after.cohort.time):
            return True
        return after.model == before.model or self._merit(after) > self._merit(before) + gain

    def verdict(self, suspicion: Suspicion, trial: Trial) -> Finding:
        """It is flagged unless the trial shows that it does not matter. The remedy is advised if that was sound."""
        measured, remedy, before, after = suspicion.measured, trial.remedy, self._before, trial.stage
        if after is not None and after.at_maximum and not self._fits_better(trial, suspicion.gain):
            little = "hardly" if self._fits_better(trial) else "no"
            return Finding(False, f"{measured} {remedy.words}, the model fits {little} better.")
        if after is None or trial.fault:
            if suspicion.mistake:
                return Finding(True, measured, remedy.code)
            return Finding(True, f"{measured} {remedy.words}, the fit {trial.fault}. So no remedy is advised.")
        measured += remedy.told(after.fitted)
        if before is not None:
            moved = move(before.fitted, after.fitted, suspicion.anywhere)
            where = (
                ["in a sample"] * (not self.sample.whole)
                + ["without the sites"] * bool(self.model.spec.site and not after.model.spec.site)
                + ["after the other remedies"] * (before is self.stage is not self.first)
            )
            measured += f" {remedy.words}{''.join(f', {part}' for part in where)}, {moved.words}."
            if not (moved.matters or suspicion.certain):
                return Finding(False, f"{measured} That is too little to matter.")
        changes = trial.advised != self.advised
        self._changes += (remedy.cohort,) if remedy.cohort and not suspicion.mistake else ()
        self.stage, self.advised, self._comment = after, trial.advised, trial.comment
        code = [remedy.code, (models.as_code(self.model, self.advised) + trial.comment) * changes]
        return Finding(True, measured, "; ".join(filter(None, code)))


def _refitted(stage: Stage) -> Stage | None:
    try:
        return refit if (refit := stage.refit(stage.model, stage.cohort)).at_maximum else None
    except (JMHError, np.linalg.LinAlgError):
        return None


def _sentence(error: Exception) -> str:
    return str(error).partition(". ")[0].removesuffix(".")


def without(cohort: Cohort, visits: Bools) -> Cohort:
    return cohort.with_visits(np.flatnonzero(~visits))


def clean_visits(spec: Spec, more: str = "") -> str:
    """The call, with this model's columns."""
    id_ = "" if spec.id == "id" else f", id={quoted(spec.id)}"
    return f"jmh.clean_visits(visits, {quoted(spec.measured[0])}, time={quoted(spec.time)}{id_}{more}).table"
