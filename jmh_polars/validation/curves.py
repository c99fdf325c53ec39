"""Observed cumulative incidence by group, as a table."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.ids import ABSENT, locate
from jmh_polars.errors import DataError, DataWarning, ModelError, warn
from jmh_polars.files.frames import TableLike, first_with
from jmh_polars.inference.risk_limits import incidence_limits
from jmh_polars.validation.incidence import Incidence, Spells
from jmh_polars.validation.outcomes import ModelOrFit, Outcomes, read_outcomes
from jmh_polars.validation.scored_tables import finite_time

_COLUMNS = ("cause", "time", "at_risk", "events", "incidence", "std_error", "conf_low", "conf_high")


def aalen_johansen(
    subjects: TableLike,
    model: ModelOrFit,
    by: str | Iterable[str] | None = None,
    *,
    times: float | Iterable[float] | None = None,
    landmark: float | None = None,
    weights: str | None = None,
    drop: str | Iterable[str] = (),
    level: float = 0.95,
) -> pl.DataFrame:
    """The cumulative incidence of each cause without a model, in each group of the columns `by`.

    `model` (or a fit) says which columns of `subjects` hold the id and the outcome. There is a row for each exit time
    in a group, or for each of `times`. With a `landmark`, the curves start there, among those still event-free.

    Returns the columns `by`, then `cause`, `time`, `at_risk`, `events` (so far), `incidence`, `std_error`, `conf_low`
    and `conf_high`. The incidence is null at a time after a group's follow-up has ended.
    """
    names, limits = _group_names(by), incidence_limits("incidence", level)
    asked = None if times is None else _sorted_times(times)
    outcomes = read_outcomes(subjects, model, weights=weights, drop=drop, also=names, caller="aalen_johansen")
    if not outcomes.causes:
        raise DataError(
            "Every subject is censored, so there is no cause to draw a curve for. Check the cause's coding."
        )
    spells = outcomes.spells if landmark is None else _after(outcomes, finite_time("landmark", landmark))
    labels, group = _groups(outcomes, names)
    tables, exhausted = [], False
    for number, own in _split(spells, group[spells.subject]):
        curve = Incidence(own)
        exhausted |= bool((curve.survival[:-1] == 0).any())
        table = pl.concat(_curve_table(curve, outcomes, cause, asked) for cause in outcomes.causes)
        tables.append((number, table))
    if exhausted:
        warn(
            "Everyone at risk had an event before some later subjects entered, so the curve cannot rise after that. "
            "Start the curves where more are at risk, with landmark=.",
            DataWarning,
        )
    rows = np.repeat([number for number, _ in tables], [len(table) for _, table in tables])
    curves = pl.concat(table for _, table in tables).with_columns(limits)
    return pl.DataFrame([*(column.gather(rows) for column in labels), *curves])


def _group_names(by: str | Iterable[str] | None) -> list[str]:
    given = [] if by is None else list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    for name in given:
        if not isinstance(name, str):
            raise ModelError(f"by= takes names of columns of subjects, not {type(name).__name__}.")
        if name in _COLUMNS:
            raise ModelError(f"by={name!r} is also the name of a column of the result. Rename it in subjects.")
    return list(dict.fromkeys(map(str, given)))


def _sorted_times(times: float | Iterable[float]) -> Floats:
    return np.unique([finite_time("times", time) for time in (times if isinstance(times, Iterable) else [times])])


def _after(outcomes: Outcomes, landmark: float) -> Spells:
    spells = outcomes.spells.take(outcomes.spells.stop > outcomes.ties.snap(np.array([landmark])))
    if not len(spells.stop):
        raise DataError(f"Nobody is followed beyond the landmark, {landmark:g}. Choose an earlier one.")
    return spells


def _groups(outcomes: Outcomes, names: list[str]) -> tuple[list[pl.Series], Ints]:
    """The groups' sorted labels, a series a column, and each subject's group. Missing labels make a group, the last."""
    if not names:
        return [], np.zeros(len(outcomes.ids), dtype=np.int64)
    for name in names:
        first_with(name, "given as by=", [outcomes.table])
    columns = outcomes.table.load([outcomes.id, *names])
    keys = {
        str(j): c.fill_nan(None) if c.dtype.is_float() else c for j, c in enumerate(map(columns.__getitem__, names))
    }
    rows = pl.DataFrame({"subject": locate(columns[outcomes.id], outcomes.ids)} | keys)
    rows = rows.filter(pl.col("subject") != ABSENT).unique()
    varying = rows["subject"].filter(rows["subject"].is_duplicated()).unique().to_numpy()
    if len(varying):
        raise outcomes.offence(f"The group {names} varies within subjects", varying, "Group by baseline values.")
    labels = rows.drop("subject").unique().sort(list(keys), nulls_last=True)
    group = rows.join(labels.with_row_index("group"), on=list(keys), nulls_equal=True).sort("subject")["group"]
    return [column.alias(name) for column, name in zip(labels, names, strict=True)], group.cast(pl.Int64).to_numpy()


def _split(spells: Spells, group: Ints) -> Iterator[tuple[int, Spells]]:
    order = np.argsort(group, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        yield int(group[rows[0]]), spells.take(rows)


def _curve_table(curve: Incidence, outcomes: Outcomes, cause: str, asked: Floats | None) -> pl.DataFrame:
    code, times = outcomes.code(cause), curve.times if asked is None else outcomes.ties.snap(asked)
    incidence, std_error = curve.at(code, times), curve.std_error_at(code, times)
    unknown = (times > curve.times[-1]) & (curve.survival[-1] > 0)
    at_risk, events = curve.counts(code, times)
    columns = {"time": times if asked is None else asked, "at_risk": at_risk, "events": events}
    columns |= {"incidence": np.where(unknown, np.nan, incidence), "std_error": np.where(unknown, np.nan, std_error)}
    return pl.DataFrame(columns, nan_to_null=True).select(pl.lit(cause).alias("cause"), pl.all())
