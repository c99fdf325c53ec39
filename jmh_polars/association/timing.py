"""How features move with time under one model's formulas: where they are smooth, and where they may break."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.calculus import Degree, gauss_legendre
from jmh_polars.association.language import NONLINEAR, TIME, ZERO, Feature, dependence
from jmh_polars.cohort import Encoding
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.formula.syntax import COMPARISONS, Name, Operation, columns_of, is_call, walk

_NONLINEAR_AREA_DEGREE = 15  # eight nodes between knots, each of which becomes a channel


def design_degree(which: str, encoding: Encoding) -> Degree:
    """The highest degree in time, between knots, of the columns of x, z, w or v."""
    return _combined(max, encoding.time_degrees(which))


def degree(feature: Feature, encoding: Encoding) -> Degree:
    """The feature's degree as a polynomial in time between its knots and changes."""
    parts = [degree(operand, encoding) for operand in feature.operands]
    match feature.kind:
        case "time" | "clip":
            return 1
        case "design":
            which, order = feature.value
            whole = design_degree(which, encoding)
            return None if whole is None else max(whole - order, 0)
        case "term":
            return encoding.time_degrees("t")[encoding.names("t").index(feature.value)]
        case "add" | "lag" | "biomarker":
            return _combined(max, parts)
        case "multiply":
            return _combined(sum, parts)
        case "area":
            return _combined(sum, [*parts, 1])
        case "divide" if parts[1] == 0:
            return parts[0]
        case "at" if parts[1] == 0:
            return 0
    return 0 if _combined(max, parts) == 0 else None


def knots(feature: Feature, encoding: Encoding) -> set[float]:
    """The times, common to all subjects, at which the feature may not be smooth."""
    match feature.kind:
        case "design":
            return set() if _is_one_polynomial(feature.value[0], encoding) else set(encoding.time_knots)
        case "term":
            return set(encoding.hazard_knots)
        case "clip":
            return {edge for edge in feature.value if np.isfinite(edge)}
        case "lag":
            return {knot + feature.value for knot in knots(feature.operands[0], encoding)}
    return {knot for operand in _moving(feature) for knot in knots(operand, encoding)}


def changes(features: tuple[Feature, ...], encoding: Encoding, cohort: Cohort) -> tuple[Ints, Floats]:
    """The (subject, time) pairs at which a carried-forward covariate makes a feature jump or kink."""
    sources = {source for feature in features for source in _sources(feature, 0.0)}
    subjects, times = [np.empty(0, np.int64)], [np.empty(0)]
    for delay in sorted({delay for delay, _ in sources}):
        leaves = [leaf for own_delay, leaf in sources if own_delay == delay]
        which = "".join(sorted({leaf.value[0] for leaf in leaves if leaf.kind == "design"}))
        covariates = tuple(sorted(leaf.value for leaf in leaves if leaf.kind == "covariate"))
        subject, time = encoding.covariate_changes(cohort, which, covariates)
        subjects.append(subject)
        times.append(time + delay)
    return np.concatenate(subjects), np.concatenate(times)


def has_unknown_steps(feature: Feature, encoding: Encoding) -> bool:
    """Whether a design behind the feature steps or bends at each subject's own time, as I(time > onset) does."""
    if feature.kind != "design":
        return any(has_unknown_steps(operand, encoding) for operand in _moving(feature))
    nodes = (node for variable in encoding.spec.variables(feature.value[0]) for node in walk(variable))
    rough = (
        node for node in nodes if is_call(node, "abs") or (isinstance(node, Operation) and node.symbol in COMPARISONS)
    )
    return any(encoding.spec.time in columns_of(node) and len(columns_of(node)) > 1 for node in rough)


def is_nonlinear_area(feature: Feature) -> bool:
    return feature.kind == "area" and dependence(feature) == NONLINEAR


def expand_nonlinear_areas(feature: Feature, encoding: Encoding) -> Feature:
    """Write each area of a nonlinear feature as a Gauss-Legendre sum over the stretches between its knots."""
    feature = replace(feature, operands=tuple(expand_nonlinear_areas(part, encoding) for part in feature.operands))
    if not is_nonlinear_area(feature):
        return feature
    (integrand,) = feature.operands
    edges = [-np.inf, *sorted(knot for knot in knots(integrand, encoding) if knot > 0), np.inf]
    total = ZERO
    for low, high in pairwise(edges):
        start = max(low, 0.0)
        length = Feature("clip", (TIME,), (low, high)) - start
        rule = gauss_legendre(_NONLINEAR_AREA_DEGREE)
        total += length * sum(weight * Feature("at", (integrand, start + node * length)) for node, weight in rule)
    return total


def _combined(how: Callable[[list[int]], int], degrees: Iterable[Degree]) -> Degree:
    """The degree of a sum (`max`) or of a product (`sum`)."""
    listed = list(degrees)
    return None if None in listed else how([0, *filter(None, listed)])


def _is_one_polynomial(which: str, encoding: Encoding) -> bool:
    """Whether a design is free of the model's knots: it reads time only as itself or through poly()."""
    spec = encoding.spec
    in_time = [variable for variable in spec.variables(which) if spec.time in columns_of(variable)]
    return all(isinstance(variable, Name) or is_call(variable, "poly") for variable in in_time)


def _moving(feature: Feature) -> tuple[Feature, ...]:
    """The operands that follow the present time."""
    return feature.operands[1:] if feature.kind == "at" else feature.operands


def _sources(feature: Feature, delay: float) -> set[tuple[float, Feature]]:
    """The designs and covariates that the feature reads as time passes, each with its total lag."""
    if feature.kind in ("design", "covariate"):
        return {(delay, feature)}
    delay += feature.value if feature.kind == "lag" else 0.0
    return {source for operand in _moving(feature) for source in _sources(operand, delay)}
