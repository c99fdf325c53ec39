"""What happened to each subject, read under the same rules as in a fit."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort import preparation
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.cohort.checking.opening import roles_of
from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.cohort.cohort import FollowUp
from jmh_polars.cohort.ids import distinct_ids, locate
from jmh_polars.cohort.ties import Ties
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import InputTable, TableLike, first_with
from jmh_polars.formula import Spec
from jmh_polars.formula.course import Graph
from jmh_polars.validation.censoring import Sample, time_order
from jmh_polars.validation.incidence import Spells


class _Model(Protocol):
    @property
    def spec(self) -> Spec: ...


class _Fit(Protocol):
    @property
    def model(self) -> _Model: ...


ModelOrFit = _Model | _Fit


@dataclass(frozen=True)
class Outcomes:
    id: str  # the column's name
    table: InputTable  # all of subjects, with those who were left out for missing values or by drop=
    ids: pl.Series
    causes: tuple[str, ...]  # with transitions, the states
    spells: Spells
    cluster: Ints  # one a subject
    spec: Spec
    graph: Graph
    state: Ints  # of each spell

    @cached_property
    def ties(self) -> Ties:
        return Ties.among(self.spells.start, self.spells.stop)

    @cached_property
    def exit(self) -> Floats:
        return self.spells.stop[np.diff(self.spells.subject, append=len(self.ids)) > 0]

    def code(self, cause: str) -> int:
        """The number that stands for a cause in the spells; one that nobody has, if it does not occur."""
        return 1 + (self.causes.index(cause) if cause in self.causes else len(self.causes))

    def covering(self, landmarks: Floats) -> Bools:
        """The spells in which a subject is at risk just after their landmark. A landmark of NaN has none."""
        landmark = self.ties.snap(landmarks)[self.spells.subject]
        return (self.spells.start <= landmark) & (landmark < self.spells.stop)

    def sample_after(self, landmarks: Floats, *, restart_clock: bool) -> tuple[Ints, Sample]:
        """The subjects at risk just after their landmark. A later gap in follow-up censors them where it begins."""
        spells = self.spells.take(self.covering(landmarks))
        time = spells.stop
        if restart_clock:
            time = time - landmarks[spells.subject]
            time = Ties.among(time).merge(time)
        order = time_order(time, spells.cause)
        subjects = spells.subject[order]
        cluster = np.unique(self.cluster[subjects], return_inverse=True)[1]
        return subjects, Sample(time[order], spells.cause[order], spells.weight[order], cluster)

    def offence(self, problem: str, subjects: Ints, remedy: str) -> DataError:
        return offence(problem, "subject", self.ids.gather(subjects), remedy)


def read_outcomes(
    subjects: TableLike,
    model: ModelOrFit,
    *,
    weights: str | None,
    cluster: str | None = None,
    drop: str | Iterable[str],
    also: Iterable[str] = (),
    caller: str = "evaluate",
) -> Outcomes:
    """`also` names further columns that the caller will load from the table."""
    spec = getattr(getattr(model, "model", model), "spec", None)
    if not isinstance(spec, Spec):
        raise ModelError(f"model must be a JointModel or a fit, which names the outcome, not {type(model).__name__}.")
    spec.course.refuse(caller)
    names = (spec.id, spec.entry, spec.exit, spec.cause, weights, cluster, *also)
    roles = roles_of(Selection(spec, weights=weights, cluster=cluster, predictors=False))
    table = InputTable(subjects, "subjects", [name for name in names if isinstance(name, str)], roles)
    for name in filter(None, (spec.exit, spec.cause)):
        first_with(name, "named in Surv()", [table])  # only this table knows all the columns of a pandas frame
    if also:
        table.collect(name for name in names if isinstance(name, str))
    cohort, causes = preparation.outcomes(spec, table.frame, weights=weights, cluster=cluster, drop=drop)
    if cohort.follow_up is None or not len(cohort):
        raise DataError("subjects has no row with a complete outcome. Check the table and any filter on it.")
    spells = spells_of(cohort.follow_up, np.ones(len(cohort)) if cohort.weights is None else cohort.weights)
    clusters = (
        np.arange(len(cohort)) if cohort.cluster is None else locate(cohort.cluster, distinct_ids(cohort.cluster))
    )
    scored, graph = spec.course.states or causes, spec.course.graph(causes)
    return Outcomes(spec.id, table, cohort.ids, scored, spells, clusters, spec, graph, cohort.follow_up.state)


def spells_of(follow_up: FollowUp, weights: Floats) -> Spells:
    """Rows that touch are one already, since no covariate was read that could tell them apart."""
    subject = follow_up.owner
    return Spells(subject, follow_up.start, follow_up.stop, follow_up.event, weights[subject])
