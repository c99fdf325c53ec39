"""What a fit draws and writes."""

import os
from typing import Any

from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.errors import DataError, ModelError, WriteError
from jmh_polars.files.atomic import atomic_write, check_writable
from jmh_polars.files.frames import TableLike, to_polars
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.output.report.contents import Study, report_html
from jmh_polars.output.scores import ByModel, read_scores
from jmh_polars.prediction.landmarks import Drop
from jmh_polars.prediction.questions import PredictionMethods

_OTHER_FORMATS = (".pdf", ".doc", ".docx", ".xlsx", ".png", ".csv", ".parquet", ".jmh")


class OutputMethods(PredictionMethods):
    """The methods of `Fit` that make a report."""

    model: Any

    def report(
        self,
        path: str | os.PathLike[str],
        visits: TableLike | None = None,
        subjects: TableLike | None = None,
        *,
        validation: ByModel | None = None,
        title: str | None = None,
        landmark: float | None = None,
        level: float = 0.95,
        drop: Drop = (),
    ) -> None:
        """Write one HTML page: does variability differ, is it associated with the events, and does it help prediction?

        The page needs no other file, runs no script and holds no ids. It is written whole or not at all.

        visits, subjects: the tables that were fitted. They add plots of the data and a likelihood-ratio test, for
            which the model is fitted once more, without the variance's random effects.
        validation: the table of `cross_validate` or `evaluate`, or a dict of them by name. The first model in it is
            compared with each of the others.
        landmark: that of `plot.incidence`.
        """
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
        if scores is not None and (foreign := set(scores.table["cause"]) - set(self.fitted.encoding.causes)):
            raise DataError(
                f"validation has the cause {min(foreign)!r}, which this fit has not. Give a validation of this model."
            )
        if visits is not None:
            # They are read several times, and an Arrow stream can be read only once.
            tables = to_polars(visits, "visits"), None if subjects is None else to_polars(subjects, "subjects")
            study = Study(self.fitted, *tables, frozenset(drop_rules(drop) | set(self.fitted.drop)))
            study.check()
        text = report_html(self.model, self.fitted, study, scores, title, landmark, level)
        with atomic_write(path) as file:
            file.write(text.encode())
