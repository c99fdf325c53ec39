"""`Fit.report`: check what was given, then write the page."""

import os

from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.cohort.checking.opening import open_tables
from jmh_polars.errors import DataError, ModelError, WriteError
from jmh_polars.files.atomic import atomic_write, check_writable
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.fitted import Fitted, Refittable
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.output.report.contents import Study, report_html
from jmh_polars.output.scores import ByModel, read_scores
from jmh_polars.prediction.landmarks import Drop, selection_of

_OTHER_FORMATS = (".pdf", ".doc", ".docx", ".xlsx", ".png", ".csv", ".parquet", ".jmh")


def report(
    model: Refittable,
    fitted: Fitted,
    path: str | os.PathLike[str],
    visits: TableLike | None,
    subjects: TableLike | None,
    validation: ByModel | None,
    title: str | None,
    landmark: float | None,
    level: float,
    drop: Drop,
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
    scores, study = None if validation is None else read_scores(validation, "validation"), None
    if scores is not None and (foreign := set(scores.table["cause"]) - set(fitted.encoding.causes)):
        raise DataError(
            f"validation has the cause {min(foreign)!r}, which this fit has not. Give a validation of this model."
        )
    if visits is not None:
        # They are read several times, and an Arrow stream can be read only once.
        seen, people = (table and table.frame for table in open_tables(selection_of(fitted), visits, subjects))
        study = Study(fitted, seen, people, frozenset(drop_rules(drop) | set(fitted.drop)))
        study.check()
    text = report_html(model, fitted, study, scores, title, landmark, level)
    with atomic_write(path) as file:
        file.write(text.encode())
