"""The table of a cohort's characteristics."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.cohort import Cohort
from jmh_polars.cohort.ids import ABSENT
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.formula.syntax import Call, columns_of
from jmh_polars.inference import Fitted
from jmh_polars.publication.analysis import FitLike, categories, collected, first_values, fitted_of, read

_MOST_LEVELS = 50
_SCHEMA = pl.Schema(
    {"variable": pl.String, "level": pl.String, "group": pl.String, "text": pl.String}
    | {"count": pl.Int64, "missing": pl.Int64}
    | dict.fromkeys(["percent", "mean", "sd", "median", "q1", "q3", "standardised_difference"], pl.Float64)
)


def table_one(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    columns: str | Iterable[str] | None = None,
    by: str | None = None,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """The subjects that the fit used, at baseline, with their readings, follow-up and outcomes. It is not weighted.

    columns: by default the model's covariates.
    by: a column whose groups follow the group "all". The cause's column gives the groups by outcome.
    biomarker: the one whose readings are described. By default each is.

    Returns variable, level, group, text, count, missing, percent, mean, sd, median, q1, q3, and a group's
    standardised_difference from the first group of `by`. `text` is "count (percent)" or "median (q1 to q3)", for
    `.pivot("group", index=["variable", "level"], values="text")`.
    """
    fitted = fitted_of(fit, "table_one")
    spec = fitted.encoding.spec
    described = range(len(spec.biomarkers)) if biomarker is None else [spec.place_of(biomarker)]
    variables = spec.variables("xzwvut")
    if columns is None:
        used = dict.fromkeys([*columns_of(*variables, *spec.strata), *fitted.encoding.covariates])
        columns = [name for name in used if name not in (spec.time, spec.id)]
    names = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not all(isinstance(name, str) for name in names) or not isinstance(by, str | None):
        raise ModelError("columns= takes the names of columns, and by= the name of one.")
    if spec.id in (*names, by):
        raise ModelError(f"{spec.id!r} is the id, which is no characteristic. Leave it out.")
    uses = dict.fromkeys(names, "named in columns=") | ({} if by is None else {by: "given as by="})
    tables = collected(fitted, visits, subjects, uses)
    cohort = read(fitted, *tables)
    factors = columns_of(*spec.strata, *(v for v in variables if isinstance(v, Call) and v.function == "factor"))

    def values_of(name: str) -> pl.Series:
        return _outcome(fitted, cohort) if name == spec.cause else first_values(fitted, cohort, tables, name)

    groups = [("all", np.ones(len(cohort), np.bool_))]
    if by is not None:
        labels, place = _levels(values_of(by), by)
        groups += [(f"{by}: {label}", place == j) for j, label in enumerate(labels)]
        groups += [(f"{by} missing", place == ABSENT)] * bool((place == ABSENT).any())
    rows = [
        {"variable": "subjects", "group": g, "text": f"{who.sum():,}", "count": int(who.sum())} for g, who in groups
    ]
    for name, values in _of_entry(fitted, cohort).items():
        rows += _numbers(name, values, groups)
    for name in dict.fromkeys(names):
        values = values_of(name)
        numeric = values.dtype.is_numeric() and name not in factors and not set(values.drop_nulls().unique()) <= {0, 1}
        rows += (_numbers if numeric else _counts)(name, values, groups)
    for name, values in _of_follow_up(fitted, cohort, described).items():
        rows += _numbers(name, values, groups)
    if cohort.follow_up is not None:
        rows += _counts("outcome", _outcome(fitted, cohort), groups)
    table = pl.DataFrame(rows, schema=_SCHEMA)
    return table if len(groups) < 3 else table.with_columns(standardised_difference=_differences(table, len(groups)))


def cell_like(row: dict[str, Any]) -> str | None:
    """The text of a row whose numbers have been averaged over imputations, in the style of the text that it has."""
    if row["text"] is None or row["median"] is None:
        share = "" if row["percent"] is None else f" ({row['percent']:.1f}%)"
        return row["text"] and f"{row['count']:,}{share}"
    places = max(len(number.partition(".")[2]) for number in re.findall(r"[\d.]+", row["text"]))
    values = (format(row[name], f"z{',' * (',' in row['text'])}.{places}f") for name in ("median", "q1", "q3"))
    return "{} ({} to {})".format(*values)


def _differences(table: pl.DataFrame, groups: int) -> pl.Series:
    """The difference of means over the root of the two groups' average variance. A level counts as 0 or 1.

    The rows come in runs: all subjects, the first group, and then the others.
    """
    share = pl.col("percent") / 100
    moments = table.select(
        mean=pl.coalesce("mean", share), variance=pl.coalesce(pl.col("sd") ** 2, share * (1 - share))
    )
    mean, variance = (column.to_numpy().reshape(-1, groups) for column in moments)
    pooled = np.sqrt((variance + variance[:, 1:2]) / 2)
    difference = (mean - mean[:, 1:2]) / np.where(pooled > 0, pooled, np.nan)
    difference[:, :2] = np.nan
    return pl.Series(difference.ravel(), nan_to_null=True)


def _of_entry(fitted: Fitted, cohort: Cohort) -> dict[str, pl.Series]:
    """The time of entry, if anyone enters late. On the age scale that is the age at baseline."""
    rows = cohort.follow_up
    if rows is None or not (entry := rows.start[rows.offsets[:-1]]).max() > 0:
        return {}
    return {f"{fitted.encoding.spec.time} at entry": pl.Series(np.maximum(entry, 0))}


def _outcome(fitted: Fitted, cohort: Cohort) -> pl.Series:
    assert cohort.follow_up is not None
    if states := fitted.encoding.spec.course.states:  # that in which follow-up ended
        rows = cohort.follow_up
        last = fitted.encoding.graph.after(rows.state, rows.event)[rows.offsets[1:] - 1]
        return pl.Series(states, dtype=pl.Enum(states)).gather(last)
    labels = ["censored" + " (no event)" * ("censored" in fitted.encoding.causes), *fitted.encoding.causes]
    ends = [labels[0] if label in fitted.encoding.spec.course.recurrent else label for label in labels]
    return pl.Series(ends, dtype=pl.Enum(list(dict.fromkeys(ends)))).gather(cohort.follow_up.cause)


def _of_follow_up(fitted: Fitted, cohort: Cohort, biomarkers: Iterable[int]) -> dict[str, pl.Series]:
    found: dict[str, np.ndarray] = {}
    responses = fitted.encoding.spec.responses
    for m in biomarkers:
        own, of = cohort.of_biomarker(m), f" of {responses[m]}"
        counts = np.diff(own.offsets)
        owner = np.repeat(np.arange(len(own)), counts)
        mean = np.bincount(owner, own.y, len(own)) / np.where(counts > 0, counts, np.nan)
        squares = np.bincount(owner, (own.y - mean[owner]) ** 2, len(own))
        sd = np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))
        found |= {"readings" + of * (len(responses) > 1): counts, f"subject's mean{of}": mean, f"subject's SD{of}": sd}
    if (rows := cohort.follow_up) is not None:
        found["time at risk"] = np.add.reduceat(rows.stop - np.maximum(rows.start, 0), rows.offsets[:-1])
    return {name: pl.Series(values, nan_to_null=True) for name, values in found.items()}


def _levels(values: pl.Series, name: str) -> tuple[list[str], np.ndarray]:
    if values.dtype.is_nested() or values.n_unique() > _MOST_LEVELS:
        raise DataError(
            f"Column {name!r} has too many values to list, or is nested. Group it into {_MOST_LEVELS} or fewer, turn "
            "dates into numbers, or name other columns."
        )
    return categories(values)


def _counts(name: str, values: pl.Series, groups: list[tuple[str, np.ndarray]]) -> Iterator[dict[str, Any]]:
    labels, place = _levels(values, name)
    for j, label in enumerate(labels or [None]):
        for group, who in groups:
            count, known = int((place[who] == j).sum()), int((place[who] != ABSENT).sum())
            percent = 100 * count / known if known else None
            row = {"variable": name, "level": label, "group": group, "count": count, "missing": int(who.sum()) - known}
            yield row | {"percent": percent, "text": None if percent is None else f"{count:,} ({percent:.1f}%)"}


def _numbers(name: str, values: pl.Series, groups: list[tuple[str, np.ndarray]]) -> Iterator[dict[str, Any]]:
    values = values.cast(pl.Float64)
    finite = values.filter(values.is_finite()).to_numpy()
    spread = float(np.subtract(*np.quantile(finite, [0.75, 0.25])) or np.ptp(finite)) if len(finite) else 0.0
    places = int(np.clip(1 - np.floor(np.log10(spread or 1)), 0, 10))
    mark = "," if len(finite) and np.abs(np.median(finite)) >= 10_000 else ""  # so a calendar year has none
    style = f"z{mark}.{places}f" if (finite % 1).any() else f"z{mark}.12g"  # the median of whole numbers may be a half
    for group, who in groups:
        known = values.filter(who & values.is_finite().fill_null(False).to_numpy())
        row = {"variable": name, "group": group, "count": len(known), "missing": int(who.sum()) - len(known)}
        if not len(known):
            yield row
            continue
        quantiles = dict(zip(["median", "q1", "q3"], np.quantile(known.to_numpy(), [0.5, 0.25, 0.75]), strict=True))
        text = "{} ({} to {})".format(*(format(value, style) for value in quantiles.values()))
        yield row | quantiles | {"mean": known.mean(), "sd": known.std(), "text": text}
