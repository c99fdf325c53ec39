"""Likelihood-ratio tests between nested fits."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import polars as pl

from jmh_polars.errors import ConvergenceWarning, ModelError, warn
from jmh_polars.fit import Fit
from jmh_polars.inference import Fitted
from jmh_polars.inference.hypotheses.nesting import left_out
from jmh_polars.inference.hypotheses.null_law import null_law, regroups

_SLACK = 0.1  # a statistic this far below zero may come from the stopping rule and the quadrature alone
_SCHEMA = {
    "model": pl.Int64,
    "parameters": pl.Int64,
    "log_likelihood": pl.Float64,
    "aic": pl.Float64,
    "bic": pl.Float64,
    "added": pl.String,
    "statistic": pl.Float64,
    "df": pl.Int64,
    "p_value": pl.Float64,
    "law": pl.String,
}


def compare(*fits: Fit) -> pl.DataFrame:
    """Test each fit against the next smaller one, which must be a special case of it, fitted to the same data.

    A row a fit, from the smallest: model (its place among the arguments, from 1), parameters, log_likelihood, aic,
    bic, added (its new terms), statistic, df (how many parameters it adds), p_value, and the law that gave the p-value.
    A new random effect, correlation or df is tested on the boundary, conservatively where no exact law is known.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise ModelError("compare() takes two or more fits, as in jmh.compare(smaller, larger).")
    ordered = sorted(enumerate(fits, start=1), key=lambda pair: pair[1].solution.layout.n_parameters)
    for place, fit in ordered:
        _check_fit(place, fit.fitted)
    tests: list[dict[str, Any]] = [{}]
    for (first, smaller), (second, larger) in pairwise(ordered):
        _check_same_data(smaller.fitted, larger.fitted, f"Fits {first} and {second}")
        _check_nested(smaller.fitted, larger.fitted, first, second)
        tests.append(_test(smaller, larger, first, second))
    rows = [
        {"model": place, "parameters": fit.solution.layout.n_parameters, "log_likelihood": fit.log_likelihood}
        | {"aic": fit.aic, "bic": fit.bic, **test}
        for (place, fit), test in zip(ordered, tests, strict=True)
    ]
    return pl.DataFrame(rows, schema=_SCHEMA)


def _test(smaller: Fit, larger: Fit, first: int, second: int) -> dict[str, Any]:
    statistic, law = 2 * (larger.log_likelihood - smaller.log_likelihood), null_law(smaller.fitted, larger.fitted)
    if regroups(smaller.fitted, larger.fitted):
        statistic = max(statistic, 0.0)
    if statistic < -_SLACK:
        warn(
            f"Fit {second} contains fit {first}, yet its log-likelihood is lower by {-statistic / 2:.3g}, so its test "
            "means nothing. Check that both had the same covariates, and refit with a smaller Control(tolerance=).",
            ConvergenceWarning,
        )
    return {
        "added": "; ".join(left_out(larger.fitted, smaller.fitted)),
        "statistic": max(statistic, 0.0),
        "df": larger.solution.layout.n_parameters - smaller.solution.layout.n_parameters,
        "p_value": law.tail(statistic) if statistic >= -_SLACK else None,
        "law": str(law) + ("; approximate, as the smaller fit is on the boundary" if smaller.solution.boundary else ""),
    }


def _check_fit(place: int, fitted: Fitted) -> None:
    if fitted.weights is not None or fitted.cluster is not None:
        raise ModelError(
            f"Fit {place} has {'clusters' if fitted.weights is None else 'weights'}, under which the likelihood ratio "
            "has no chi-square law. Test its terms with fit.wald(), which uses the robust errors."
        )
    if not (fitted.solution.converged or fitted.solution.boundary):
        raise ModelError(f"Fit {place} did not reach a maximum, so it cannot be compared. {fitted.solution.message}")


def _check_same_data(one: Fitted, other: Fitted, pair: str) -> None:
    specs = one.encoding.spec, other.encoding.spec
    if (specs[0].hazard is None) != (specs[1].hazard is None):
        raise ModelError(
            f"{pair} are of different data: only one models the events. To test the link between the biomarker and "
            "the events, give both the hazard and the smaller association='none'."
        )
    if (lags := [fit.encoding.exclude_last or 0 for fit in (one, other)])[0] != lags[1]:
        raise ModelError(
            f"{pair} are of different data: one has exclude_last={lags[0]:g} and the other {lags[1]:g}, so they answer "
            "different questions. Give both the same exclude_last=, or set their hazard ratios side by side."
        )
    if len({replace(spec.course, frailty=True) for spec in specs}) > 1:
        raise ModelError(f"{pair} are of different events. Give both the same transitions= or recurrent=.")
    if one.fingerprint != other.fingerprint:
        sizes = [f"{fit.notes.subjects:,} subjects with {fit.notes.visits:,} visits" for fit in (one, other)]
        difference = " against ".join(sizes) if sizes[0] != sizes[1] else "their measurements, times or causes differ"
        raise ModelError(
            f"{pair} are of different data: {difference}. Fit both to the same rows and the same response; if a "
            "covariate has missing values, remove those rows first."
        )
    for argument in ("baseline", "ties"):
        if len(choices := dict.fromkeys(getattr(spec, argument) for spec in specs)) > 1:
            smooth = argument == "baseline" and not any(fit.solution.layout.baselines.stepped for fit in (one, other))
            raise ModelError(
                f"{pair} have {' and '.join(f'{argument}={choice!r}' for choice in choices)}, "
                + (
                    "and neither is a special case of the other. Choose between them by fit.aic."
                    if smooth
                    else "whose likelihoods are on different scales, so no likelihood ratio or AIC can compare "
                    f"them. Give both the same {argument}=."
                )
            )
    if any(set(specs[0].of_cause(k).strata) != set(specs[1].of_cause(k).strata) for k in one.encoding.causes):
        raise ModelError(
            f"{pair} have different strata, so their baselines differ by more than a fixed number of parameters, and "
            "neither a likelihood ratio nor AIC can compare them. Give both the same strata()."
        )


def _check_nested(smaller: Fitted, larger: Fitted, first: int, second: int) -> None:
    if missing := left_out(smaller, larger):
        raise ModelError(
            f"Fit {first} is not nested in fit {second}, as far as their formulas show: that lacks "
            f"{'; '.join(missing[:5])}. Write the larger model with all the smaller one's terms and knots, or choose "
            "between them by fit.aic."
        )
    if smaller.solution.layout.n_parameters == larger.solution.layout.n_parameters:
        raise ModelError(f"Fits {first} and {second} are the same model, so there is nothing to test. Leave one out.")
