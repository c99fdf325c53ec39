"""Model columns evaluated on a cohort's raw covariates: at its visits, its rows of follow-up, or any points."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.cohort.history import History
from jmh_polars.formula.coder import Coder, operand
from jmh_polars.formula.contrasts import ModelColumn, Part
from jmh_polars.formula.sample import CountedValues
from jmh_polars.formula.spec import Biomarker
from jmh_polars.formula.syntax import Name, Node, Variable, columns_of


@dataclass(frozen=True)
class Covariates:
    """Raw columns over some rows. Those in `constant` hold one value a subject, and are expanded only at need."""

    data: dict[str, Floats]
    constant: frozenset[str]
    ids: pl.Series
    counts: Ints  # how many rows each subject has
    unit: str  # what a row is, for messages
    owner: Ints | None = None  # each row's subject, where the rows are not grouped by `counts`

    @classmethod
    def of_visits(cls, cohort: Cohort, time: str) -> "Covariates":
        counts = np.diff(cohort.offsets)
        covariates = {key.name: c for key, c in cohort.covariates.items() if key.role == "biomarker"}
        data = {name: c.values for name, c in covariates.items()}
        if cohort.records is not None:
            data |= {name: c.values[cohort.records.kept] for name, c in covariates.items() if c.layout == "visit"}
        data[time] = cohort.time
        if periodic := [name for name, c in covariates.items() if c.layout == "row"]:
            history = History(cohort, np.repeat(np.arange(len(cohort)), counts), cohort.time, inclusive=True)
            data |= {name: history(covariates[name]) for name in periodic}
        constant = frozenset(name for name, c in covariates.items() if c.layout == "subject")
        return cls(data, constant, cohort.ids, counts, "visit")

    @classmethod
    def of_follow_up(cls, cohort: Cohort, offsets: Ints) -> "Covariates":
        covariates = {key.name: c for key, c in cohort.covariates.items() if key.role == "hazard"}
        constant = frozenset(name for name, c in covariates.items() if c.layout == "subject")
        return cls({name: c.values for name, c in covariates.items()}, constant, cohort.ids, np.diff(offsets), "row")

    def where_read(self, biomarker: Biomarker) -> tuple["Covariates", Bools]:
        """The columns of one of several biomarkers' responses, in the rows that have it; and which those are."""
        names = columns_of(biomarker.outcome)
        data = {name: self.expand(self.data[name]) if name in self.constant else self.data[name] for name in names}
        read = ~np.isnan(data[biomarker.measured])
        counts = np.diff(np.append(0, np.cumsum(read))[np.append(0, np.cumsum(self.counts))])
        return Covariates(
            {name: values[read] for name, values in data.items()}, frozenset(), self.ids, counts, self.unit
        ), read

    def per_subject(self, *nodes: Node) -> bool:
        return self.constant.issuperset(columns_of(*nodes))

    def expand(self, values: Floats) -> Floats:
        return np.repeat(values, self.counts)

    def values(self, node: Node, coder: Coder) -> Floats:
        """One value a subject if `per_subject(node)`, else one a row."""
        repeated = frozenset() if self.per_subject(node) else self.constant
        data = {
            name: self.expand(self.data[name]) if name in repeated else self.data[name] for name in columns_of(node)
        }
        return coder.values(node, data)

    def rows(self, variable: Variable, coder: Coder) -> Floats:
        """A variable's checked operand, with one value a row."""
        values = self.operand(variable, coder)
        return self.expand(values) if self.per_subject(variable) else values

    def sample(self, node: Node, coder: Coder) -> CountedValues:
        """A node's values, each counted once for every row that holds it."""
        values = self.values(node, coder)
        self._refuse(node, values, known := np.isfinite(values), coder)
        if self.per_subject(node):
            return CountedValues(values, self.counts).where(known & (self.counts > 0))
        return CountedValues(values if known.all() else values[known])

    def operand(self, variable: Variable, coder: Coder) -> Floats:
        """The values from which a variable's columns follow. They are NaN only where no reading needs them."""
        values = self.values(operand(variable), coder)
        if isinstance(variable, Name) and not coder.is_factor(variable):
            return values
        usable = coder.usable(variable, values)
        self._refuse(variable, values, usable, coder)
        return values if usable.all() else np.where(usable, values, np.nan)

    def _refuse(self, node: Node, values: Floats, usable: Bools, coder: Coder) -> None:
        per_subject = self.per_subject(node)
        bad = np.flatnonzero(~usable & (self.counts > 0) if per_subject else ~usable)
        for name in columns_of(node) if len(bad) else ():  # the readings that need a missing value are left out already
            values_of = self.expand(self.data[name]) if name in self.constant and not per_subject else self.data[name]
            bad = bad[~np.isnan(values_of[bad])]
        if not len(bad):
            return
        if per_subject:
            owners = bad
        else:
            owners = (np.repeat(np.arange(len(self.ids)), self.counts) if self.owner is None else self.owner)[bad]
        columns = ", ".join(map(repr, columns_of(node)))
        term = getattr(node, "label", "a term")
        problem = f"Column {columns} makes {term} infinite or undefined"
        remedy = (
            "A logarithm needs positive values and a ratio a divisor other than zero. Correct or filter those rows."
        )
        if np.isfinite(values[bad]).all():
            levels = ", ".join(repr(coder.label(node, value)) for value in np.unique(values[bad])[:5])
            problem, remedy = (
                f"Column {columns} has the level {levels}, which the fit never saw",
                "Recode or remove them.",
            )
        raise offence(problem, "subject" if per_subject else self.unit, self.ids.gather(owners), remedy)


def evaluate(columns: Iterable[ModelColumn], covariates: Covariates, coder: Coder) -> dict[ModelColumn, Floats]:
    """Each distinct column but the intercept. One that reads only constants has one value a subject. Unknown is 0."""
    columns = [column for column in dict.fromkeys(columns) if column.parts]
    parts = _parts(list(dict.fromkeys(part for column in columns for part in column.parts)), covariates, coder)
    evaluated = {}
    for column in columns:
        per_subject = covariates.constant.issuperset(column.reads)
        factors = (
            covariates.expand(parts[part]) if covariates.per_subject(part[0]) and not per_subject else parts[part]
            for part in column.parts
        )
        values = next(factors)
        for factor in factors:
            values = values * factor
        evaluated[column] = np.nan_to_num(values) if np.isnan(values.min(initial=0)) else values
    return evaluated


def _parts(wanted: list[Part], covariates: Covariates, coder: Coder) -> dict[Part, Floats]:
    parts: dict[Part, Floats] = {}
    for variable in dict.fromkeys(variable for variable, _ in wanted):
        values = covariates.operand(variable, coder)
        if coder.is_factor(variable):
            parts |= {(v, level): coder.indicator(v, level, values) for v, level in wanted if v == variable}
        else:
            parts |= {(variable, j): column for j, column in enumerate(coder.basis(variable, values))}
    return parts
