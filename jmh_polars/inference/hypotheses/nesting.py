"""Whether one model is a special case of another, judged from their terms, knots and levels.

Where that cannot be shown from the formulas the answer is no, so that a test is refused rather than wrong.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, permutations

from jmh_polars.association import Feature
from jmh_polars.association.language import walk as parts_of
from jmh_polars.cohort import Encoding
from jmh_polars.formula.coder import Coder, operand
from jmh_polars.formula.contrasts import ModelColumn
from jmh_polars.formula.functions import BASES
from jmh_polars.formula.syntax import Call, Node, Variable, canonical, is_call, walk
from jmh_polars.formula.terms import Terms
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.tables.effects import effect_behind

_DESIGNS = {"x": "mean", "w": "variance", "u": "hazard", "z": "random mean", "v": "random variance"}


def left_out(fitted: Fitted, other: Fitted) -> list[str]:
    """The terms of `fitted` that `other` cannot express. There are none if it is nested in `other`."""
    missing, differ = [], any(one.solution.layout.lacking for one in (fitted, other))
    for k in [*range(len(fitted.encoding.causes))] if differ else [None]:
        own, others = (one if k is None else _of_cause(one, k) for one in (fitted, other))
        whose = "" if k is None else f" of cause {fitted.encoding.causes[k]}"
        for letter, name in _DESIGNS.items():
            columns = _outside(own.encoding, others.encoding, letter)
            missing += [f"{name}{whose * (letter == 'u')}: {column.name}" for column in columns]
        for name in features_left_out(own, others):
            missing.append(f"{'hazard' if name in own.encoding.t_names else 'association'}{whose}: {name}")
    missing = list(dict.fromkeys(missing))
    missing += ["frailty"] * (len(fitted.solution.layout.frailties) > len(other.solution.layout.frailties))
    missing += ["skew"] * (fitted.encoding.spec.level == "skewed" != other.encoding.spec.level)
    if fitted.encoding.spec.within_visit != other.encoding.spec.within_visit:  # the variance then means another thing
        missing.append("within_visit" if fitted.encoding.spec.within_visit else "one variance for all readings")
    missing += [name for name in fitted.encoding.shifts.values() if name not in other.encoding.shifts.values()]
    ours, theirs = (one.solution.layout.residuals.names for one in (fitted, other))
    return missing + [f"residual: {term}" for term in ours if term not in theirs]


def _of_cause(fitted: Fitted, k: int) -> Fitted:
    """With the terms of one cause alone, and its estimates as they were."""
    features = fitted.features
    if features is not None:
        features = replace(features, written={name: features.written[name] for name in features.by_cause[k]})
    return replace(fitted, encoding=fitted.encoding.of_cause(fitted.encoding.causes[k]), features=features)


def features_left_out(fitted: Fitted, other: Fitted) -> dict[str, Feature]:
    written = fitted.features.written if fitted.features else {}
    return {name: feature for name, feature in written.items() if not _has_feature(other, feature, fitted)}


def _has_feature(other: Fitted, feature: Feature, owner: Fitted) -> bool:
    """Whether `other`'s hazard can hold the feature, once its extra terms are set to zero."""
    theirs = list(other.features.written.values()) if other.features else []
    columns, their_columns = _effect_columns(owner.encoding), _effect_columns(other.encoding)
    if (effect := effect_behind(feature, owner)) is not None:
        letter, column = columns[effect]
        linked = {effect_behind(their, other) for their in theirs}
        if linked >= {j for j, (their_letter, _) in enumerate(their_columns) if their_letter == letter}:
            return column not in _outside(owner.encoding, other.encoding, letter)
    # A random effect that is read by name keeps its meaning only if the columns beside it are the same.
    read = (owner.encoding.effect_names.index(part.value) for part in parts_of(feature) if part.kind == "effect")
    return feature in theirs and all(
        _identities(owner.encoding, letter).keys() <= _identities(other.encoding, letter).keys()
        or _identities(owner.encoding, letter).keys() >= _identities(other.encoding, letter).keys()
        for letter in {columns[j][0] for j in read}
    )


def _effect_columns(encoding: Encoding) -> list[tuple[str, ModelColumn]]:
    return [(letter, column) for letter in "zv" for column in encoding.columns[letter]]


def _coder(encoding: Encoding, letter: str) -> Coder:
    return encoding.coders["hazard" if letter == "u" else "biomarker"]


def _identities(encoding: Encoding, letter: str) -> dict[frozenset, ModelColumn]:
    """A design's columns, under keys that are equal only for the same function of the data."""
    coder = _coder(encoding, letter)
    return {
        frozenset([column.biomarker, *((_frozen(v, coder), coder.suffixes(v)[j]) for v, j in column.parts)]): column
        for column in encoding.columns[letter]
    }


def _frozen(node: Node, coder: Coder) -> str:
    """The node with the knots and centres that it learnt. A factor's levels are told apart by their labels."""
    learnt = (part for part in walk(node) if is_call(part, "scale", "center", *BASES))
    return f"{canonical(node)} {[coder.states[canonical(part)] for part in learnt]}"


def _outside(encoding: Encoding, other: Encoding, letter: str) -> list[ModelColumn]:
    """The columns of a design that are not known to lie in the span of the other's."""
    coders, theirs = (_coder(encoding, letter), _coder(other, letter)), _identities(other, letter)

    def spanned(column: ModelColumn) -> bool:
        variables = [variable for variable, _ in column.parts]
        return any(
            all(_within(ours, their, *coders) for ours, their in zip(variables, order, strict=True))
            for term in _complete_terms(other.spec.terms(letter, column.biomarker))
            if len(term) == len(variables)
            for order in permutations(term)
        )

    return [column for key, column in _identities(encoding, letter).items() if not (key in theirs or spanned(column))]


def _complete_terms(terms: Terms) -> Iterator[tuple[Variable, ...]]:
    """Those whose margins are all there, down to the intercept. They span every product of their variables."""
    present = {frozenset(term) for term in (*terms.terms, *[()] * terms.intercept)}
    for term in terms.terms:
        if all(frozenset(margin) in present for size in range(len(term)) for margin in combinations(term, size)):
            yield term


def _within(ours: Variable, theirs: Variable, coder: Coder, their_coder: Coder) -> bool:
    """Whether one variable's columns are linear combinations of the other's and a constant."""
    if _frozen(_base(ours), coder) != _frozen(_base(theirs), their_coder):
        return False
    if their_coder.is_factor(theirs) or coder.is_factor(ours):
        return their_coder.is_factor(theirs)
    if _frozen(ours, coder) == _frozen(theirs, their_coder):
        return True
    state, their_state = coder.states.get(canonical(ours), {}), their_coder.states.get(canonical(theirs), {})
    if state.get("degree", 1) == 1 and "knots" not in state:
        return True  # a straight line is in every basis
    if is_call(ours, "poly") and is_call(theirs, "poly"):
        return state["degree"] <= their_state["degree"]
    if any(is_call(ours, name) and is_call(theirs, name) for name in ("bs", "ns")) and operand(ours) == operand(theirs):
        knots, their_knots = state["knots"], their_state["knots"]
        same = (state["degree"], knots[0], knots[-1]) == (their_state["degree"], their_knots[0], their_knots[-1])
        return same and not Counter(knots) - Counter(their_knots)
    return False


def _base(variable: Variable) -> Node:
    """The x of bs(x), factor(x) or scale(x)."""
    node = operand(variable)
    while isinstance(node, Call) and node.function in ("scale", "center", "I"):
        node = node.argument
    return node
