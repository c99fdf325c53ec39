"""Wald tests of whole terms and of linear contrasts."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort.checking.causes import cause_label
from jmh_polars.errors import ModelError
from jmh_polars.formula.contrasts import ModelColumn
from jmh_polars.inference.biomarker import is_term_of
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.intervals import wald_limits
from jmh_polars.inference.tables.estimates import (
    Label,
    covariance_matrix,
    delta_errors,
    estimate_table,
    key_columns,
    labels,
    variance_label,
)

Key = str | tuple[str, str] | tuple[str, str | int | None, str]
Contrast = Mapping[Key, float]

_SUBMODELS = ("mean", "variance", "within_visit", "hazard", "association")
_SINGULAR = 1e-12  # the least eigenvalue of a correlation matrix that can still be inverted
_ON_THE_BOUNDARY = "A Wald test does not hold for a variance. Fit the model without that random effect, and compare()."


def chi_square_tail(statistic: float, df: int) -> float:
    """P(X >= statistic). With no degree of freedom, X is zero."""
    from scipy.special import chdtrc

    return 1.0 if statistic <= 0 else float(chdtrc(df, statistic)) if df else 0.0


def of_terms(
    fitted: Fitted,
    terms: str | Iterable[str] | None,
    submodel: str | None,
    cause: str | int | None,
    joint: bool,
    biomarker: str | None = None,
) -> pl.DataFrame:
    tests, unit = positions_of(fitted, terms, submodel, cause, joint, biomarker), np.eye(fitted.solution.layout.size)
    return _test_table(fitted, {label: unit[positions] for label, positions in tests.items()}, 0.0)


def positions_of(
    fitted: Fitted,
    terms: str | Iterable[str] | None,
    submodel: str | None,
    cause: str | int | None,
    joint: bool,
    biomarker: str | None,
) -> dict[Label, list[int]]:
    """Each test's coefficients, among the parameters."""
    columns, groups = _within(fitted, submodel, cause), _term_of_each(fitted)
    if biomarker is not None:
        spec = fitted.encoding.spec
        m = spec.place_of(biomarker)
        columns = {
            j: label for j, label in columns.items() if label.submodel != "hazard" and is_term_of(spec, m, label.term)
        }
    tests: dict[Label, list[int]] = {}
    for name in [None] if terms is None else [terms] if isinstance(terms, str) else terms:
        tests |= _matching(name, columns, groups)
    if not tests:
        raise ModelError("There is no term to test there. See fit.tidy() for the model's terms.")
    if joint:
        tests = {_shared_label(list(tests)): sorted({j for positions in tests.values() for j in positions})}
    return tests


def contrast_table(fitted: Fitted, contrasts: Sequence[Contrast], value: float, level: float) -> pl.DataFrame:
    rows, weights = _contrast_matrix(fitted, contrasts, value)
    estimate, error = weights @ fitted.solution.parameters.vector(), delta_errors(fitted, weights)
    return estimate_table(rows, estimate, error, wald_limits(estimate, error, level), estimate - value)


def between_causes(
    fitted: Fitted, causes: tuple[str | int, str | int], terms: str | Iterable[str] | None, level: float
) -> pl.DataFrame:
    first, second = ({label.term: label for label in _within(fitted, None, cause).values()} for cause in causes)
    wanted = fitted.variability_terms if terms is None else [terms] if isinstance(terms, str) else list(terms)
    shared = [term for term in first if term in second]
    if first == second or not wanted or not set(wanted) <= set(shared):
        raise ModelError(
            "compare_causes() takes two different causes, and terms that both have (by default, those of variability). "
            f"These share {'; '.join(shared) or 'no term'}."
        )
    return contrast_table(fitted, [{first[term]: 1, second[term]: -1} for term in wanted], 0.0, level)


def of_contrasts(fitted: Fitted, contrasts: Sequence[Contrast], value: float) -> pl.DataFrame:
    rows, weights = _contrast_matrix(fitted, contrasts, value)
    return _test_table(fitted, {_shared_label(rows): weights}, value)


def _test_table(fitted: Fitted, tests: dict[Label, Floats], value: float) -> pl.DataFrame:
    if fitted.solution.covariance is None:
        raise ModelError("A Wald test needs standard errors, but this fit has se='none'. Fit it again without that.")
    results = [(_statistic(fitted, label, weights, value), len(weights)) for label, weights in tests.items()]
    return key_columns(list(tests)).with_columns(
        statistic=pl.Series([statistic for statistic, _ in results], dtype=pl.Float64),
        df=pl.Series([df for _, df in results], dtype=pl.Int64),
        p_value=pl.Series([chi_square_tail(*result) for result in results], dtype=pl.Float64),
    )


def _statistic(fitted: Fitted, label: Label, weights: Floats, value: float) -> float:
    """(L theta - value)' (L V L')^-1 (L theta - value), scaled first so that units do not matter."""
    error = delta_errors(fitted, weights)
    if not (error > 0).all():
        raise ModelError(f"'{label}' cannot be tested, as it has no standard error. {fitted.solution.message}")
    scaled = weights / error[:, None]
    values, vectors = np.linalg.eigh(scaled @ np.nan_to_num(covariance_matrix(fitted)) @ scaled.T)
    if values[0] < _SINGULAR:
        raise ModelError(
            f"'{label}' cannot be tested, as its covariance is singular. Leave out any contrast that follows from the "
            "others, and test fewer coefficients at once than there are clusters."
        )
    z = (weights @ fitted.solution.parameters.vector() - value) / error
    return float(np.sum((z @ vectors) ** 2 / values))


def _within(fitted: Fitted, submodel: str | None, cause: str | int | None) -> dict[int, Label]:
    """The coefficients of that submodel and cause, by position."""
    causes, wanted = fitted.encoding.causes, None if cause is None else cause_label(cause)
    if submodel in ("covariance", "residual"):
        raise ModelError(_ON_THE_BOUNDARY)
    if submodel not in (None, *_SUBMODELS):
        raise ModelError(f"There is no submodel {submodel!r}. Choose from {', '.join(_SUBMODELS)}.")
    if wanted not in (None, *causes):
        raise ModelError(f"There is no cause {cause!r}. This fit has {', '.join(causes) or 'none'}.")
    return {
        j: label
        for j, label in enumerate(labels(fitted))
        if fitted.solution.layout.estimated[j]
        if label.submodel in _SUBMODELS and submodel in (None, label.submodel) and wanted in (None, label.cause)
    }


def _term_of_each(fitted: Fitted) -> dict[tuple[str, str], str]:
    """The formula's term behind each (submodel, column): `sex` behind `sex[Male]`."""

    def term(column: ModelColumn) -> str:
        return ":".join(variable.label for variable, _ in column.parts) or "Intercept"

    encoding, prefixes = fitted.encoding, fitted.encoding.spec.prefixes
    found = {("hazard", c.name): term(c) for c in (*encoding.columns["u"], *encoding.columns["t"])}
    for curve in (column for own in encoding.curves.values() for column in own):
        changing = [name for name in fitted.association_names if name.endswith(f":{curve.name}")]
        found |= {("association", name): name.removesuffix(curve.name) + term(curve) for name in changing}
    found |= {("mean", c.name): prefixes[c.biomarker] + term(c) for c in encoding.columns["x"]}
    for c in encoding.columns["w"]:
        label = variance_label(encoding, c.name, c.biomarker)
        found[label.submodel, label.term] = variance_label(encoding, term(c), c.biomarker).term
    for letter in "zv":
        for c in encoding.columns[letter]:
            found["association", encoding.effect_name(letter, c.name, c.biomarker)] = encoding.effect_name(
                letter, term(c), c.biomarker
            )
    return found


def _matching(
    name: str | None, columns: dict[int, Label], groups: dict[tuple[str, str], str]
) -> dict[Label, list[int]]:
    """The tests that a term's or a single column's name asks for. None asks for every term but the intercepts."""
    found: dict[Label, list[int]] = {}
    terms = {j: groups.get((label.submodel, label.term), label.term) for j, label in columns.items()}
    for j, label in columns.items():
        if terms[j].rpartition(".")[2] != "Intercept" if name is None else _spelling(terms[j]) == _spelling(name):
            found.setdefault(label._replace(term=terms[j]), []).append(j)
        elif label.term == name:
            found[label] = [j]
    if name is not None and not found:
        if str(name).startswith(("var(", "sd(")):
            raise ModelError(_ON_THE_BOUNDARY)
        raise ModelError(f"There is no term {name!r} there. Choose from {'; '.join(dict.fromkeys(terms.values()))}.")
    return found


def _spelling(term: object) -> list[str]:
    """The same for a:b and b:a, and however it is spaced."""
    return sorted("".join(str(term).split()).split(":"))


def _shared_label(rows: Sequence[Label]) -> Label:
    """The submodels and the terms in lists, and the cause if all rows share one."""
    submodels, causes, terms = (list(dict.fromkeys(values)) for values in zip(*rows, strict=True))
    return Label(", ".join(submodels), causes[0] if len(causes) == 1 else None, ", ".join(terms))


def _contrast_matrix(fitted: Fitted, contrasts: Sequence[Contrast], value: float) -> tuple[list[Label], Floats]:
    if not contrasts or not all(isinstance(contrast, Mapping) for contrast in contrasts):
        raise ModelError(
            "Give each contrast as a dict of weights: {('hazard', 1, 'age'): 1, ('hazard', 2, 'age'): -1}."
        )
    for number in (value, *(weight for contrast in contrasts for weight in contrast.values())):
        if not isinstance(number, Real) or not math.isfinite(number):
            raise ModelError(f"A contrast's weights and its value must be finite numbers, not {number!r}.")
    known, places = labels(fitted), np.flatnonzero(fitted.solution.layout.estimated)
    weights = np.zeros((len(contrasts), len(known)))
    for row, contrast in zip(weights, contrasts, strict=True):
        for key, weight in contrast.items():
            row[places[_position(key, [known[j] for j in places])]] += weight
    return [_described({known[j]: row[j] for j in np.flatnonzero(row)}) for row in weights], weights


def _position(key: Key, known: list[Label]) -> int:
    """A key is a term, (submodel, term) or (submodel, cause, term), and must fit one parameter."""
    if isinstance(key, tuple) and len(key) == 3 and key[1] is not None:
        key = (key[0], cause_label(key[1]), key[2])
    found = [j for j, label in enumerate(known) if key in (label.term, (label.submodel, label.term), label)]
    if len(found) > 1:
        options = ", ".join(str(tuple(known[j])) for j in found)
        raise ModelError(f"{key!r} fits several parameters. Write one of {options}.")
    if not found:
        close = difflib.get_close_matches(str(key), [str(tuple(label)) for label in known], n=1, cutoff=0.3)
        guess = f" Did you mean {close[0]}?" if close else ""
        raise ModelError(f"There is no parameter {key!r}.{guess} Write (submodel, cause, term) as in fit.tidy().")
    return found[0]


def _described(weights: dict[Label, float]) -> Label:
    """Its term is such as "age (cause 1) - age (cause 2)", with submodels and causes only where they differ."""
    if not weights:
        raise ModelError("A contrast has no weight other than zero. Give it one.")
    if all(label.term.startswith("var(") and label.submodel == "covariance" for label in weights) and len(weights) == 1:
        raise ModelError(_ON_THE_BOUNDARY)
    shared, text = _shared_label(list(weights)), ""
    for label, weight in weights.items():
        where = [label.submodel] * (label.submodel != shared.submodel)
        where += [f"cause {label.cause}"] * (label.cause != shared.cause)
        times = "" if abs(weight) == 1 else f"{abs(weight):g} * "
        text += f" {'-' if weight < 0 else '+'} {times}{label.term}" + (f" ({', '.join(where)})" if where else "")
    return shared._replace(term=text.removeprefix(" + ").strip())
