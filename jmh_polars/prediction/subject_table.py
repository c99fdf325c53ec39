"""Results as long tables keyed by id."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.errors import DataError

Labels = tuple[str, ...]


def subject_table(
    cohort: Cohort, columns: Mapping[str, np.ndarray | Labels], owner: Ints | None = None
) -> pl.DataFrame:
    """A row for each cell of arrays that broadcast to (subjects, ...), sorted by id. Labels run along the last axis.

    With `owner` the arrays are flat, and that gives each row's subject.
    """
    if cohort.ids.name in columns:
        raise DataError(f"The id column is called {cohort.ids.name!r}, as a column of the result is. Rename it.")
    arrays = {name: np.arange(len(v)) if isinstance(v, tuple) else v for name, v in columns.items()}
    shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    if owner is None:
        owner = np.repeat(np.arange(len(cohort)), int(np.prod(shape[1:])))
    series = [cohort.ids.gather(owner)]
    for name, values in columns.items():
        flat = np.broadcast_to(arrays[name], shape).flatten()
        series.append(
            pl.Series(name, values, pl.String).gather(flat) if isinstance(values, tuple) else pl.Series(name, flat)
        )
    table = pl.DataFrame(series)
    return table if cohort.ids.is_sorted() else table.sort(pl.first(), maintain_order=True)


def require_finite(cohort: Cohort, values: Floats, owner: Ints) -> Floats:
    """The values, unless a row of them is not finite. `owner` is each row's subject."""
    lost = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if lost.any():
        raise offence(
            "The model gives no finite answer",
            "subject",
            cohort.ids.gather(np.unique(owner[lost])),
            "Check that their values and times have the units of the fit's data, and that the fit converged.",
        )
    return values
