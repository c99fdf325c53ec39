"""The model that a user writes down, and the way from it and two tables to a fit."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from jmh_polars.association import Association, BoundFeatures, bind, covariates_of, curves_of, resolve
from jmh_polars.cohort import Cohort, Encoding
from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.cohort.digests import fingerprint, full_digest
from jmh_polars.cohort.parts import Parts
from jmh_polars.cohort.preparation import prepare_parts
from jmh_polars.distributed.hosts import Host, host_of
from jmh_polars.errors import ConvergenceWarning, DataWarning, ModelError, ModelWarning, warn
from jmh_polars.estimation.checkpoint import Checkpoint
from jmh_polars.estimation.control import Control
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.maximise import maximise
from jmh_polars.estimation.start import Start
from jmh_polars.files.frames import TableLike, has_column
from jmh_polars.fit import Fit
from jmh_polars.formula import Spec, parse_model
from jmh_polars.formula.hazards import cause_keys
from jmh_polars.inference import Fitted
from jmh_polars.inference.checks.finding import warning
from jmh_polars.inference.checks.limit import limits
from jmh_polars.inference.checks.run import run_checks
from jmh_polars.inference.checks.soundness import entangled
from jmh_polars.inference.standard_errors.covariance import with_errors
from jmh_polars.inference.standard_errors.information import KINDS
from jmh_polars.likelihood.parameters import Layout
from jmh_polars.likelihood.residuals import Residuals
from jmh_polars.refusals import FREE_BASELINE, OTHER_CLUSTERS, SITES, refuse_together

ErrorKind = Literal["profile", "empirical", "robust", "none"]


class _ByCause(dict[str, Any]):
    """A model's own copy of a dict, which leaves the model hashable."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self))


_LAG_OF_EXITS = (
    "exclude_last counts back from the end of follow-up, so readings just before an earlier event stay. To lag that "
    "event, fit a model of the first event."
)


@dataclass(frozen=True)
class JointModel:
    """A biomarker's mean and within-subject variance, joined to the hazards of competing events.

    mean: such as "sbp ~ age + years + (1 + years | id)". Several biomarkers take a list, a formula each.
        Sites within which subjects lie are a second group, (1 | practice), here or in the variance or the hazard.
    variance: the log within-subject variance, such as "~ age + (1 | id)". The default is constant. Several
        biomarkers take one for all, or a list.
    hazard: "Surv(exit, cause) ~ age" or "Surv(entry, exit, cause) ~ ...". None leaves the events out. A dict gives
        each cause its own formula. An effect may change in time, as in "~ smoker + smoker:I(years > 5)".
    time: the visits' column of times, on the same scale as exit.
    association: how the biomarker enters the hazards; a name from `plugins()`, or an `Association`. Several
        biomarkers take one for all, or a list. A dict gives each cause its own.
    censored: the cause column's label for no event, where causes are labels.
    id: the id column, where no random effect names it or there are sites too.
    correlation: of a subject's residuals. "serial" fades with the time between readings; "same_time" joins readings
        that share a time. Give either, or a list of both.
    family: "t" gives the residuals heavy tails. The variance formula is then of their squared scale.
    correlated_markers: whether the errors of different biomarkers in one row of visits are correlated.
    baseline: "unspecified" as in Cox's model, "weibull", or "spline" for a natural spline in the log hazard.
    ties: "grouped" takes an exit time to mean "in the interval that ends here", as when only years are known.
    level: "skewed" lets the subjects' levels, the mean's random intercept, have a long tail on either side.
    within_visit: the log variance of readings that share a time, about their visit's own value, such as
        "~ 1 + (1 | id)". `variance` is then that between visits.
    transitions: each state with those that can follow it, as in {"well": ["ill", "death"], "ill": ["death"]}. Everyone
        starts in the first. The cause column holds the state that a row ends in, and causes are named "well->ill".
    recurrent: a cause that can repeat, or a list of them. Any other cause ends follow-up.
    frailty: whether each recurrent cause has a random effect of its own, which also acts on the other causes.
    interval_censored: an illness that is found only at exams, with the column that says when each subject was last
        seen free of it, as in {"ill": "last_well"}. It needs `transitions` and a smooth `baseline`.
    """

    mean: str | Sequence[str]
    variance: str | Sequence[str] = "~ 1"
    hazard: str | Mapping[Any, str] | None = None
    time: str = "time"
    association: str | Association | Sequence[str | Association] | Mapping[Any, Any] = "shared"
    _: KW_ONLY
    censored: str | int | None = None
    id: str | None = None
    correlation: str | Sequence[str] | None = None
    family: Literal["normal", "t"] = "normal"
    correlated_markers: bool = True
    baseline: Literal["unspecified", "weibull", "spline"] = "unspecified"
    ties: Literal["breslow", "grouped"] = "breslow"
    level: Literal["normal", "skewed"] = "normal"
    within_visit: str | Sequence[str] | None = None
    transitions: Mapping[Any, Sequence[str | int]] | None = None
    recurrent: str | int | Sequence[str | int] | None = None
    frailty: bool = True
    interval_censored: Mapping[Any, str] | None = None

    def __post_init__(self) -> None:
        _ = self.spec, resolve(self.association), self._residuals  # so that a mistake shows before data are read
        for name in ("mean", "variance", "within_visit", "association"):  # a list would make the model unhashable
            if isinstance(given := getattr(self, name), list | tuple):
                object.__setattr__(self, name, tuple(given) if len(given) > 1 else given[0])
        for name in ("hazard", "association"):
            if isinstance(given := getattr(self, name), Mapping):
                object.__setattr__(self, name, _ByCause(cause_keys(given, name)))
        for name in ("variance", "within_visit"):  # so that a saved model equals this one
            if isinstance(given := getattr(self, name), tuple) and len(set(given)) == 1:
                object.__setattr__(self, name, given[0])
        if not isinstance(self.correlation, str | None):
            object.__setattr__(self, "correlation", tuple(sorted(set(self.correlation), reverse=True)))
        course = self.spec.course
        transitions = {state: tuple(some) for state, some in course.arguments().get("transitions", {}).items()}
        object.__setattr__(self, "transitions", _ByCause(transitions) or None)
        object.__setattr__(self, "recurrent", course.recurrent or None)
        object.__setattr__(self, "interval_censored", _ByCause(course.arguments().get("interval_censored", {})) or None)
        refuse_together(self._options)

    @property
    def _options(self) -> list[str]:
        """Where it departs from the default model, in the words of `refusals`."""
        given = ((field.name, getattr(self, field.name), field.default) for field in fields(self) if field.kw_only)
        options = [f"{name}={value!r}" for name, value, usual in given if value not in (usual, ())]
        options += [*self.spec.course.words, *[SITES] * bool(self.spec.site)]
        options += [FREE_BASELINE] * bool(self.interval_censored and not self.spec.smooth)
        return [*options, "several biomarkers"] if len(self.spec.biomarkers) > 1 else options

    @property
    def _residuals(self) -> Residuals:
        return Residuals.of(self.spec.responses, self.correlation, self.family, self.correlated_markers)

    @cached_property
    def spec(self) -> Spec:
        """The parsed formulas."""
        options = {
            name: getattr(self, name)
            for name in ("time", "censored", "id", "baseline", "ties", "level", "within_visit")
        }
        options |= {name: getattr(self, name) for name in ("transitions", "recurrent", "frailty", "interval_censored")}
        curves = curves_of(resolve(self.association)) if self.hazard else ()
        return parse_model(self.mean, self.variance, self.hazard, curves=curves, **options)

    @property
    def id_column(self) -> str:
        """The id column, whether `id` or a random effect names it."""
        return self.spec.id

    @property
    def site_column(self) -> str | None:
        """The column of the sites that have random effects, if any."""
        return self.spec.site

    def fit(
        self,
        visits: TableLike,
        subjects: TableLike | None = None,
        *,
        se: ErrorKind | None = None,
        control: Control | None = None,
        start: Fit | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        drop: str | Iterable[str] = (),
        client: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        exclude_last: float | None = None,
    ) -> Fit["JointModel"]:
        """Maximise the likelihood, and warn if one of `Fit.checks` is flagged.

        visits: a row for each measurement. Polars (eager or lazy), Arrow, pandas, or the path of a file or folder.
        subjects: a row for each subject, or start-stop rows. Leave it out if `visits` repeats the outcome on each row.
        se: "profile", "empirical" (the paper's), "robust" or "none". The default is "profile", or "robust" with
            `weights` or `cluster`.
        start: an earlier fit with the same mean and variance terms, to start from.
        weights, cluster: columns with each subject's weight, and the cluster of subjects that it belongs to.
        drop: input rules whose offenders are left out instead of refused, such as "visits_after_exit".
        client: a dask.distributed Client, whose workers then load and keep the subjects.
        checkpoint: a file that keeps the latest estimates. If it is there, the fit resumes from it, not from `start`.
        exclude_last: leave out every subject's visits in this length of time before its exit, as in a lagged analysis.
        """
        kind, control = _error_kind(se, weights, cluster), Control() if control is None else control
        given = ["weights="] * (weights is not None) + [OTHER_CLUSTERS] * (cluster not in (None, self.spec.site))
        refuse_together([*self._options, *given])
        if not isinstance(control, Control):
            raise ModelError(f"control must be a jmh.Control(...), not {control!r}.")
        if exclude_last and self.spec.course:
            warn(_LAG_OF_EXITS, ModelWarning)
        association, drop = resolve(self.association), tuple(sorted(drop_rules(drop)))
        covariates = tuple(covariates_of(association)) if self.hazard else ()
        threads = control.threads if client is None else 1
        selection = Selection(
            _spec_for(self.spec, subjects),
            covariates,
            weights,
            cluster,
            frozenset(drop),
            control.tie_tolerance,
            threads=threads,
            exclude_last=exclude_last,
        )
        with ExitStack() as stack:
            kept = (
                None
                if checkpoint is None
                else stack.enter_context(Checkpoint(checkpoint, self.spec, self._residuals.names))
            )
            host = stack.enter_context(host_of(client))
            encoding, cohorts, notes = prepare_parts(selection, host.divide(selection, visits, subjects))
            at_limits = limits(encoding, cohorts) if control.checks else []
            features = _features(association, encoding, host, cohorts) if self.hazard else None
            layout = Layout.of(encoding, features, self._residuals)
            names, digest = Names.of(encoding, features), fingerprint(cohorts)
            first = _start(start, encoding, features, layout)
            if kept is not None:
                first = kept.resume(encoding, features, full_digest(cohorts)) or first
            backend = host.backend(cohorts, features, layout, control.threads)
            del cohorts  # the shards have them
            on_step = kept.record if kept else None
            with maximise(backend, features, names, control=control, start=first, on_step=on_step) as maximum:
                solution, cautions = with_errors(maximum, kind)
                fitted = Fitted(
                    encoding=encoding,
                    association=association,
                    features=features,
                    solution=solution,
                    notes=notes,
                    control=control,
                    weights=weights,
                    cluster=cluster,
                    drop=drop,
                    fingerprint=digest,
                )
                maximum.progress.stage = "checks"
                fitted = replace(fitted, checks=run_checks(self, fitted, backend, maximum.ascent, at_limits))
        if doubt := entangled(fitted):
            fitted = replace(fitted, solution=replace(solution, message=f"{solution.message} {doubt}"))
            cautions.append(doubt)
        for caution in cautions:
            warn(caution, ConvergenceWarning)
        if flagged := warning(fitted.checks):
            warn(flagged, DataWarning)
        return Fit(self, fitted)


def _spec_for(spec: Spec, subjects: TableLike | None) -> Spec:
    """A column of subjects that has the time's name is a covariate like any other."""
    if not spec.timed or spec.time == spec.exit or subjects is None or not has_column(subjects, "subjects", spec.time):
        return spec
    warn(
        f"{spec.time!r} in the hazard is read from the column of subjects that has that name, and so is not the "
        "model's time. For an effect that changes in time, drop or rename that column.",
        ModelWarning,
    )
    return replace(spec, timed=False)


def _features(association: Association, encoding: Encoding, host: Host, cohorts: Parts[Cohort]) -> BoundFeatures:
    """The association's features, less those that these data cannot identify."""
    features = bind(association, encoding)
    keep = host.identifiable(features, cohorts)
    return features if keep == features.names else bind(association, encoding, keep)


def _error_kind(se: str | None, weights: str | None, cluster: str | None) -> str:
    if se is None:
        return "profile" if weights is None and cluster is None else "robust"
    if se not in KINDS:
        raise ModelError(f"There is no se={se!r}. Choose one of {', '.join(map(repr, KINDS))}.")
    if cluster is not None:
        refuse_together([f"se={se!r}", f"cluster={cluster!r}"])
    return se


def _start(fit: Fit | None, encoding: Encoding, features: BoundFeatures | None, layout: Layout) -> Start | None:
    """The earlier fit's estimates; those of its hazards only if they have the same terms as ours."""
    if fit is None:
        return None
    if not isinstance(fit, Fit):
        raise ModelError(f"start must be an earlier fit, not {type(fit).__name__}.")
    old, solution = fit.fitted.encoding, fit.solution
    for part in ("x_names", "w_names", "effect_names"):
        if getattr(old, part) != getattr(encoding, part):
            raise ModelError(
                f"start is a fit with the terms {', '.join(getattr(old, part)) or '(none)'} where this model has "
                f"{', '.join(getattr(encoding, part)) or '(none)'}. Its mean and variance must match, or leave it out."
            )
    if solution.layout.residuals != layout.residuals:
        solution = replace(solution, parameters=replace(solution.parameters, residual=np.zeros(0)))
    same = (old.strata, solution.layout.graph.origin, solution.layout.lacking, solution.layout.baselines) == (
        encoding.strata,
        layout.graph.origin,
        layout.lacking,
        layout.baselines,
    )
    if same and Names.of(old, fit.fitted.features) == Names.of(encoding, features):
        return Start.of(solution)
    return Start(solution.parameters)
