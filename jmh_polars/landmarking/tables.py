"""The user's tables, in whatever layout, checked once and put in the one layout that landmarking cuts up."""

from collections.abc import Iterable

import polars as pl

from jmh_polars.association import covariates_of, resolve
from jmh_polars.cohort import outcomes, prepare
from jmh_polars.cohort.checking.causes import cause_codes
from jmh_polars.cohort.checking.events import as_causes, computed_label
from jmh_polars.cohort.checking.opening import open_tables
from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.cohort.ids import ABSENT, distinct_ids, locate
from jmh_polars.cohort.preparation import warn_if_uncensored
from jmh_polars.cohort.ties import TIE_TOLERANCE
from jmh_polars.files.frames import InputTable, TableLike
from jmh_polars.landmarking.data import LandmarkData, censoring_label, changing_columns
from jmh_polars.model import JointModel

_OF_THE_VISIT = ("time", "biomarker", "association")  # the roles that need not be in subjects


def whole_study(
    model: JointModel,
    visits: TableLike,
    subjects: TableLike | None,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    drop: str | Iterable[str] = (),
    tie_tolerance: float = TIE_TOLERANCE,
) -> LandmarkData:
    """All follow-up and all visits of the subjects whose outcome is known."""
    spec = model.spec
    selection = Selection(spec, covariates_of(resolve(model.association)), weights, cluster)
    names = list(dict.fromkeys([spec.id, *(key.name for key in selection.keys)]))
    opened = [_read(table, names) for table in open_tables(selection, visits, subjects) if table]
    visits, subjects = opened[0], opened[1] if len(opened) > 1 else None
    # Cutting at a landmark would hide some faults, such as visits after exit or of unknown ids.
    whole = prepare(
        spec,
        visits,
        subjects,
        weights=weights,
        cluster=cluster,
        covariates=selection.covariates,
        drop=drop,
        tie_tolerance=tie_tolerance,
        quiet=True,
    )
    warn_if_uncensored(spec, whole.notes)

    visits, subjects = _two_tables(selection, visits, subjects)
    known, causes = outcomes(spec, subjects, weights=weights, cluster=cluster, drop=drop)
    causes = spec.course.labels or causes
    visits, subjects = _of_subjects(visits, spec.id, known.ids), _of_subjects(subjects, spec.id, known.ids)
    cause, labels = str(spec.cause), [censoring_label(model), *(computed_label(spec, label) for label in causes)]
    given = as_causes(spec, subjects[cause])
    codes = pl.Series(cause_codes(given, cause, spec.no_event, causes), nan_to_null=True).cast(pl.Int64)
    # As an Enum, a cause that has no event after some landmark is an error there rather than quietly absent.
    subjects = subjects.with_columns(
        pl.Series(cause, labels, dtype=pl.Enum(labels)).gather(codes),
        pl.col(name for name in (spec.entry, spec.exit) if name).cast(pl.Float64),
    )
    visits = visits.with_columns(pl.col(spec.time).cast(pl.Float64))
    return LandmarkData(model, visits, subjects, weights, cluster, tie_tolerance)


def _read(opened: InputTable, names: list[str]) -> pl.DataFrame:
    columns = opened.load(name for name in names if name in opened)
    return pl.DataFrame(columns).with_columns(pl.selectors.float().fill_nan(None))


def _two_tables(selection: Selection, visits: pl.DataFrame, subjects: pl.DataFrame | None) -> tuple[pl.DataFrame, ...]:
    """Copy into subjects what visits repeat, so that a subject needs no visit before the landmark to be known."""
    spec, id = selection.spec, selection.spec.id
    of_subject = list(dict.fromkeys(key.name for key in selection.keys if key.role not in _OF_THE_VISIT))
    if subjects is None:
        in_periods = spec.entry is not None and bool(changing_columns(visits.select(id, spec.entry), id))
        subjects = visits.select(id, *(of_subject if in_periods else [])).unique(maintain_order=True)
    visits = _of_subjects(visits, id, distinct_ids(subjects[id]))
    absent = [name for name in visits.columns if name not in subjects.columns]
    covariates = [name for name in absent if name not in (*of_subject, spec.time, *spec.measured)]
    changing = changing_columns(visits.select(id, *covariates), id)
    copied = [name for name in absent if name in of_subject] + [name for name in covariates if name not in changing]
    repeated = visits.group_by(id).agg(pl.col(name).drop_nulls().first() for name in copied)
    return visits, subjects.join(repeated, on=id, how="left", maintain_order="left")


def _of_subjects(table: pl.DataFrame, id: str, ids: pl.Series) -> pl.DataFrame:
    """The rows of these subjects, with their ids spelt as they are there."""
    position = locate(table[id], ids)
    return table.filter(position != ABSENT).with_columns(ids.gather(position[position != ABSENT]).alias(id))
