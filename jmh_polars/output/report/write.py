"""`Fit.report`: check what was given, then write the page."""

import os
from dataclasses import replace
from numbers import Integral
from typing import Any

from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.errors import DataError, ModelError, WriteError
from jmh_polars.files.atomic import atomic_write, check_writable
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.output.report.cohort import Steps, read_steps
from jmh_polars.output.report.contents import contents
from jmh_polars.output.report.counts import Counts
from jmh_polars.output.report.given import Tables, read_tables
from jmh_polars.output.report.page import as_html
from jmh_polars.output.report.study import Study, Unit, read_units
from jmh_polars.output.scores import ByModel, read_scores
from jmh_polars.prediction.landmarks import Drop
from jmh_polars.publication.analysis import collected

_OTHER_FORMATS = (".pdf", ".doc", ".docx", ".xlsx", ".png", ".csv", ".parquet", ".jmh")


def report(
    fit: Any,
    path: str | os.PathLike[str],
    visits: TableLike | None,
    subjects: TableLike | None,
    validation: ByModel | None,
    title: str | None,
    landmark: float | None,
    level: float,
    drop: Drop,
    unit: Unit,
    min_count: int | None,
    records: Steps,
    tables: Tables,
) -> None:
    check_writable(path)
    if os.fspath(path).lower().endswith(_OTHER_FORMATS):
        raise WriteError(
            f"Cannot write {os.fspath(path)}: the report is a web page, so end the name with .html. "
            "A browser can print it to PDF."
        )
    normal_quantile(level)
    if not isinstance(title, str | None):
        raise ModelError(f"title= takes text, not {type(title).__name__}.")
    if visits is None and subjects is not None:
        raise ModelError("report() has subjects but no visits. Give both tables, or neither.")
    if min_count is not None and (isinstance(min_count, bool) or not isinstance(min_count, Integral) or min_count < 0):
        raise ModelError(f"min_count= takes the smallest count that may be shown, such as 10, not {min_count!r}.")
    fitted = replace(fit.fitted, drop=tuple(sorted(drop_rules(drop) | set(fit.fitted.drop))))
    (markers, time), steps, given = read_units(fitted, unit), read_steps(records), read_tables(fitted, tables)
    scores = None if validation is None else read_scores(validation, "validation")
    if scores is not None and (foreign := set(scores.table["cause"]) - set(fitted.encoding.causes)):
        raise DataError(
            f"validation has the cause {min(foreign)!r}, which this fit has not. Give a validation of this model."
        )
    if visits is not None:
        visits, subjects = collected(fitted, visits, subjects)
    counts = Counts(fitted, int(min_count or 1))
    study = Study(replace(fit, fitted=fitted), visits, subjects, markers, time, counts, level)
    if study.has_data:
        study.check()
    text = as_html(contents(study, scores, given, steps, title, landmark))
    with atomic_write(path) as file:
        file.write(text.encode())
