"""A fit with its tables: reading them as it did, and fitting a changed model in the same way."""

import inspect
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association import Association, Feature, Process
from jmh_polars.cohort import Cohort, encode
from jmh_polars.cohort.checking.selection import Until
from jmh_polars.cohort.cohort import Design
from jmh_polars.cohort.ids import ABSENT, locate
from jmh_polars.errors import ConvergenceWarning, DataError, DataWarning, ModelError, warn
from jmh_polars.files.frames import InputTable, TableLike, first_with, to_polars
from jmh_polars.inference import Fitted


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


@dataclass(frozen=True, eq=False)
class Written(Association):
    """Features that are already written for one model's random effects."""

    terms: dict[str, Feature]

    def features(self, process: Process) -> dict[str, Feature]:
        return self.terms


def fitted_of(fit: FitLike, caller: str) -> Fitted:
    if not isinstance(fitted := getattr(fit, "fitted", None), Fitted):
        raise ModelError(f"{caller}() takes a fit, from JointModel.fit or load, not {type(fit).__name__}.")
    return fitted


def warn_unless_converged(fitted: Fitted, which: str = "The fit") -> None:
    if not fitted.solution.converged:
        warn(
            f"{which} reached no ordinary maximum, so this table is in doubt. {fitted.solution.message}",
            ConvergenceWarning,
        )


def rereadable(visits: TableLike, subjects: TableLike | None) -> tuple[Any, Any]:
    """An Arrow stream can be read only once."""
    return to_polars(visits, "visits"), None if subjects is None else to_polars(subjects, "subjects")


def read(fitted: Fitted, visits: TableLike, subjects: TableLike | None, until: Until = None) -> Cohort:
    """The subjects as the fit read them, with their weights. It has already warned of missing values."""
    options: dict[str, Any] = {"weights": fitted.weights, "cluster": fitted.cluster, "drop": fitted.drop}
    cohort = encode(fitted.encoding, visits, subjects, until=until, quiet=True, **options)
    if not len(cohort.time):
        raise DataError(
            "There is no usable visit" + (" up to the landmark." if until is not None else " in the tables.")
        )
    if until is None and len(cohort) != fitted.notes.subjects:
        warn(
            f"These tables hold {len(cohort):,} usable subjects, but the fit had {fitted.notes.subjects:,}. The result "
            "is for these tables. Give those that were fitted, unless that is meant.",
            DataWarning,
        )
    return cohort


def refit(
    fit: FitLike, visits: TableLike, subjects: TableLike | None, changes: dict[str, Any], **overrides: Any
) -> Fitted:
    """The model with some fields changed, under every argument of `JointModel.fit` that the fit keeps by that name."""
    model, fitted = replace(fit.model, **changes), fit.fitted
    kept = {field.name for field in fields(fitted)} & set(inspect.signature(model.fit).parameters)
    options = {name: getattr(fitted, name) for name in kept} | {"exclude_last": fitted.encoding.exclude_last}
    options["control"] = replace(fitted.control, checks=False)
    options["se"] = None if fitted.solution.se == "none" else fitted.solution.se
    if not isinstance(fit, Analysis) and (model.mean, model.variance) == (fit.model.mean, fit.model.variance):
        options["start"] = fit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the first fit gave them
        return model.fit(visits, subjects, **options | overrides).fitted


def weights_of(cohort: Cohort) -> Floats:
    return np.ones(len(cohort)) if cohort.weights is None else cohort.weights


def design_rows(design: Design, subject: Ints, rows: Ints) -> Floats:
    """(rows, columns), where `subject` owns each of the rows."""
    columns = [column[subject if one else rows] for column, one in zip(design.columns, design.per_subject, strict=True)]
    return np.reshape(columns, (len(columns), len(rows))).T


def first_values(
    fitted: Fitted, cohort: Cohort, tables: tuple[Any, Any], name: str, use: str, constant: bool = False
) -> pl.Series:
    """A column for each of the cohort's subjects: at its first row of subjects, or else its first visit with a value.

    NaN and blank text are missing. `constant` refuses a column that changes within a subject.
    """
    spec = fitted.encoding.spec
    given = {"subjects": tables[1], "visits": tables[0]}
    table = first_with(name, use, [InputTable(one, title, None) for title, one in given.items() if one is not None])
    order = spec.entry if table.title == "subjects" else spec.time
    columns = table.load([spec.id, name, *[order] * (order in table.names)])  # type: ignore[list-item]
    values = columns[name].fill_nan(None) if columns[name].dtype.is_float() else columns[name]
    if values.dtype in (pl.String, pl.Categorical):
        values = values.cast(pl.String)
        values = values.set((values.str.strip_chars() == "").fill_null(False), None)
    rows = pl.DataFrame({"who": locate(columns[spec.id], cohort.ids), "value": values})
    rows = rows.with_columns(order=columns.get(order or "", 0)).filter(pl.col("who") != ABSENT)
    known = rows.drop_nulls("value")
    if constant and known.select("who", "value").n_unique() > known["who"].n_unique():
        raise DataError(f"Column {name!r}, {use}, changes within subjects. Make a column of its value at baseline.")
    first = (rows if table.title == "subjects" and not constant else known).sort("order", "value", nulls_last=True)
    everyone = pl.DataFrame({"who": np.arange(len(cohort))})
    return everyone.join(first.unique("who", keep="first"), on="who", how="left", maintain_order="left")["value"]


def categories(values: pl.Series) -> tuple[list[str], Ints]:
    """The labels that occur, in an Enum's order or else sorted, and each value's place among them or ABSENT."""
    levels = values.drop_nulls().unique().sort()
    labels = levels.cast(pl.String).str.strip_suffix(".0" if values.dtype.is_float() else "")
    places = pl.DataFrame({"value": levels, "place": np.arange(len(levels))})
    found = values.to_frame("value").join(places, on="value", how="left", maintain_order="left")
    return labels.to_list(), found["place"].fill_null(ABSENT).to_numpy()
