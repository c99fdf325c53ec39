"""`pool`, for multiply imputed data: the pooling of fits, and the check that they answer one question."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.association import name_of
from jmh_polars.association.builtin import centred_squares
from jmh_polars.errors import DataWarning, ModelError, warn
from jmh_polars.inference import Fitted
from jmh_polars.inference.hypotheses.wald import positions_of
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.inference.tables.estimates import Label, covariance_matrix, key_columns, labels, limits_and_tested
from jmh_polars.publication.analysis import FitLike, fitted_of, warn_unless_converged
from jmh_polars.publication.exposure import as_series
from jmh_polars.publication.pooled_tables import pool_tables
from jmh_polars.publication.rubin import Test, d1, rubin

_REMEDIES = {
    "knots": "Write the knots out, as in ns(age, knots=[50, 65], boundary_knots=[30, 90]).",
    "centre": "Scale by fixed numbers, as in I((age - 60) / 10).",
    "degree": "Use poly(age, degree=2, raw=True).",
}
_CENTRES = "the centre of a curved level, which each took from its own readings"
_OTHER_REMEDIES = {_CENTRES: "State it, as in jmh.Curved('value', centre=130)."}


def pool(
    fits: Iterable[FitLike] | Iterable[pl.DataFrame],
    *,
    level: float = 0.95,
    df_complete: float | None = None,
    terms: str | Iterable[str] | None = None,
    submodel: str | None = None,
    cause: str | int | None = None,
    joint: bool = False,
) -> pl.DataFrame:
    """Combine the fits of one model to imputed data sets, or the same table of each fit, by Rubin's rules.

    df_complete: the degrees of freedom had nothing been missing. For fits it is by default a cause's events less its
        coefficients, and otherwise the subjects less the other rows. For tables it is infinite. With clusters, give
        their number less one.
    terms, submodel, cause, joint: choose coefficients as in `Fit.wald`, to test them by D1 instead.

    Fits give the columns of `Fit.tidy`, then df and fmi, the fraction of missing information. Tables keep their
    columns. Tests give submodel, cause, term, the F statistic, df, df_denominator, p_value and riv.
    """
    normal_quantile(level)
    given: list[Any] = list(fits) if isinstance(fits, Iterable) and not isinstance(fits, pl.DataFrame) else []
    if len(given) < 2:
        raise ModelError("pool() takes a list of two or more fits or tables, one for each imputed data set.")
    if df_complete is not None and not (isinstance(df_complete, Real) and df_complete > 0):
        raise ModelError(f"df_complete= takes a positive number or math.inf, not {df_complete!r}.")
    testing = joint or any(choice is not None for choice in (terms, submodel, cause))
    if all(isinstance(one, pl.DataFrame) for one in given):
        if testing:
            raise ModelError("A test of terms needs their covariance. Give pool() the fits, not their tables.")
        return pool_tables(given, level, df_complete or math.inf)
    every = comparable(given, "pool")
    if testing:
        return pool_tests(every, positions_of(every[0], terms, submodel, cause, joint, None), df_complete)
    return pool_estimates(every, level, df_complete)


def comparable(fits: list[FitLike], caller: str) -> list[Fitted]:
    every = [fitted_of(fit, caller) for fit in fits]
    for number, fitted in enumerate(every, start=1):
        _check(every[0], fitted, number)
    for number, fitted in enumerate(every, start=1):
        warn_unless_converged(fitted, f"Fit {number}")
    if len({(fitted.notes.subjects, *fitted.notes.events.values()) for fitted in every}) > 1:
        warn("The fits differ in their numbers of subjects or events. Check that they are of one cohort.", DataWarning)
    return every


def pool_estimates(every: list[Fitted], level: float, df_complete: float | None = None) -> pl.DataFrame:
    """A smooth baseline's coefficients are left out unless all fits have the same knots."""
    rows, layout = labels(every[0]), every[0].solution.layout
    alike = all(fitted.solution.layout.baselines == layout.baselines for fitted in every)
    places = [[j for j, row in enumerate(labels(fitted)) if alike or row.submodel != "baseline"] for fitted in every]
    own = places[0]
    found = rubin(
        np.array([fitted.solution.parameters.vector()[j] for fitted, j in zip(every, places, strict=True)]),
        np.sqrt([np.diag(covariance_matrix(fitted))[j] for fitted, j in zip(every, places, strict=True)]),
        _complete_df(every[0], df_complete)[own],
    )
    low, high, tested = limits_and_tested(layout.ranges[own], found.estimate, found.widened(level), level)
    columns = {"estimate": found.estimate, "std_error": found.error}
    columns |= {
        "statistic": tested / np.where(layout.estimated[own], found.error, 1),
        "p_value": found.p_values(tested),
    }
    columns |= {"conf_low": low, "conf_high": high, "df": found.df, "fmi": found.fmi}
    return key_columns([rows[j] for j in own]).hstack(as_series(columns)).filter(layout.estimated[own])


def pool_tests(every: list[Fitted], tests: dict[Label, list[int]], df_complete: float | None = None) -> pl.DataFrame:
    found, complete = [], _complete_df(every[0], df_complete)
    for own in tests.values():
        estimates = np.array([fitted.solution.parameters.vector()[own] for fitted in every])
        covariances = np.array([covariance_matrix(fitted)[np.ix_(own, own)] for fitted in every])
        found.append(d1(estimates, covariances, float(complete[own].min())))
    return key_columns(list(tests)).hstack(pl.DataFrame(found, schema=Test._fields, orient="row").fill_nan(None))


def _complete_df(fitted: Fitted, given: float | None) -> np.ndarray:
    """For each parameter."""
    causes = [row.cause for row in labels(fitted)]
    if given is not None:
        return np.full(len(causes), float(given))
    sizes = [fitted.notes.subjects if cause is None else fitted.notes.events[cause] for cause in causes]
    counted = [cause for cause, free in zip(causes, fitted.solution.layout.estimated, strict=True) if free]
    return np.maximum(np.subtract(sizes, [counted.count(cause) for cause in causes]), 1.0)


def _check(first: Fitted, other: Fitted, number: int) -> None:
    """That each parameter means the same in both."""

    def refuse(difference: str, remedy: str) -> ModelError:
        return ModelError(f"Fits 1 and {number} cannot be pooled: they differ in {difference}. {remedy}")

    if other.solution.covariance is None:
        remedy = "Fit it again without se='none'." if other.solution.se == "none" else other.solution.message
        raise ModelError(f"Fit {number} cannot be pooled, as it has no standard errors. {remedy}")
    same = "Fit one JointModel, with the same arguments, to every data set."
    levels = "Every level of a factor must occur in every data set, in one order: merge rare ones, and use a pl.Enum."
    ours, theirs = ([row for row in labels(fitted) if row.submodel != "baseline"] for fitted in (first, other))
    if ours != theirs:
        odd = [str(label) for label in dict.fromkeys(ours + theirs) if (label in ours) != (label in theirs)]
        raise refuse(f"the terms {'; '.join(odd[:5])}" if odd else "the order of their terms", f"{same} {levels}")
    for (what, one), two in zip(_settings(first).items(), _settings(other).values(), strict=True):
        if one != two:
            raise refuse(what, _OTHER_REMEDIES.get(what, same))
    for role, coder in first.encoding.coders.items():
        their_coder = other.encoding.coders[role]
        for variable in first.encoding.spec.variables("u" if role == "hazard" else "xzwv"):
            if coder.is_factor(variable) and coder.suffixes(variable)[0] != their_coder.suffixes(variable)[0]:
                raise refuse(f"the reference level of {variable.label}", levels)
        for name, state in coder.states.items():
            kind = next((key for key in _REMEDIES if key in state), None)
            if kind is not None and not _close(state, their_coder.states.get(name)):
                what = "knots" if kind == "knots" else "scaling"
                raise refuse(f"the {what} of {name}, which each took from its own data", _REMEDIES[kind])


def _settings(fitted: Fitted) -> dict[str, object]:
    spec, written = fitted.encoding.spec, fitted.features.written if fitted.features else {}
    return {
        "the biomarker": spec.response,
        "the association": name_of(fitted.association),
        _CENTRES: centred_squares(written),
        "the terms of the association": written,
        "their strata": [spec.of_cause(cause).strata for cause in fitted.encoding.causes],
        "their baselines or ties": (spec.baseline, spec.ties),
        "the terms of each cause": fitted.solution.layout.lacking,
        "exclude_last, so they answer different questions": fitted.encoding.exclude_last,
        "their time scale": (spec.time, spec.entry, spec.exit),
        "their transitions, recurrent events or interval censoring": spec.course,
        "their weights or clusters": (fitted.weights, fitted.cluster),
        "the kind of standard error": fitted.solution.se,
    }


def _close(one: Any, two: Any) -> bool:
    """Equal but for the rounding of sums taken in another order."""
    if isinstance(one, dict):
        return isinstance(two, dict) and one.keys() == two.keys() and all(_close(one[key], two[key]) for key in one)
    if isinstance(one, list):
        return len(one) == len(two) and all(map(_close, one, two))
    return math.isclose(one, two, rel_tol=1e-9, abs_tol=1e-12)
