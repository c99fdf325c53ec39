"""Rubin's rules, for fits to multiply imputed data."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.association import name_of
from jmh_polars.errors import DataWarning, ModelError, warn
from jmh_polars.inference import Fitted
from jmh_polars.inference.intervals import (
    normal_quantile,
)
from jmh_polars.inference.tables.estimates import Label, covariance_matrix, key_columns, labels, limits_and_tested
from jmh_polars.publication.analysis import FitLike, fitted_of, warn_unless_converged
from jmh_polars.publication.exposure import as_series

_REMEDIES = {
    "knots": "Write the knots out, as in ns(age, knots=[50, 65], boundary_knots=[30, 90]).",
    "centre": "Scale by fixed numbers, as in I((age - 60) / 10).",
    "degree": "Use poly(age, degree=2, raw=True).",
}


def pool(fits: Iterable[FitLike], *, level: float = 0.95, df_complete: float | None = None) -> pl.DataFrame:
    """Combine the fits of one model to imputed data sets, with Barnard and Rubin's degrees of freedom.

    df_complete: the degrees of freedom had nothing been missing. By default a cause's events less its coefficients,
        and for the other rows the subjects less those rows. With clusters, give their number less one.

    Returns the columns of `Fit.tidy`, then df and fmi, the fraction of missing information.
    """
    from scipy.special import stdtr, stdtrit

    normal = normal_quantile(level)
    every = [fitted_of(fit, "pool") for fit in fits] if isinstance(fits, Iterable) else []
    if len(every) < 2:
        raise ModelError("pool() takes a list of two or more fits, one for each imputed data set.")
    if df_complete is not None and not (isinstance(df_complete, Real) and df_complete > 0):
        raise ModelError(f"df_complete= takes a positive number or math.inf, not {df_complete!r}.")
    for number, fitted in enumerate(every, start=1):
        _check(every[0], fitted, number)
    for number, fitted in enumerate(every, start=1):
        warn_unless_converged(fitted, f"Fit {number}")
    if len({(fitted.notes.subjects, *fitted.notes.events.values()) for fitted in every}) > 1:
        warn("The fits differ in their numbers of subjects or events. Check that they are of one cohort.", DataWarning)
    rows, layout = labels(every[0]), every[0].solution.layout
    estimate, error, df, fmi = rubin(
        np.array([fitted.solution.parameters.vector() for fitted in every]),
        np.array([np.diag(covariance_matrix(fitted)) for fitted in every]),
        _complete_df(every[0], rows) if df_complete is None else np.full(len(rows), float(df_complete)),
    )
    widened = error * stdtrit(df, (1 + level) / 2) / normal  # so that the usual limits take t's quantile
    low, high, tested = limits_and_tested(layout.ranges, estimate, widened, level)
    statistic = tested / np.where(layout.estimated, error, 1)
    columns = {"estimate": estimate, "std_error": error, "statistic": statistic}
    columns |= {"p_value": 2 * stdtr(df, -np.abs(statistic)), "conf_low": low, "conf_high": high, "df": df, "fmi": fmi}
    return key_columns(rows).hstack(as_series(columns)).filter(layout.estimated)


def rubin(estimates: Floats, variances: Floats, complete: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """From (imputations, parameters): estimates, errors, degrees of freedom and fractions of missing information."""
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    with np.errstate(all="ignore"):
        share = between / total
        observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
        df = 1 / (share**2 / (count - 1) + 1 / observed)
    return estimates.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3)


def _complete_df(fitted: Fitted, rows: list[Label]) -> Floats:
    causes = [row.cause for row in rows]
    sizes = [fitted.notes.subjects if cause is None else fitted.notes.events[cause] for cause in causes]
    return np.maximum(np.subtract(sizes, [causes.count(cause) for cause in causes]), 1.0)


def _check(first: Fitted, other: Fitted, number: int) -> None:
    """That each parameter means the same in both."""

    def refuse(difference: str, remedy: str) -> ModelError:
        return ModelError(f"Fits 1 and {number} cannot be pooled: they differ in {difference}. {remedy}")

    if other.solution.covariance is None:
        remedy = "Fit it again without se='none'." if other.solution.se == "none" else other.solution.message
        raise ModelError(f"Fit {number} cannot be pooled, as it has no standard errors. {remedy}")
    same = "Fit one JointModel, with the same arguments, to every data set."
    levels = "Every level of a factor must occur in every data set, in one order: merge rare ones, and use a pl.Enum."
    ours, theirs = labels(first), labels(other)
    if ours != theirs:
        odd = [str(label) for label in dict.fromkeys(ours + theirs) if (label in ours) != (label in theirs)]
        raise refuse(f"the terms {'; '.join(odd[:5])}" if odd else "the order of their terms", f"{same} {levels}")
    for (what, one), two in zip(_settings(first).items(), _settings(other).values(), strict=True):
        if one != two:
            raise refuse(what, same)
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
    spec = fitted.encoding.spec
    return {
        "the biomarker": spec.response,
        "the association": (name_of(fitted.association), fitted.features and fitted.features.written),
        "their strata": [spec.of_cause(cause).strata for cause in fitted.encoding.causes],
        "their baselines, their ties or the terms of each cause": (
            fitted.solution.layout.lacking,
            fitted.solution.layout.baselines,
        ),
        "exclude_last, so they answer different questions": fitted.encoding.exclude_last,
        "their time scale": (spec.time, spec.entry, spec.exit),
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
