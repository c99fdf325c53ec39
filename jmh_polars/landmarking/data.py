"""The data of one landmark: those at risk then, their visits so far, and their covariates held as they were."""

from dataclasses import dataclass, replace

import polars as pl

from jmh_polars.association import Frozen
from jmh_polars.cohort.checking.causes import cause_label
from jmh_polars.cohort.checking.events import computed_label
from jmh_polars.cohort.ties import TIE_TOLERANCE
from jmh_polars.derivation import derive
from jmh_polars.model import JointModel


@dataclass(frozen=True)
class LandmarkData:
    """A model and the tables to fit it to. Change any part with `dataclasses.replace`.

    The tables hold only the columns in use. The id has one dtype in both, the outcome is in `subjects`, times are
    Float64, and the cause is an Enum whose first category means censored. Where Surv() computes the cause, as
    with `status == 2`, that column holds the result.
    """

    model: JointModel
    visits: pl.DataFrame
    subjects: pl.DataFrame  # one row a subject, or start-stop rows
    weights: str | None = None
    cluster: str | None = None
    tie_tolerance: float = TIE_TOLERANCE

    def at(self, landmark: float) -> "LandmarkData":
        """Those at risk just after the landmark, with their visits up to it and the hazard's terms frozen at it."""
        spec = self.model.spec
        id, started = pl.col(spec.id), ~self._is_later(spec.entry, landmark)
        subjects = present = self._rows_covering(landmark)
        if spec.entry is not None:
            # Earlier rows stay as they are, because the mean may read its covariates' history from them.
            rows = self.subjects.filter(id.is_in(present[spec.id].implode()))
            held = present.unique(spec.id).drop(spec.entry, str(spec.exit), str(spec.cause))
            later = rows.filter(~started).select(spec.id, spec.entry, spec.exit, spec.cause).join(held, on=spec.id)
            subjects = pl.concat([rows.filter(started), later.select(rows.columns)]).sort(spec.id, spec.entry)
            if spec.smooth:  # see `landmarking.entry`
                subjects = subjects.filter(self._is_later(spec.exit, landmark))
                subjects = subjects.with_columns(pl.col(spec.entry).clip(lower_bound=landmark))
        known = ~self._is_later(spec.time, landmark) | pl.col(spec.time).is_null()  # the fit counts what is missing
        visits = self.visits.filter(known, id.is_in(present[spec.id].implode()))
        model = derive(self.model, association=Frozen(self.model.association, landmark))
        return replace(self, model=model, visits=visits, subjects=subjects)

    def at_risk(self, time: float) -> pl.Series:
        """The ids of those who are under follow-up, and free of events, just after the time."""
        return self._rows_covering(time)[self.model.spec.id].unique(maintain_order=True)

    def censored_at(self, time: float) -> "LandmarkData":
        """Follow-up cut off at a time. An event at exactly that time still counts."""
        spec = self.model.spec
        exit, cause, beyond = str(spec.exit), str(spec.cause), self._is_later(spec.exit, time)
        censored = pl.lit(censoring_label(self.model), dtype=self.subjects.schema[cause])
        subjects = self.subjects.with_columns(
            pl.when(beyond).then(time).otherwise(exit).alias(exit),
            pl.when(beyond).then(censored).otherwise(cause).alias(cause),
        )
        if spec.entry is not None:
            subjects = subjects.filter(pl.col(spec.entry) < time - self.tie_tolerance * abs(time))
        return replace(self, subjects=subjects)

    def _rows_covering(self, time: float) -> pl.DataFrame:
        spec = self.model.spec
        return self.subjects.filter(~self._is_later(spec.entry, time), self._is_later(spec.exit, time))

    def _is_later(self, column: str | None, time: float) -> pl.Expr:
        """Later by more than rounding. Without an entry column nobody enters later."""
        return pl.lit(False) if column is None else pl.col(column) > time + self.tie_tolerance * abs(time)


def censoring_label(model: JointModel) -> str:
    spec = model.spec
    return computed_label(spec, cause_label(0 if spec.no_event is None else spec.no_event))


def changing_columns(table: pl.DataFrame, id: str) -> frozenset[str]:
    """Those that have more than one value within some subject."""
    names = [name for name in table.columns if name != id]
    counts = table.group_by(id).agg(pl.col(name).drop_nulls().n_unique() for name in names)
    return frozenset(name for name in names if (counts[name] > 1).any())
