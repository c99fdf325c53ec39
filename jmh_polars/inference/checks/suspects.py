"""`Fit.outliers`: the table of suspect readings."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from jmh_polars.cohort import Cohort, encode
from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.checks.biomarkers import alone, cohort_alone
from jmh_polars.inference.checks.gross import Judged, suspects
from jmh_polars.inference.checks.readings import Readings
from jmh_polars.inference.fitted import Fitted


def outliers(fitted: Fitted, visits: TableLike, subjects: TableLike | None, drop: str | Iterable[str]) -> pl.DataFrame:
    if not np.isfinite(fitted.solution.parameters.vector()).all():
        raise ModelError(f"This fit has no finite estimates to judge readings by. {fitted.solution.message}")
    cohort = encode(fitted.encoding, visits, subjects, drop=drop_rules(drop) | set(fitted.drop))
    tables = [_of_one(alone(fitted, m), cohort_alone(cohort, m)) for m in range(len(cohort.readings))]
    if len(tables) > 1:
        pairs = zip(tables, fitted.encoding.spec.responses, strict=True)
        tables = [table.with_columns(biomarker=pl.lit(response)) for table, response in pairs]
    return pl.concat(tables).sort(-pl.col("distance").abs(), pl.first(), "time")


def _of_one(fitted: Fitted, cohort: Cohort) -> pl.DataFrame:
    with np.errstate(all="ignore"):
        readings = Readings(cohort, fitted.solution)
        judged = Judged.of(readings)
        rows, p_values = suspects(readings, judged)
    columns = {"time": cohort.time, "observed": cohort.y, "expected": judged.expected, "distance": judged.distance}
    table = pl.DataFrame({name: values[rows] for name, values in columns.items()} | {"p_value": p_values})
    if cohort.ids.name in table.columns:
        raise DataError(f"The id column is called {cohort.ids.name!r}, as a column of the result is. Rename it.")
    return table.insert_column(0, cohort.ids.gather(readings.owner[rows]))
