"""Landmarks under a smooth baseline, which counts all time at risk and not only the event times.

Everyone must then enter at the landmark, so the model needs an entry column, and the rows that end earlier must go.
"""

from dataclasses import replace

import polars as pl

from jmh_polars.association import covariates_of, resolve
from jmh_polars.association.language import walk
from jmh_polars.association.structure import features_of
from jmh_polars.derivation import derive
from jmh_polars.formula import editing
from jmh_polars.formula.syntax import columns_of
from jmh_polars.landmarking.data import LandmarkData, changing_columns
from jmh_polars.refusals import EARLIER_ROWS, refuse_together


def ready_for_entry(study: LandmarkData, last_landmark: float) -> LandmarkData:
    """The same study, in a form that loses nothing when `at` moves each entry to a landmark."""
    if study.model.spec.entry is not None:
        study = _with_history_in_visits(study, last_landmark)
    return _with_entry_column(study)


def _with_entry_column(study: LandmarkData) -> LandmarkData:
    """A new one, unless Surv() has one that is not also a covariate."""
    model, spec = study.model, study.model.spec
    read = {*spec.hazard_columns, *covariates_of(resolve(model.association)), *_of_rows(study, "xzwv")}
    if spec.entry is not None and spec.entry not in read:
        return study
    name = "landmark_entry"
    while name in study.subjects or name in study.visits:
        name += "_"
    entry = pl.lit(0.0) if spec.entry is None else pl.col(spec.entry)
    return replace(
        study,
        model=derive(model, editing.with_outcome(spec, entry=name)),
        subjects=study.subjects.with_columns(entry.alias(name)),
    )


def _with_history_in_visits(study: LandmarkData, last_landmark: float) -> LandmarkData:
    """Give each visit the covariates that the mean and the variance would read from the row in force at it."""
    spec = study.model.spec
    id, entry = spec.id, str(spec.entry)
    changing = changing_columns(study.subjects.filter(pl.col(entry) <= last_landmark), id)
    if changing & _read_before_the_landmark(study):
        refuse_together(["landmark()", *study.model._options, EARLIER_ROWS])
    if not (names := [name for name in _of_rows(study, "xzwv") if name in changing]):
        return study
    # The first row also holds for the visits before it.
    start = pl.when(pl.col(entry) > pl.col(entry).min().over(id)).then(entry).otherwise(-float("inf"))
    rows = study.subjects.select(id, *names, start.alias(spec.time)).sort(spec.time)
    visits = study.visits.sort(spec.time).join_asof(rows, on=spec.time, by=id, check_sortedness=False)
    return replace(study, visits=visits)


def _read_before_the_landmark(study: LandmarkData) -> set[str]:
    """The columns of subjects whose earlier rows the association needs, or that its designs read."""
    association = resolve(study.model.association)
    parts = [part for feature in features_of(association).values() for part in walk(feature)]
    letters = "".join(part.value[0] for part in parts if part.kind == "design")
    looks_back = any(part.kind in ("lag", "area", "at") for part in parts)
    return {*_of_rows(study, letters), *(covariates_of(association) if looks_back else ())}


def _of_rows(study: LandmarkData, letters: str) -> list[str]:
    """The columns that these designs read from subjects."""
    return [name for name in columns_of(*study.model.spec.variables(letters)) if name not in study.visits]
