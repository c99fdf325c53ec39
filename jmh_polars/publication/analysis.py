"""A fit with its tables: reading them as it did."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association import Frozen
from jmh_polars.cohort import Cohort, encode
from jmh_polars.cohort.checking.opening import open_tables, roles_of
from jmh_polars.cohort.checking.selection import Until
from jmh_polars.cohort.cohort import Design
from jmh_polars.cohort.ids import ABSENT, locate
from jmh_polars.errors import ConvergenceWarning, DataError, DataWarning, ModelError, warn
from jmh_polars.files.frames import InputTable, TableLike, first_with
from jmh_polars.inference import Fitted
from jmh_polars.prediction.landmarks import selection_of

Tables = tuple[pl.DataFrame, pl.DataFrame | None]  # visits and subjects


class FitLike(Protocol):
    """A `Fit`, which comes after this package, or an `Analysis`."""

    @property
    def model(self) -> Any: ...

    @property
    def fitted(self) -> Fitted: ...


@dataclass(frozen=True)
class Analysis:
    """Stands for a `Fit`."""

    model: Any
    fitted: Fitted


def fitted_of(fit: FitLike, caller: str) -> Fitted:
    if not isinstance(fitted := getattr(fit, "fitted", None), Fitted):
        raise ModelError(f"{caller}() takes a fit, from JointModel.fit or load, not {type(fit).__name__}.")
    fitted.encoding.spec.course.refuse(caller)
    return fitted


def warn_unless_converged(fitted: Fitted, which: str = "The fit") -> None:
    if not fitted.solution.converged:
        warn(
            f"{which} reached no ordinary maximum, so this table is in doubt. {fitted.solution.message}",
            ConvergenceWarning,
        )


def collected(fitted: Fitted, visits: TableLike, subjects: TableLike | None, also: Mapping[str, str] = {}) -> Tables:
    """The columns that the fit reads, in memory; and `also` these, each with its use for a message.

    An Arrow stream can be read only once, and a lazy query may give other rows, or another order, each time.
    """
    selection = selection_of(fitted)
    names = [selection.spec.id, *(key.name for key in selection.keys), *also]
    if also:
        roles = replace(roles_of(selection), required=(selection.spec.id,))
        given = ((visits, "visits"), (subjects, "subjects"))[: 1 if subjects is None else 2]
        opened = [InputTable(table, title, names, roles) for table, title in given]
    else:
        opened = [table for table in open_tables(selection, visits, subjects) if table]
    for name, use in also.items():
        first_with(name, use, opened[::-1])
    frames = {table.title: pl.DataFrame(table.load(name for name in names if name in table)) for table in opened}
    return frames.get("visits", pl.DataFrame()), frames.get("subjects")


def read(fitted: Fitted, visits: TableLike, subjects: TableLike | None, until: Until = None) -> Cohort:
    """The subjects as the fit read them, with their weights. It has already warned of missing values."""
    options: dict[str, Any] = {"weights": fitted.weights, "cluster": fitted.cluster, "drop": fitted.drop}
    cohort = encode(fitted.encoding, visits, subjects, until=until, quiet=True, **options)
    if not len(cohort.time):
        raise DataError(
            "There is no usable visit" + (" up to the landmark." if until is not None else " in the tables.")
        )
    check_not_later(fitted, cohort)
    if until is None and len(cohort) != fitted.notes.subjects:
        warn(
            f"These tables hold {len(cohort):,} usable subjects, but the fit had {fitted.notes.subjects:,}. The result "
            "is for these tables. Give those that were fitted, unless that is meant.",
            DataWarning,
        )
    return cohort


def check_not_later(fitted: Fitted, cohort: Cohort) -> None:
    """A landmark fit does not say where its visits were cut off, but it does say how many there were."""
    seen = fitted.notes.visits + fitted.notes.excluded_visits
    if isinstance(fitted.association, Frozen) and len(cohort.time) > seen:
        raise DataError(
            f"These tables have {len(cohort.time):,} visits, but the fit saw {seen:,}. For a landmark fit, give only "
            "the subjects at risk then, with their visits up to it."
        )


def weights_of(cohort: Cohort) -> Floats:
    return np.ones(len(cohort)) if cohort.weights is None else cohort.weights


def design_rows(design: Design, subject: Ints, rows: Ints) -> Floats:
    """(rows, columns), where `subject` owns each of the rows."""
    columns = [column[subject if one else rows] for column, one in zip(design.columns, design.per_subject, strict=True)]
    return np.reshape(columns, (len(columns), len(rows))).T


def first_values(fitted: Fitted, cohort: Cohort, tables: Tables, name: str, constant: bool = False) -> pl.Series:
    """A column for each of the cohort's subjects: at its first row of subjects, or else its first visit with a value.

    NaN and blank text are missing. `constant` refuses a column that changes within a subject.
    """
    spec = fitted.encoding.spec
    visits, subjects = tables
    columns, order = (subjects, spec.entry) if subjects is not None and name in subjects else (visits, spec.time)
    values = columns[name].fill_nan(None) if columns[name].dtype.is_float() else columns[name]
    if values.dtype in (pl.String, pl.Categorical):
        values = values.cast(pl.String)
        values = values.set((values.str.strip_chars() == "").fill_null(False), None)
    rows = pl.DataFrame({"who": locate(columns[spec.id], cohort.ids), "value": values})
    rows = rows.with_columns(order=columns[order] if order and order in columns else 0).filter(pl.col("who") != ABSENT)
    known = rows.drop_nulls("value")
    if constant and known.select("who", "value").n_unique() > known["who"].n_unique():
        raise DataError(f"Column {name!r} changes within subjects. Make a column of its value at baseline.")
    first = (rows if columns is subjects and not constant else known).sort("order", "value", nulls_last=True)
    everyone = pl.DataFrame({"who": np.arange(len(cohort))})
    return everyone.join(first.unique("who", keep="first"), on="who", how="left", maintain_order="left")["value"]


def categories(values: pl.Series) -> tuple[list[str], Ints]:
    """The labels that occur, in an Enum's order or else sorted, and each value's place among them or ABSENT."""
    levels = values.drop_nulls().unique().sort()
    labels = levels.cast(pl.String).str.strip_suffix(".0" if values.dtype.is_float() else "")
    places = pl.DataFrame({"value": levels, "place": np.arange(len(levels))})
    found = values.to_frame("value").join(places, on="value", how="left", maintain_order="left")
    return labels.to_list(), found["place"].fill_null(ABSENT).to_numpy()
