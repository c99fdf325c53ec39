"""Frames of risks or of a prognostic index, perhaps another program's, as checked rows that know their subject."""

import math
from numbers import Real

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats
from jmh_polars.cohort.checking.causes import cause_label
from jmh_polars.cohort.checking.columns import is_text, numbers
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.cohort.ids import ABSENT, distinct_ids, locate
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import InputTable, TableLike, first_with
from jmh_polars.validation.outcomes import Outcomes

_ROUNDING = 1e-9  # how far a computed probability may stray outside [0, 1]
_OF_STATES = {"cause": "state", "risk": "probability"}


def read_risks(risk: TableLike, outcomes: Outcomes, title: str = "risk") -> pl.DataFrame:
    """The columns subject, cause, landmark, horizon and risk."""
    source = _Source(risk, title, outcomes, ["landmark", "horizon", "risk"])
    landmark, horizon, value = source.times("landmark"), source.times("horizon"), source.numbers("risk")
    remedy = "A horizon is a time on the same scale as the landmark, not a window after it."
    source.refuse(horizon < landmark, "Column 'horizon'", "is before the landmark", remedy)
    outside = (value < -_ROUNDING) | (value > 1 + _ROUNDING)
    source.refuse(outside, "Column 'risk'", "is outside 0 to 1", "Give probabilities, not percentages or scores.")
    return source.rows(landmark=landmark, horizon=horizon, risk=value)


def read_index(index: TableLike, outcomes: Outcomes, landmark: float, horizon: float | None) -> pl.DataFrame:
    """The columns subject, cause, landmark, horizon (infinite for None) and index."""
    landmark = finite_time("landmark", landmark)
    horizon = math.inf if horizon is None else finite_time("horizon", horizon)
    if horizon <= landmark:
        raise ModelError(f"The horizon, {horizon:g}, must be after the landmark, {landmark:g}.")
    source = _Source(index, "index", outcomes, ["index"])
    return source.rows(index=source.numbers("index")).with_columns(landmark=landmark, horizon=horizon)


def finite_time(argument: str, value: float) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{argument} takes a time as a finite number, not {value!r}.")
    return float(value)


class _Source:
    def __init__(self, frame: TableLike, title: str, outcomes: Outcomes, names: list[str]) -> None:
        spelt = _OF_STATES if outcomes.spec.course.transitions else {}
        given = {name: spelt.get(name, name) for name in [outcomes.id, "cause", *names]}
        table = InputTable(frame, title, list(given.values()))
        for name in given.values():
            first_with(name, "which scoring needs", [table])
        self._title, self._outcomes, columns = title, outcomes, table.load(given.values())
        self._columns = {name: columns[column] for name, column in given.items()}
        self._ids = self._columns[outcomes.id]
        if not len(self._ids):
            raise DataError(f"{title} has no rows, so there is nothing to score. Check any filter on it.")

    def numbers(self, name: str) -> Floats:
        return numbers(self._columns[name], name)

    def times(self, name: str) -> Floats:
        """Single precision is read as it prints, so that a horizon of 4.1 ties with an event at 4.1."""
        column = self._columns[name]
        times = numbers(column.cast(pl.String).cast(pl.Float64) if column.dtype == pl.Float32 else column, name)
        self.refuse(~np.isfinite(times), f"Column {name!r}", "is missing or infinite", "Fill in or remove these rows.")
        return times

    def refuse(self, offending: Bools, column: str, problem: str, remedy: str) -> None:
        if offending.any():
            raise offence(f"{column} of {self._title} {problem}", "row", self._ids.filter(offending), remedy)

    def rows(self, **columns: Floats) -> pl.DataFrame:
        """Without the rows of subjects whose outcome was left out, as reading the outcomes has already said."""
        outcomes = self._outcomes
        subject = locate(self._ids, outcomes.ids)
        if (subject == ABSENT).any():
            listed = distinct_ids(outcomes.table.load([outcomes.id])[outcomes.id])
            remedy = "Add those subjects, or remove their predictions."
            unknown = locate(self._ids, listed) == ABSENT
            self.refuse(unknown, f"Column {outcomes.id!r}", "has ids that are not in subjects", remedy)
        if (subject == ABSENT).all():
            raise DataError(f"No subject of {self._title} has a complete outcome in subjects. Check both tables.")
        return pl.DataFrame({"subject": subject, "cause": self._causes(), **columns}).filter(subject != ABSENT)

    def _causes(self) -> pl.Series:
        """As an Enum, in the order of the outcomes' causes."""
        column, known = self._columns["cause"], self._outcomes.causes
        column = column.fill_nan(None) if column.dtype.is_float() else column
        self.refuse(column.is_null().to_numpy(), "Column 'cause'", "is missing", "Say which cause each row predicts.")
        labels = {value: cause_label(value) for value in column.unique()}
        found = sorted(labels.values(), key=lambda label: (self._outcomes.code(label), label))
        if known and not set(found) & set(known):
            raise DataError(
                f"Column 'cause' of {self._title} holds {found[:10]}, but the events in subjects are {list(known)}. "
                "Give the causes the same labels in both tables."
            )
        text = column.cast(pl.String) if is_text(column) else column.replace_strict(labels, return_dtype=pl.String)
        return text.cast(pl.Enum(found))
