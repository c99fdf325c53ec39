"""The parameters by name, and the one table from which the others are derived."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Encoding
from jmh_polars.errors import ModelWarning, warn
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.intervals import correlation_limits, df_limits, share_limits, variance_limits, wald_limits
from jmh_polars.likelihood.ranges import Range

_LIMITS: dict[int, Callable[..., tuple[Floats, Floats]]] = {
    Range.POSITIVE: variance_limits,
    Range.SHARE: share_limits,
    Range.CORRELATION: correlation_limits,
    Range.DEGREES_OF_FREEDOM: df_limits,
}


class Label(NamedTuple):
    submodel: str
    cause: str | None
    term: str

    def __str__(self) -> str:
        return ": ".join(part for part in self if part is not None)


def labels(fitted: Fitted) -> list[Label]:
    """One for each entry of `Parameters.vector`, whether or not it is `Layout.estimated`."""
    encoding, effects = fitted.encoding, fitted.encoding.effect_names
    found = [Label("mean", None, term) for term in encoding.x_names]
    found += [variance_label(encoding, column.name, column.biomarker) for column in encoding.columns["w"]]
    for cause in encoding.causes:
        found += [Label("hazard", cause, term) for term in (*encoding.u_names, *encoding.t_names)]
        found += [Label("association", cause, term) for term in fitted.association_names]
    for i, j in zip(*fitted.solution.layout.triangle, strict=True):
        found.append(Label("covariance", None, covariance_term(effects[j], effects[i])))
    for effect in fitted.solution.layout.skewed:
        found.append(Label("covariance", None, f"{encoding.spec.prefixes[encoding.owners('z')[effect]]}skew"))
    shifts = list(encoding.shifts.values())
    found += [Label("covariance", None, covariance_term(a, b)) for i, b in enumerate(shifts) for a in shifts[: i + 1]]
    for k, own, term in fitted.solution.layout.baselines.coefficients:
        cause, coder = encoding.causes[k], encoding.coders["hazard"]
        values = dict(zip(encoding.spec.strata, (encoding.stratum_values or [()])[own], strict=True))
        stratum = ", ".join(
            coder.label(variable, values[variable]) for variable in encoding.spec.of_cause(cause).strata
        )
        found.append(Label("baseline", cause, f"{term}[{stratum}]" if stratum else term))
    found += frailty_labels(fitted)
    return found + [Label("residual", None, term) for term in fitted.solution.layout.residuals.names]


def frailty_names(fitted: Fitted) -> tuple[str, ...]:
    return tuple(f"frailty[{fitted.encoding.causes[k]}]" for k in fitted.solution.layout.frailties.causes)


def frailty_labels(fitted: Fitted) -> list[Label]:
    frailties, names = fitted.solution.layout.frailties, frailty_names(fitted)
    return [
        Label("covariance", None, f"var({names[j]})")
        if own
        else Label("association", fitted.encoding.causes[k], names[j])
        for j, k, own in zip(*frailties.terms, frailties.is_variance, strict=True)
    ]


def variance_label(encoding: Encoding, name: str, owner: int) -> Label:
    """Of a column of the design w."""
    within_visit, m = divmod(owner, len(encoding.spec.biomarkers))
    term = encoding.spec.prefixes[m] + name.removeprefix(encoding.prefix(owner))
    return Label("within_visit" if within_visit else "variance", None, term)


def covariance_term(earlier: str, later: str) -> str:
    return f"var({later})" if earlier == later else f"cov({earlier}, {later})"


def key_columns(rows: Sequence[Label]) -> pl.DataFrame:
    return pl.DataFrame(
        {name: pl.Series([row[j] for row in rows], dtype=pl.String) for j, name in enumerate(Label._fields)}
    )


def covariance_matrix(fitted: Fitted) -> Floats:
    """NaN where there is no error."""
    solution = fitted.solution
    return np.full((solution.layout.size,) * 2, np.nan) if solution.covariance is None else solution.covariance


def delta_errors(fitted: Fitted, gradients: Floats) -> Floats:
    """The errors of functions with these gradients, one a row. Only the parameters that it reads can spoil one."""
    covariance = covariance_matrix(fitted)
    variances = np.einsum("ij,ij->i", gradients @ np.nan_to_num(covariance), gradients)
    unknown = (gradients[:, np.isnan(np.diag(covariance))] != 0).any(axis=1)
    return np.where(unknown, np.nan, np.sqrt(np.maximum(variances, 0)))


def estimate_table(
    rows: Sequence[Label], estimate: Floats, error: Floats, limits: tuple[Floats, Floats], tested: Floats
) -> pl.DataFrame:
    """A table with the schema of `tidy`. `tested` is the estimate, or NaN where a Wald test would mislead."""
    with np.errstate(all="ignore"):
        statistic = tested / error
    p_value = np.array([math.erfc(abs(z) / math.sqrt(2)) for z in statistic])
    numbers = {"estimate": estimate, "std_error": error, "statistic": statistic, "p_value": p_value}
    numbers |= {"conf_low": limits[0], "conf_high": limits[1]}
    return key_columns(rows).hstack([pl.Series(name, values, nan_to_null=True) for name, values in numbers.items()])


def wald_table(rows: Sequence[Label], estimate: Floats, error: Floats, variances: Ints, level: float) -> pl.DataFrame:
    """Symmetric limits and a test of zero, but in the rows `variances` positive limits and no test."""
    (low, high), tested = wald_limits(estimate, error, level), estimate.copy()
    low[variances], high[variances] = variance_limits(estimate[variances], error[variances], level)
    tested[variances] = np.nan
    return estimate_table(rows, estimate, error, (low, high), tested)


def limits_and_tested(ranges: Ints, estimate: Floats, error: Floats, level: float) -> tuple[Floats, Floats, Floats]:
    """Limits within each parameter's `Range`; and the estimate, or NaN where a Wald test of zero would mislead."""
    low, high = wald_limits(estimate, error, level)
    for kind, limits in _LIMITS.items():
        own = ranges == kind
        low[own], high[own] = limits(estimate[own], error[own], level)
    return low, high, np.where(np.isin(ranges, [Range.COEFFICIENT, Range.CORRELATION]), estimate, np.nan)


def tidy(fitted: Fitted, level: float) -> pl.DataFrame:
    layout, error = fitted.solution.layout, np.sqrt(np.diag(covariance_matrix(fitted)))
    estimate = fitted.solution.parameters.vector()
    low, high, tested = limits_and_tested(layout.ranges, estimate, error, level)
    return estimate_table(labels(fitted), estimate, error, (low, high), tested).filter(layout.estimated)


def information_criteria(fitted: Fitted) -> tuple[float, float]:
    """AIC and BIC. The baselines' jumps are not counted, and BIC's sample size is the number of subjects."""
    deviance, size = -2 * float(fitted.solution.log_likelihood), fitted.solution.layout.n_parameters
    return deviance + 2 * size, deviance + math.log(fitted.notes.subjects) * size


def covariance(fitted: Fitted) -> pl.DataFrame:
    estimated = fitted.solution.layout.estimated
    rows = list(itertools.compress(labels(fitted), estimated))
    columns = zip(rows, covariance_matrix(fitted)[np.ix_(estimated, estimated)], strict=True)
    return key_columns(rows).hstack([pl.Series(str(row), values, nan_to_null=True) for row, values in columns])


def announced_criteria(fitted: Fitted) -> tuple[float, float]:
    """AIC and BIC for a user who asks for them."""
    if fitted.weights is not None:
        warn("AIC and BIC of a weighted fit depend on the weights' scale. Use wald() to choose terms.", ModelWarning)
    return information_criteria(fitted)
