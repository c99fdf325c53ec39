"""Applies the input rules: refuses offenders by name or drops them as asked, and keeps the counts."""

import copy
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.checking.rows import Rows
from jmh_polars.cohort.cohort import Key
from jmh_polars.cohort.ids import first_ids, some_ids
from jmh_polars.cohort.notes import DROP_RULES, counted
from jmh_polars.errors import DataError, ModelError


def drop_rules(drop: str | Iterable[str]) -> frozenset[str]:
    rules = list(drop) if isinstance(drop, Iterable) and not isinstance(drop, str) else [drop]
    for rule in rules:
        if not isinstance(rule, str) or rule not in DROP_RULES:
            raise ModelError(f"drop= has no rule {rule!r}. Choose from {', '.join(DROP_RULES)}.")
    return frozenset(rules)


class Offence(NamedTuple):
    """The common form of a broken rule. Those that parts of a cohort find add up."""

    problem: str
    unit: str
    total: int
    ids: pl.Series  # of the first few offenders
    remedy: str

    def error(self) -> DataError:
        error = DataError(f"{self.problem}: {counted(self.total, self.unit)} ({some_ids(self.ids)}). {self.remedy}")
        vars(error)["offence"] = self
        return error

    @staticmethod
    def behind(error: Exception) -> "Offence | None":
        return vars(error).get("offence")


def offence(problem: str, unit: str, ids: pl.Series, remedy: str) -> DataError:
    """`ids` has one entry for each offending `unit`."""
    return Offence(problem, unit, len(ids), first_ids(ids), remedy).error()


class InputRules:
    def __init__(self, ids: pl.Series, drop: frozenset[str]) -> None:
        self.ids, self.drop = ids, drop
        self.n = len(ids)
        self.dropped: Counter[str] = Counter()
        self.missing: dict[str, Counter[str]] = {"subject": Counter(), "visit": Counter()}
        self.incomplete: Counter[str] = Counter()
        self.orphaned_visits = self.excluded_visits = 0

    def copy(self) -> "InputRules":
        other = copy.copy(self)
        other.dropped, other.incomplete = self.dropped.copy(), self.incomplete.copy()
        other.missing = {unit: counts.copy() for unit, counts in self.missing.items()}
        return other

    def refuse(self, owners: Ints, problem: str, unit: str, remedy: str, rule: str | None = None) -> None:
        """Raise if there is any offender, unless `rule` is to be dropped: then the caller leaves them out."""
        if len(owners):
            self.refuse_ids(self.ids.gather(owners), problem, unit, remedy, rule)

    def refuse_ids(self, ids: pl.Series, problem: str, unit: str, remedy: str, rule: str | None) -> None:
        if rule is None:
            raise offence(problem, unit, ids, remedy)
        if rule not in self.drop:
            raise offence(problem, unit, ids, f'{remedy} To leave them out, pass drop=["{rule}"].')
        self.dropped[rule] += len(ids)

    def count_missing(self, unit: str, lost: dict[str, Bools], size: int) -> Bools:
        """Note which subjects or visits each column loses, and return those that any does."""
        anywhere = np.zeros(size, dtype=np.bool_)
        for name, flags in lost.items():
            if flags.any():
                self.missing[unit][name] += int(flags.sum())
                anywhere |= flags
        self.incomplete[unit] += int(anywhere.sum())
        return anywhere

    def finite(self, rows: Rows) -> tuple[Rows, list[Key]]:
        """The rows without infinite values, and the columns that have missing ones."""
        gaps = [key for key, values in rows.columns.items() if not np.isfinite(values).all()]
        blanked: dict[Key, Floats] = {}
        for key in gaps:
            infinite = np.isinf(rows.columns[key])
            if infinite.any():
                if not any(other.name == key.name for other in blanked):
                    problem = f"Column {key.name!r} is infinite"
                    self.refuse(rows.owner[infinite], problem, "row", "Correct these values.", "infinite_values")
                blanked[key] = np.where(infinite, np.nan, rows.columns[key])
        return rows.with_columns(blanked), gaps
