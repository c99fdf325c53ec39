"""Variables compiled to Polars expressions, under the levels, knots and centres that were frozen at the fit.

Every table column arrives as Float64. A column of labels holds each label's index in its dictionary.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats
from jmh_polars.errors import DataError
from jmh_polars.formula.bases import Spline, State, learn_polynomial, learn_spline, polynomial
from jmh_polars.formula.functions import BASES
from jmh_polars.formula.sample import Values
from jmh_polars.formula.syntax import (
    LOGICAL,
    Call,
    Constant,
    Name,
    Node,
    Operation,
    Variable,
    canonical,
    columns_of,
    is_call,
    walk,
)

BOOLEAN = ("false", "true")  # the dictionary of a Boolean column, whose indices are also its numbers


def _divide(a: pl.Expr, b: pl.Expr) -> pl.Expr:
    """Polars multiplies by a scalar divisor's reciprocal, and 49 * (1 / 49) is not 1. So make it a column."""
    return a / (pl.int_range(pl.len()) * 0.0 + b)


def _truth(a: pl.Expr) -> pl.Expr:
    return a.sign().abs()


def _exceeds(a: pl.Expr, b: pl.Expr) -> pl.Expr:
    return (a - b).sign().clip(0, 1)


# Logic is done by arithmetic on 0 and 1, which keeps NaN. Polars' own comparisons order NaN above all numbers.
_BINARY: dict[str, Callable[[pl.Expr, pl.Expr], pl.Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "^": operator.pow,
    "==": lambda a, b: 1 - _truth(a - b),
    "!=": lambda a, b: _truth(a - b),
    "<": lambda a, b: _exceeds(b, a),
    "<=": lambda a, b: 1 - _exceeds(a, b),
    ">": _exceeds,
    ">=": lambda a, b: 1 - _exceeds(b, a),
    "&": lambda a, b: _truth(a) * _truth(b),
    "|": lambda a, b: _truth(a.abs() + b.abs()),
}
_UNARY: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "-": operator.neg,
    "!": lambda a: 1 - _truth(a),
    "I": lambda a: a,
    "log": pl.Expr.log,
    "log2": lambda a: a.log(2),
    "log10": pl.Expr.log10,
    "log1p": pl.Expr.log1p,
    "sqrt": pl.Expr.sqrt,
    "exp": pl.Expr.exp,
    "abs": pl.Expr.abs,
}


def number_label(value: float) -> str:
    return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)


def operand(variable: Variable) -> Node:
    """The one number a row from which a variable's columns follow: the x of bs(x) or factor(x), else the variable."""
    return variable.argument if isinstance(variable, Call) and variable.function in ("factor", *BASES) else variable


@dataclass(frozen=True)
class Coder:
    """The frozen state of the variables that are read from the same rows."""

    dictionaries: dict[str, tuple[str, ...]]  # by column, for columns of labels
    states: dict[str, State] = field(
        default_factory=dict
    )  # by the `canonical` text of a variable or of a call inside one

    def learn(self, variables: Iterable[Variable], sample: Callable[[Node, "Coder"], Values]) -> "Coder":
        """Freeze what the variables need. `sample(node, coder)` gives a node's values over the whole data."""
        coder = Coder(self.dictionaries, dict(self.states))
        for variable in variables:
            for node in walk(variable):
                if (
                    isinstance(node, Call)
                    and node.function in ("scale", "center")
                    and canonical(node) not in coder.states
                ):
                    coder.states[canonical(node)] = _learn_scale(node, sample(node.argument, coder))
            if canonical(variable) in coder.states:
                continue
            if coder.is_factor(variable):
                coder.states[canonical(variable)] = coder._learn_levels(variable, sample(operand(variable), coder))
            elif isinstance(variable, Call) and variable.function in BASES:
                coder.require_numbers(variable.argument)
                coder.states[canonical(variable)] = _learn_basis(variable, sample(variable.argument, coder))
        return coder

    def dictionary(self, node: Node) -> tuple[str, ...] | None:
        """The labels that a node's values index, or None for numbers."""
        if isinstance(node, Name):
            return self.dictionaries.get(node.label)
        if isinstance(node, Call):
            return self.dictionary(node.argument) if node.function in ("I", "factor") else None
        return BOOLEAN if isinstance(node, Operation) and node.symbol in LOGICAL else None

    def is_factor(self, variable: Variable) -> bool:
        return is_call(variable, "factor") or self.dictionary(variable) is not None

    def label(self, node: Node, value: float) -> str:
        dictionary = self.dictionary(node)
        return number_label(float(value)) if dictionary is None else dictionary[int(value)]

    def _learn_levels(self, variable: Variable, sample: Values) -> State:
        levels = sample.distinct().tolist()
        reference = dict(variable.options).get("reference") if isinstance(variable, Call) else None
        if reference is not None:
            wanted = number_label(reference) if isinstance(reference, float) else reference
            labels = [self.label(variable, level) for level in levels]
            wanted = BOOLEAN[wanted] if isinstance(wanted, bool) else wanted
            if wanted not in labels:
                raise DataError(f"The reference level of {variable.label} does not occur. Choose from {labels[:10]}.")
            levels.insert(0, levels.pop(labels.index(str(wanted))))
        return {"levels": levels}

    def suffixes(self, variable: Variable) -> list[str]:
        """What follows the variable's label in the name of each of its columns. A factor's reference comes first."""
        if self.is_factor(variable):
            return [f"[{self.label(variable, level)}]" for level in self.states[canonical(variable)]["levels"]]
        if is_call(variable, *BASES):
            return [f"[{j + 1}]" for j in range(len(self.basis(variable, np.empty(0))))]
        return [""]

    def knots(self, variable: Variable) -> list[float]:
        return self.states[canonical(variable)]["knots"] if is_call(variable, "bs", "ns") else []

    def expression(self, node: Node) -> pl.Expr:
        """A Float64 expression over the columns named by `_alias`."""
        if isinstance(node, Name):
            return pl.col(_alias(node.label))
        if isinstance(node, Constant):
            return pl.lit(node.value, dtype=pl.Float64)
        if isinstance(node, Call):
            if node.function != "I" or isinstance(node.argument, Constant):
                self.require_numbers(node.argument)
            inner = self.expression(node.argument)
            if node.function in _UNARY:
                return _UNARY[node.function](inner)
            state = self.states[canonical(node)]
            return (inner - state["centre"]) * (1 / state["scale"])
        operands = [self.expression(part) for part in self._comparable(node)]
        return _UNARY[node.symbol](*operands) if len(operands) == 1 else _BINARY[node.symbol](*operands)

    def _comparable(self, node: Operation) -> tuple[Node, ...]:
        """The operands as numbers: in `sex == "Male"` the label becomes its index."""
        if node.symbol in ("==", "!="):
            for column, other in (node.operands, node.operands[::-1]):
                dictionary = self.dictionary(column)
                if dictionary and isinstance(other, Constant) and isinstance(other.value, str):
                    if other.value not in dictionary:
                        raise DataError(
                            f"Column {', '.join(map(repr, columns_of(column)))} is compared with {other.value!r}, "
                            f"which it never holds. Choose from {list(dictionary[:10])}."
                        )
                    return column, Constant(float(dictionary.index(other.value)))
        for part in node.operands:
            self.require_numbers(part)
        return node.operands

    def require_numbers(self, node: Node) -> None:
        if isinstance(node, Constant) and isinstance(node.value, str):
            raise DataError(f"The text {node.value!r} can only be compared, by == or !=, with a column of labels.")
        if (dictionary := self.dictionary(node)) not in (None, BOOLEAN):
            raise DataError(
                f"Column {columns_of(node)[0]!r} holds labels such as {list(dictionary or ())[:3]}, but the formula "
                'needs numbers there. Convert it, or compare it with a label, as in I(sex == "Male").'
            )

    def values(self, node: Node, data: Mapping[str, Floats]) -> Floats:
        """A node at each row of `data`, whose columns are equally long. A bare column is not copied."""
        if isinstance(node, Name):
            return data[node.label]
        frame = pl.DataFrame({_alias(name): data[name] for name in columns_of(node)})
        return frame.select(self.expression(node)).to_series().to_numpy(writable=True)

    def usable(self, variable: Variable, values: Floats) -> Bools:
        """Which values of the variable's operand have columns: the finite ones, and for a factor the known levels."""
        if self.is_factor(variable):
            return np.isin(values, self.states[canonical(variable)]["levels"])
        return np.isfinite(values)

    def indicator(self, variable: Variable, level: int, values: Floats) -> Floats:
        return (values == self.states[canonical(variable)]["levels"][level]).astype(np.float64)

    def basis(self, variable: Variable, values: Floats) -> list[Floats]:
        """The columns of a variable that is not a factor, given its operand."""
        if is_call(variable, "poly"):
            return polynomial(self.states[canonical(variable)], values)
        if is_call(variable, "bs", "ns"):
            if variable not in self._splines:
                self._splines[variable] = Spline.from_state(self.states[canonical(variable)], is_call(variable, "ns"))
            return self._splines[variable](values)
        return [values]

    @cached_property
    def _splines(self) -> dict[Variable, Spline]:
        return {}


def _alias(column: str) -> str:
    """A name that Polars cannot mistake for a pattern, as it would `*` or `^a.*$`."""
    return f"column {column}"


def _learn_scale(call: Call, sample: Values) -> State:
    centre = float(sample.total(np.asarray)) / sample.size
    if call.function == "center":
        return {"centre": centre, "scale": 1.0}
    if len(sample.distinct(2)) < 2:
        raise DataError(f"{call.label} needs values that differ, but they are constant at {centre:g}. Remove the term.")
    squares = float(sample.total(lambda values: (values - centre) ** 2))
    return {"centre": centre, "scale": (squares / (sample.size - 1)) ** 0.5}


def _learn_basis(call: Call, sample: Values) -> State:
    if call.function == "poly":
        return learn_polynomial(dict(call.options), sample, call.label)
    return learn_spline(call.function, dict(call.options), sample, call.label)
