"""A model's columns, levels, causes and terms in a reader's words, from the labels that the user gave once.

The labels are one flat dict: {"sbp": "systolic pressure", "sex": "sex", "sex=F": "women", 1: "stroke"}.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from jmh_polars.errors import ModelError
from jmh_polars.formula.contrasts import ModelColumn
from jmh_polars.formula.functions import BASES
from jmh_polars.formula.syntax import Call, Constant, Name, Node, Operation, columns_of, is_call
from jmh_polars.inference import Fitted

Labels = Mapping[Any, str] | None

_UNITS_OF_TIME = ("hour", "day", "week", "month", "year")
_FEATURES = {
    "mean": "current level of {}",
    "mean_slope": "trend in {}",
    "log_variance": "current variability of {}",
    "log_variance_slope": "trend in the variability of {}",
    "latent_mean": "own level of {}",
    "latent_log_variance": "own variability of {}",
    "within_visit_log_variance": "current variability within a visit of {}",
    "within_visit_log_variance_slope": "trend in the variability within a visit of {}",
    "latent_within_visit_log_variance": "own variability within a visit of {}",
}
_FUNCTIONS = {"log": "log {}", "log2": "log2 {}", "log10": "log10 {}", "sqrt": "the square root of {}"}
_FUNCTIONS |= dict.fromkeys(("factor", "center", "scale"), "{}") | dict.fromkeys(BASES, "{} (as a curve)")
_COMPARISONS = {">": "above {}", ">=": "of {} or more", "<": "below {}", "<=": "of {} or less", "==": "of {}"}
_COMPARISONS |= {"!=": "other than {}"}
_PERIODS = {">": "after", ">=": "from", "<": "before", "<=": "up to"}


def read_labels(labels: Labels) -> dict[str, str]:
    if not isinstance(labels, Mapping | None):
        raise ModelError('labels= takes a dict from names to text, such as {"sbp": "SBP (mmHg)", 1: "Stroke"}.')
    return {str(name): str(text) for name, text in (labels or {}).items()}


def listed(parts: Iterable[str], joined_by: str = "and") -> str:
    *first, last = parts
    return f"{', '.join(first)} {joined_by} {last}" if first else last


def cause_name(cause: str) -> str:
    return f"Cause {cause}" if cause.lstrip("-").isdigit() else cause


def unit_of_time(column: str) -> str | None:
    return unit if (unit := column.lower().removesuffix("s")) in _UNITS_OF_TIME else None


def with_terms(fitted: Fitted, labels: Labels) -> dict[str, str]:
    """For a plot: the labels, and words for those terms whose columns or levels have one."""
    names = Names(fitted, read_labels(labels))
    plain = replace(names, labels={}).terms
    return dict(names.labels) | {term: words for term, words in names.terms.items() if words != plain[term]}


@dataclass(frozen=True)
class Names:
    fitted: Fitted
    labels: Mapping[str, str]
    unit: str | None = None  # of time, where its column is not named for it

    def column(self, name: str) -> str:
        return self.labels.get(name, name)

    def columns(self, names: Iterable[str]) -> str:
        return listed(map(self.column, names))

    def level(self, column: str, value: str) -> str:
        return self.labels.get(f"{column}={value}", value)

    def cause(self, cause: str) -> str:
        """Within a sentence."""
        return self.heading(cause) if cause in self.labels or cause_name(cause) == cause else f"cause {cause}"

    def causes(self, causes: Iterable[str]) -> str:
        return listed(map(self.cause, causes))

    def heading(self, cause: str) -> str:
        before, transition, after = cause.partition("->")
        words = f"{self.column(after)} (from {self.column(before)})" if transition else cause_name(cause)
        return self.labels.get(cause, words)

    def biomarker(self, m: int) -> str:
        spec = self.fitted.encoding.spec
        return self.labels.get(spec.responses[m]) or self.variable(spec.outcomes[m])

    @property
    def is_age(self) -> bool:
        """Whether the time scale is."""
        return "age" in self.fitted.encoding.spec.time.lower().split("_")

    @property
    def time_unit(self) -> str:
        """Such as "years", or failing that "units of age"."""
        time = self.fitted.encoding.spec.time
        return f"{unit}s" if (unit := unit_of_time(self.unit or time)) else f"units of {self.column(time)}"

    def duration(self, length: str) -> str:
        unit, of, column = self.time_unit.partition(" ")
        return f"{length} {unit.removesuffix('s' * (length == '1'))}{of}{column}"

    def moment(self, time: float) -> str:
        """Such as "5 years" or "age 75"."""
        if not self.is_age and unit_of_time(self.unit or self.fitted.encoding.spec.time):
            return self.duration(f"{time:g}")
        return f"{'age' if self.is_age else 'time'} {time:g}"

    def variable(self, node: Node) -> str:
        """Without any shift or change of unit, which a sentence does not need."""
        if isinstance(node, Name | Call) and node.label in self.labels:
            return self.labels[node.label]
        if isinstance(node, Name):
            return "time" if node.label == self.fitted.encoding.spec.time and unit_of_time(node.label) else node.label
        if isinstance(node, Call) and node.function in ("I", *_FUNCTIONS):
            return _FUNCTIONS.get(node.function, "{}").format(self.variable(node.argument))
        reads = columns_of(node)
        if len(reads) == 1 and _slope(node):
            return self.variable(Name(reads[0]))
        match node:
            case Operation(symbol, (Name(name), Constant(value))) if symbol in _COMPARISONS:
                if isinstance(value, str):
                    return f"{self.column(name)}: {'not ' * (symbol == '!=')}{self.level(name, value)}"
                if name == self.fitted.encoding.spec.time and symbol in _PERIODS:
                    return f"the period {_PERIODS[symbol]} {self.moment(value)}"
                return f"{self.column(name)} {_COMPARISONS[symbol].format(f'{value:g}')}"
            case Operation("^", (inner, Constant(2))):
                return f"the square of {self.variable(inner)}"
        return f"a function of {self.columns(reads)}"

    def term(self, column: ModelColumn) -> str:
        """The formula's term to which a column belongs."""
        parts = [self.variable(variable) for variable, _ in column.parts]
        return f"the interaction of {' with '.join(parts)}" if parts[1:] else parts[0]

    @cached_property
    def terms(self) -> dict[str, str]:
        """Each coefficient of the hazards, by its name in `tidy`. A plugin's keeps its author's name."""
        covariates = (column for letter in "ut" for column in self.fitted.encoding.columns[letter])
        found = {name: self.of_association(name) for name in self.fitted.association_names}
        return found | {column.name: self._covariate(column) for column in covariates}

    def of_association(self, term: str) -> str:
        if words := self.labels.get(term) or self._own_terms.get(term):
            return words
        if term.startswith("frailty["):
            return f"person's proneness to {self.cause(term.removeprefix('frailty[')[:-1])}"
        if term.endswith("^2") and term[:-2] in self._own_terms:
            return f"square of the {self.of_association(term[:-2])}"
        for curve in (column for own in self.fitted.encoding.curves.values() for column in own):
            if term.endswith(f":{curve.name}"):
                return f"{self.of_association(term.removesuffix(f':{curve.name}'))}: change with {self.term(curve)}"
        return term

    @cached_property
    def _own_terms(self) -> dict[str, str]:
        encoding = self.fitted.encoding
        found: dict[str, str] = {}
        for m, prefix in enumerate(encoding.spec.prefixes):
            found |= {prefix + term: words.format(self.biomarker(m)) for term, words in _FEATURES.items()}
        columns = [(letter, column) for letter in "zv" for column in encoding.columns[letter]]
        for name, (letter, column) in zip(encoding.effect_names, columns, strict=True):
            within_visit, m = divmod(column.biomarker, len(encoding.spec.biomarkers))
            what = ("level" if letter == "z" else "variability") + " within a visit" * within_visit
            what += f" of {self.biomarker(m)}"
            if not column.parts:
                found[name] = what
            elif column.reads == (encoding.spec.time,):
                found[name] = f"trend in {self.biomarker(m) if letter == 'z' else f'the {what}'}"
            else:
                found[name] = f"own effect of {self.term(column)} on the {what}"
        return found

    def _covariate(self, column: ModelColumn) -> str:
        """One coefficient, with its level or its unit."""
        if column.name in self.labels and column.name not in column.reads:
            return self.labels[column.name]
        parts, coder = [], self.fitted.encoding.coders["hazard"]
        for variable, j in column.parts:
            words, name = self.variable(variable), columns_of(variable)[0]
            if is_call(variable, "I") and coder.is_factor(variable):  # a condition
                words = "not " * (coder.suffixes(variable)[j] == "[false]") + words
            elif coder.is_factor(variable):
                levels = [self.level(name, suffix[1:-1]) for suffix in coder.suffixes(variable)]
                words += f": {levels[j]}" + f", against {levels[0]}" * (len(column.parts) == 1)
            elif isinstance(variable, Name) and f"{name}=1" in self.labels and f"{name}=2" not in self.labels:
                words += f": {self.level(name, '1')}"
            elif is_call(variable, *BASES):
                words += f", part {j + 1}"
            elif is_call(variable, "scale"):
                words += " (per SD)"
            elif variable.label not in self.labels and len(columns_of(variable)) == 1 and (slope := _slope(variable)):
                words += f" (per {1 / slope:g})" * (slope != 1)
            parts.append(words)
        return " \N{MULTIPLICATION SIGN} ".join(parts)


def _slope(node: Node) -> float | None:
    """By its one column, if it is a straight line in that."""
    match node:
        case Name():
            return 1.0
        case Constant():
            return 0.0
        case Call("I" | "center", inner):
            return _slope(inner)
        case Operation("+" | "-" as symbol, operands):
            slopes = [slope for operand in operands if (slope := _slope(operand)) is not None]
            return sum(slopes) - 2 * slopes[-1] * (symbol == "-") if len(slopes) == len(operands) else None
        case Operation("*", (Constant(float(factor)), inner) | (inner, Constant(float(factor)))):
            return (slope := _slope(inner)) and slope * factor
        case Operation("/", (inner, Constant(float(divisor)))) if divisor:
            return (slope := _slope(inner)) and slope / divisor
    return None
