"""The model less the terms that the whole study can estimate but one landmark cannot, as it sees only part of the time.

The mean and the variance see the visits up to the landmark, and the hazard sees the events after it. So at landmark 3
x + x:I(time > 2) is x, and a knot at 2 is no knot. A covariate that nobody has changed yet is likewise a constant.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.association import Association, OverTime
from jmh_polars.association.structure import Given
from jmh_polars.derivation import derive, rewrite_association
from jmh_polars.errors import ModelWarning, warn
from jmh_polars.formula import editing
from jmh_polars.formula.coder import Coder, operand
from jmh_polars.formula.functions import BASES
from jmh_polars.formula.hazards import parse_curve
from jmh_polars.formula.sample import CountedValues
from jmh_polars.formula.syntax import Call, Node, Operation, Variable, columns_of, is_call
from jmh_polars.formula.terms import Formula, Term, Terms
from jmh_polars.formula.writing import write_call, write_term
from jmh_polars.landmarking.data import LandmarkData, censoring_label


@dataclass(frozen=True)
class _Seen:
    """What one formula sees of a landmark's data."""

    time: str
    times: Floats  # distinct and rising; none if the formula does not read the time
    constants: frozenset[str]  # the columns that change within subjects in the study, but have one value here

    def is_of_time(self, node: Node) -> bool:
        return len(self.times) > 0 and columns_of(node) == (self.time,)

    def values(self, node: Node) -> Floats:
        data = {self.time: self.times}
        coder = Coder({}).learn([Call("I", node, (), "")], lambda part, coder: CountedValues(coder.values(part, data)))
        return coder.values(node, data)


def with_estimable_terms(data: LandmarkData, changing: frozenset[str]) -> LandmarkData:
    """`changing` are the columns that change within some subject of the whole study. Any change is warned of."""
    old = spec = data.model.spec
    if spec.hazard is None:
        return data
    for m in range(len(spec.biomarkers)):
        at_visits = _at_visits(data, m, changing)
        for part in spec.biomarkers[m].formulas:
            spec = editing.edit(spec, part, lambda formula, seen=at_visits: _of_biomarker(formula, seen), biomarker=m)  # type: ignore[misc]
    at_events = _at_events(data, changing)
    # A column of subjects that has the time's name is a covariate of the hazard.
    timed = spec.timed and (spec.time == spec.exit or spec.time not in data.subjects)
    in_hazard = at_events if timed else replace(at_events, times=np.empty(0))
    spec = editing.edit(spec, "hazard", lambda formula: _of_hazard(formula, in_hazard))
    association = rewrite_association(data.model.association, lambda one: _of_association(one, at_events))
    model = derive(data.model, spec, association=association)

    changes = [f"{name}={value!r}" for name, value in editing.changed_arguments(old, spec).items()]
    if model.spec.curves != old.curves:
        along = " and ".join(repr(curve.text) for curve in model.spec.curves)
        changes.append(f"an association that changes along {along}" if along else "a constant association")
    if not changes:
        return data
    warn(
        "Some terms cannot be estimated from this part of follow-up, as happens when a step in time or a knot lies "
        f"outside it. The fit has {', '.join(changes)}.",
        ModelWarning,
    )
    return replace(data, model=model)


def _at_visits(data: LandmarkData, biomarker: int, changing: frozenset[str]) -> _Seen:
    spec = data.model.spec
    visits = data.visits.filter(pl.col(spec.measured[biomarker]).is_not_null(), pl.col(spec.time).is_finite())
    constants = _constant(visits, changing) | _constant(data.subjects, changing - set(visits.columns))
    return _Seen(spec.time, np.unique(visits[spec.time].to_numpy()), constants - {spec.time})


def _at_events(data: LandmarkData, changing: frozenset[str]) -> _Seen:
    """A subject's last row has the covariates that are frozen."""
    spec = data.model.spec
    last = data.subjects.filter(pl.col(str(spec.exit)) == pl.col(str(spec.exit)).max().over(spec.id))
    events = last.filter(pl.col(str(spec.cause)).cast(pl.String) != censoring_label(data.model))
    return _Seen(spec.time, np.unique(events[str(spec.exit)].to_numpy()), _constant(last, changing) - {spec.time})


def _constant(table: pl.DataFrame, names: frozenset[str]) -> frozenset[str]:
    return frozenset(name for name in names if name in table and table[name].drop_nulls().n_unique() == 1)


def _of_biomarker(formula: Formula, seen: _Seen) -> Formula:
    return replace(formula, fixed=_estimable(formula.fixed, seen), random=_estimable(formula.random, seen))


def _of_hazard(formula: Formula, seen: _Seen) -> Formula:
    """The baseline absorbs what has become a term in time alone."""
    terms = [term for term in _estimable(formula.fixed, seen).terms if not all(map(seen.is_of_time, term))]
    return replace(formula, fixed=Terms(True, tuple(terms)))


def _of_association(association: Association, seen: _Seen) -> Given:
    if not isinstance(association, OverTime):
        return association
    curve = parse_curve(association.by, seen.time).fixed
    if (kept := _estimable(curve, seen)) == curve:
        return association
    return replace(association, by=" + ".join(map(write_term, kept.terms))) if kept.terms else association.association


def _estimable(terms: Terms, seen: _Seen) -> Terms:
    """Take the constants out of each term, and then leave out the terms that the earlier ones span."""
    shorter: dict[frozenset[Variable], Term] = {}
    for term in [()] * terms.intercept + list(terms.terms):
        rest = tuple(_with_inner_knots(variable, seen) for variable in term if not _is_constant(variable, seen))
        shorter.setdefault(frozenset(rest), rest)
    kept: list[Term] = []
    spans: dict[frozenset[Node], list[Floats]] = {}  # the functions of time so far, by the covariates they multiply
    for term in sorted(shorter.values(), key=len):
        covariates, functions = _split(term, seen)
        earlier = spans.setdefault(covariates, [])
        if not len(seen.times) or _adds_to(earlier, functions):
            earlier += functions
            kept.append(term)
    return Terms(() in kept, tuple(term for term in kept if term))


def _is_constant(variable: Variable, seen: _Seen) -> bool:
    if seen.is_of_time(variable):
        values = seen.values(operand(variable))
        return bool(np.isfinite(values[0]) and (values == values[0]).all())
    return seen.constants.issuperset(columns_of(variable))


def _with_inner_knots(variable: Variable, seen: _Seen) -> Variable:
    """A spline in time, without the given knots that lie outside the times."""
    if not (isinstance(variable, Call) and seen.is_of_time(variable)):
        return variable
    options = dict(variable.options)
    if not isinstance(knots := options.get("knots"), tuple):
        return variable
    values = seen.values(variable.argument)
    inner = tuple(knot for knot in knots if values.min() < knot < values.max())
    if inner == knots:
        return variable
    options = {name: value for name, value in options.items() if name not in ("df", "knots")}
    return write_call(variable.function, variable.argument, options | ({"knots": inner} if inner else {}))


def _split(term: Term, seen: _Seen) -> tuple[frozenset[Node], list[Floats]]:
    """A term as its covariates times each of some functions of time. A spline counts among the covariates."""
    covariates: list[Node] = []
    functions: list[Floats] = [np.ones(len(seen.times))]
    for variable in term:
        if seen.is_of_time(variable) and Coder({}).is_factor(variable):
            values = seen.values(operand(variable))
            functions = [function * (values == level) for function in functions for level in np.unique(values)]
            continue
        for node in _multiplicands(variable):
            if seen.is_of_time(node) and not is_call(node, *BASES):
                functions = [function * seen.values(node) for function in functions]
            else:
                covariates.append(node)
    repeated = len(set(covariates)) < len(covariates)  # I(x * x) is not x
    return frozenset(term if repeated else covariates), functions


def _multiplicands(node: Node) -> list[Node]:
    """x and time > 2, for I(x * (time > 2))."""
    if isinstance(node, Call) and node.function == "I":
        return _multiplicands(node.argument)
    if isinstance(node, Operation) and node.symbol == "*":
        return [part for side in node.operands for part in _multiplicands(side)]
    return [node]


def _adds_to(earlier: list[Floats], functions: list[Floats]) -> bool:
    """What is not finite is left for the fit to refuse."""
    columns = np.column_stack([*earlier, *functions])
    if not np.isfinite(columns).all():
        return True
    columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
    before = np.linalg.matrix_rank(columns[:, : len(earlier)]) if earlier else 0
    return bool(np.linalg.matrix_rank(columns) > before)
