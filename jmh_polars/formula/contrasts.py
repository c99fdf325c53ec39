"""Terms as named model columns, with R's treatment contrasts."""

from collections import Counter
from dataclasses import dataclass
from itertools import product
from math import prod

from jmh_polars.errors import DataError, FormulaError
from jmh_polars.formula.coder import Coder
from jmh_polars.formula.functions import MAX_COLUMNS
from jmh_polars.formula.syntax import Variable, columns_of
from jmh_polars.formula.terms import Term, Terms

Part = tuple[Variable, int]  # one of a variable's columns


@dataclass(frozen=True)
class ModelColumn:
    name: str
    parts: tuple[Part, ...]  # multiplied together; none for the intercept
    biomarker: int = 0

    @property
    def reads(self) -> tuple[str, ...]:
        """The table columns behind it."""
        return columns_of(*(variable for variable, _ in self.parts))


INTERCEPT = ModelColumn("Intercept", ())


def model_columns(terms: Terms, coder: Coder) -> tuple[ModelColumn, ...]:
    """The intercept, if any, then each term's columns, with the first variable changing fastest."""
    suffixes = {variable: coder.suffixes(variable) for variable in terms.variables}
    for variable, levels in suffixes.items():
        if coder.is_factor(variable) and len(levels) < 2:
            raise DataError(
                f"{variable.label!r} is constant: its only level is {levels[0]}. Remove it from the formula."
            )
    columns = [INTERCEPT] if terms.intercept else []
    for term, reduced in zip(terms.terms, _reduced_factors(terms, coder), strict=True):
        choices = [range(variable in reduced, len(suffixes[variable])) for variable in term]
        _check_width(term, len(columns), prod(map(len, choices)))
        for indices in product(*choices[::-1]):
            parts = tuple(zip(term, indices[::-1], strict=True))
            columns.append(ModelColumn(":".join(v.label + suffixes[v][j] for v, j in parts), parts))
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise FormulaError(f"Two terms would both be called {name!r}. Rename the table's column.")
    return tuple(columns)


def beyond_baseline(terms: Terms, coder: Coder, time: str | None) -> tuple[ModelColumn, ...]:
    """A hazard's columns. The baseline stands for the intercept and for all terms in `time` alone."""
    margins = dict.fromkeys(tuple(v for v in term if columns_of(v) == (time,)) for term in terms.terms)
    columns = model_columns(Terms(True, (*filter(None, margins), *terms.terms)), coder)
    return tuple(column for column in columns if column.reads not in ((), (time,)))


def _reduced_factors(terms: Terms, coder: Coder) -> list[list[Variable]]:
    """For each term, the factors that lose their reference level.

    R's rule: a factor loses it if the rest of the term lies within an earlier term or is empty. Without an intercept,
    the first factor that would lose it keeps it.
    """
    sets = [frozenset(term) for term in terms.terms]
    reduced = [
        [
            v
            for v in term
            if coder.is_factor(v) and any(sets[k] - {v} <= earlier for earlier in [frozenset(), *sets[:k]])
        ]
        for k, term in enumerate(terms.terms)
    ]
    if not terms.intercept and any(reduced):
        next(factors for factors in reduced if factors).pop(0)
    return reduced


def _check_width(term: Term, before: int, width: int) -> None:
    if before + width > MAX_COLUMNS:
        raise FormulaError(
            f"The term {':'.join(variable.label for variable in term)} has {width:,} columns, which takes the formula "
            f"past the limit of {MAX_COLUMNS}. Merge levels, drop interactions, or convert a column of numbers that "
            "was read as text."
        )
