"""Two small tables and the means to compare cohorts, for the tests of formulas and data."""

import numpy as np
import polars as pl

from jmh_polars.cohort import prepare
from jmh_polars.formula import parse_model

MODEL = {
    "mean": "y ~ age + sex + t + (t | id)",
    "variance": "~ age + (1 | id)",
    "hazard": "Surv(exit, cause) ~ age + sex",
    "time": "t",
}
SUBJECTS = pl.DataFrame(
    {
        "id": [1, 2, 3, 10, 11, 20],
        "exit": [5.0, 2.0, 4.0, 2.0, 6.0, 3.0],
        "cause": [1, 2, 0, 1, 0, 2],
        "age": [50.0, 61.0, 72.0, 58.0, 45.0, 66.0],
        "sex": ["Female", "Male", "Male", "Female", "Male", "Female"],
    }
)
# Subject 20 has no visit and 10 has one; 2 has one at its exit, 3 two at one time, and 11 one before time zero.
VISITS = pl.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 3, 3, 3, 10, 11, 11],
        "t": [0.0, 1.0, 3.0, 0.0, 2.0, 0.0, 1.5, 1.5, 0.5, -1.0, 4.0],
        "y": [120.0, 124.0, 119.0, 131.0, 140.0, 150.0, 149.0, 141.0, 128.0, 110.0, 115.0],
        "dose": [1.0, 1.0, 2.0, 3.0, 4.0, 0.0, 5.0, 5.0, 7.0, 8.0, 6.0],
    }
)
# Start-stop rows: 1 changes its drug at 1 and back at 3, 3 has a gap, and 11 enters late.
PERIODS = pl.DataFrame(
    [
        (1, 0.0, 1.0, 0, 0.0),
        (1, 1.0, 3.0, 0, 1.0),
        (1, 3.0, 5.0, 1, 0.0),
        (2, 0.0, 2.0, 2, 1.0),
        (3, 0.0, 1.0, 0, 0.0),
        (3, 2.0, 4.0, 0, 0.0),
        (10, 0.0, 2.0, 1, 0.0),
        (11, 2.5, 6.0, 0, 1.0),
        (20, 0.0, 3.0, 2, 1.0),
    ],
    schema=["id", "entry", "exit", "cause", "drug"],
    orient="row",
).join(SUBJECTS.select("id", "age", "sex"), on="id", maintain_order="left")
START_STOP = "Surv(entry, exit, cause) ~ age + drug"


def prepared(visits=VISITS, subjects=SUBJECTS, **arguments):
    """`prepare` on the small model; an argument of `parse_model` replaces the model's own."""
    model = MODEL | {name: arguments.pop(name) for name in [*MODEL, "censored", "id"] if name in arguments}
    return prepare(parse_model(**model), visits, subjects, **arguments)


def changed(table, column, rows, value):
    """The table with `value` in some rows of a column."""
    hit = pl.int_range(pl.len()).is_in(rows)
    return table.with_columns(pl.when(hit).then(pl.lit(value)).otherwise(column).alias(column))


def matrix(design, offsets):
    """A design with one row for each visit, or row of follow-up."""
    pairs = zip(design.columns, design.per_subject, strict=True)
    return np.column_stack([np.repeat(column, np.diff(offsets)) if one else column for column, one in pairs])


def contents(cohort):
    """All that a fit reads, as plain lists, so that == compares bit for bit."""
    designs = [cohort.x, cohort.z, cohort.w, cohort.v]
    arrays = [cohort.offsets, cohort.time, cohort.y, cohort.weights]
    if rows := cohort.follow_up:
        designs.append(rows.u)
        arrays += [rows.offsets, rows.start, rows.stop, rows.stratum, rows.cause]
    arrays += [column for design in designs for column in design.columns]
    return [(d.names, d.per_subject) for d in designs] + [None if a is None else a.tolist() for a in arrays]
