"""`Fit.report` and `pooled_report`: check what was given, then write the page."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.errors import DataError, ModelError, WriteError
from jmh_polars.files.atomic import atomic_write, check_writable
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.checks.finding import Findings
from jmh_polars.inference.checks.soundness import unquotable
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.output.labels import Labels
from jmh_polars.output.report.cohort import Steps, read_steps
from jmh_polars.output.report.contents import contents
from jmh_polars.output.report.counts import Counts
from jmh_polars.output.report.given import Tables, read_tables
from jmh_polars.output.report.page import as_html
from jmh_polars.output.report.study import Study, Unit, read_words
from jmh_polars.output.scores import ByModel, read_scores
from jmh_polars.prediction.landmarks import Drop
from jmh_polars.publication.analysis import collected
from jmh_polars.publication.pooling import comparable

_OTHER_FORMATS = (".pdf", ".doc", ".docx", ".xlsx", ".png", ".csv", ".parquet", ".jmh")

Imputed = TableLike | Sequence[TableLike] | None


def pooled_report(
    fits: Iterable[Any],
    path: str | os.PathLike[str],
    visits: Imputed = None,
    subjects: Imputed = None,
    *,
    validation: ByModel | None = None,
    title: str | None = None,
    landmark: float | None = None,
    level: float = 0.95,
    drop: Drop = (),
    unit: Unit = None,
    min_count: int | None = None,
    records: Steps = None,
    tables: Tables = None,
    labels: Labels = None,
) -> None:
    """The page of `Fit.report` for the fits of one model to imputed data sets, with every estimate pooled.

    visits, subjects: each a list with a table for each fit, or one table that all fits shared.
    validation, tables: as `pool` returns them.
    """
    fits = list(fits) if isinstance(fits, Iterable) else []
    if len(fits) < 2:
        raise ModelError("pooled_report() takes a list of two or more fits. For one, use fit.report().")
    comparable(fits, "pooled_report")
    each = [list(given) if isinstance(given, list | tuple) else [given] * len(fits) for given in (visits, subjects)]
    for name, own in zip(("visits", "subjects"), each, strict=True):
        if len(own) != len(fits):
            raise ModelError(f"There are {len(fits)} fits, but {name} is a list of {len(own)}. Give a table for each.")
    sets = list(zip(fits, *each, strict=True))
    report(sets, path, validation, title, landmark, level, drop, unit, min_count, records, tables, labels)


def report(
    sets: Sequence[tuple[Any, Any, Any]],  # each fit, with its visits and subjects
    path: str | os.PathLike[str],
    validation: ByModel | None,
    title: str | None,
    landmark: float | None,
    level: float,
    drop: Drop,
    unit: Unit,
    min_count: int | None,
    records: Steps,
    tables: Tables,
    labels: Labels,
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
    if any(visits is None and subjects is not None for _, visits, subjects in sets):
        raise ModelError("report() has subjects but no visits. Give both tables, or neither.")
    if min_count is not None and (isinstance(min_count, bool) or not isinstance(min_count, Integral) or min_count < 0):
        raise ModelError(f"min_count= takes the smallest count that may be shown, such as 10, not {min_count!r}.")
    fitted = sets[0][0].fitted
    (markers, names), steps, given = read_words(fitted, unit, labels), read_steps(records), read_tables(fitted, tables)
    scores = None if validation is None else read_scores(validation, "validation")
    if scores is not None and (foreign := set(scores.table["cause"]) - set(fitted.encoding.causes)):
        raise DataError(
            f"validation has the cause {min(foreign)!r}, which this fit has not. Give a validation of this model."
        )
    studies = []
    for fit, visits, subjects in sets:
        fitted = replace(fit.fitted, drop=tuple(sorted(drop_rules(drop) | set(fit.fitted.drop))))
        counts = Counts(fitted, int(min_count or 1))
        if visits is not None:
            visits, subjects = collected(fitted, visits, subjects)
        studies.append(Study(replace(fit, fitted=fitted), visits, subjects, markers, names, counts, level))
        if studies[-1].has_data:
            studies[-1].check()
    study = _as_one(studies) if studies[1:] else studies[0]
    text = as_html(contents(study, scores, given, steps, title, landmark))
    with atomic_write(path) as file:
        file.write(text.encode())


def _as_one(studies: list[Study]) -> Study:
    """A doubt about any one fit is a doubt about the whole: the worst fit stands for all, with the flags of all."""
    worst = min(studies, key=lambda one: (one.at_maximum, one.fitted.solution.converged, not unquotable(one.fitted)))
    checks: Findings = {}
    for name, found in (item for one in studies for item in one.fitted.checks.items()):
        if name not in checks or (found.flagged and not checks[name].flagged):
            checks[name] = found
    fit = replace(worst.fit, fitted=replace(worst.fitted, checks=checks))
    return replace(worst, fit=fit, imputations=tuple(studies))
