"""Cohorts drawn from a scenario, and the model and parameters that they are drawn from."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.errors import ModelError
from jmh_polars.simulate.residuals import Residuals, checked, draw_residuals, model_arguments
from jmh_polars.simulate.scenarios import Part, Scenario, columns_behind, paper_covariates, scenario_named

Seed = int | Sequence[int] | np.random.Generator | None


def simulate(
    n: int,
    scenario: str = "linear",
    *,
    seed: Seed = None,
    correlation: float | None = None,
    visit_number: bool = False,
    residuals: Residuals = None,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Draw `n` subjects from a known joint model, and return `(visits, subjects)`.

    Scenarios, with the number of the paper's simulation: "linear" (2), "spline" (1), "homogeneous" (4),
    "spline_homogeneous" (6), "strong" (2 with strong associations and few visits) and "blood_pressure" (like MESA;
    cause 1 is heart failure and 2 death). `true_model` and `true_values` describe each.

    `correlation` sets that of b and omega in "linear" and "strong". With `visit_number`, straight-line trends run on a
    column `visit` (0, 1, 2, ...) in place of the time, as they do in the paper's tables.

    `residuals` gives the errors a law, by the terms of `tidy`: such as {"serial": 0.6, "range": 0.5, "df": 5}. With
    "same_time", each visit has two readings.
    """
    if not isinstance(n, Integral) or not 1 <= n <= 10**8:
        raise ModelError(f"n is the number of subjects, a whole number of at least 1 and at most 10^8, not {n!r}.")
    truth = scenario_named(scenario, correlation, visit_number)
    rng = np.random.default_rng(seed)
    covariates = truth.covariates(rng, n)
    # einsum rather than a matrix product, whose last bits may depend on BLAS's threads
    effects = np.einsum("jk,kn->jn", np.linalg.cholesky(truth.sigma), rng.standard_normal((len(truth.sigma), n)))
    exit_time, cause = _draw_outcomes(rng, truth, covariates, effects)
    counts, visits = _draw_schedule(rng, truth, exit_time, visit_number)

    errors = draw_residuals(rng, checked(residuals), counts, visits[truth.time].to_numpy())
    if (readings := errors.shape[1]) > 1:
        counts, visits = readings * counts, visits[np.repeat(np.arange(len(visits)), readings)]
    response = _linear_predictor(truth.variance, covariates, effects[truth.mean.random :], counts, visits)
    response *= 0.5
    np.exp(response, out=response)
    response *= errors.ravel()
    response += _linear_predictor(truth.mean, covariates, effects[: truth.mean.random], counts, visits)
    visits = visits.with_columns(pl.Series(truth.response, response))
    if truth.covariates is paper_covariates:
        visits = visits.with_columns(pl.Series(c.name, np.repeat(c.to_numpy(), counts)) for c in covariates)
    subjects = pl.DataFrame({"id": np.arange(1, n + 1), truth.exit: exit_time, "cause": cause})
    return visits, subjects.hstack(covariates)


def true_model(scenario: str = "linear", *, visit_number: bool = False, residuals: Residuals = None) -> dict[str, Any]:
    """The keyword arguments of the `JointModel` that `simulate` draws from."""
    truth = scenario_named(scenario, None, visit_number)
    return {
        "mean": f"{truth.response} ~ {truth.mean.formula()}",
        "variance": f"~ {truth.variance.formula()}",
        "hazard": f"Surv({truth.exit}, cause) ~ {' + '.join(columns_behind(truth.causes[0].gamma))}",
        "time": truth.time,
    } | model_arguments(checked(residuals))


def true_values(
    scenario: str = "linear",
    *,
    correlation: float | None = None,
    visit_number: bool = False,
    residuals: Residuals = None,
) -> pl.DataFrame:
    """The parameters that `simulate` draws from, keyed like `tidy()`: `submodel`, `cause`, `term` and `truth`.

    Join the two with `nulls_equal=True`, since `cause` is null outside the hazards.
    """
    truth = scenario_named(scenario, correlation, visit_number)
    effects = truth.mean.effects("b") + truth.variance.effects("omega")
    rows: list[tuple[str, str | None, str, float]] = []
    for submodel, part in (("mean", truth.mean), ("variance", truth.variance)):
        values = part.fixed | dict(zip(part.trend_terms, part.slopes, strict=True))
        rows += [(submodel, None, term, value) for term, value in values.items()]
    for k, cause in enumerate(truth.causes, 1):
        rows += [("hazard", str(k), term, value) for term, value in cause.gamma.items()]
        rows += [("association", str(k), term, value) for term, value in zip(effects, cause.alpha, strict=True)]
    for i, j in zip(*np.tril_indices(len(effects)), strict=True):
        term = f"var({effects[i]})" if i == j else f"cov({effects[j]}, {effects[i]})"
        rows.append(("covariance", None, term, truth.sigma[i][j]))
    rows += [("residual", None, term, value) for term, value in checked(residuals).items()]
    schema = {"submodel": pl.String, "cause": pl.String, "term": pl.String, "truth": pl.Float64}
    return pl.DataFrame(rows, schema=schema, orient="row")


def _fixed_part(coefficients: dict[str, float], covariates: pl.DataFrame) -> Floats:
    total = np.full(covariates.height, float(coefficients.get("Intercept", 0)))
    for term, value in coefficients.items():
        name, _, level = term.removesuffix("]").partition("[")
        if name != "Intercept":
            total += value * (covariates[name] == level if level else covariates[name]).to_numpy()
    return total


def _draw_outcomes(
    rng: np.random.Generator, truth: Scenario, covariates: pl.DataFrame, effects: Floats
) -> tuple[Floats, Ints]:
    """The first of a uniform censoring time and an exponential time for each cause."""
    times = [rng.uniform(*truth.censoring, covariates.height)]
    for cause in truth.causes:
        eta = _fixed_part(cause.gamma, covariates) + np.einsum("j,jn->n", cause.alpha, effects)
        times.append(rng.standard_exponential(covariates.height) / (cause.baseline * np.exp(eta)))
    return np.min(times, axis=0), np.argmin(times, axis=0)


def _draw_schedule(
    rng: np.random.Generator, truth: Scenario, exit_time: Floats, numbered: bool
) -> tuple[Ints, pl.DataFrame]:
    """How many visits each subject attends up to its exit, and their ids and times."""
    shape = (len(exit_time), len(truth.schedule))
    planned = np.broadcast_to(np.array(truth.schedule, dtype=np.float64), shape)
    if truth.delay:
        planned = planned + (planned > 0) * rng.uniform(0, truth.delay, shape)
    attended = planned <= exit_time[:, None]
    if truth.missed:
        attended &= (planned == 0) | (rng.random(shape) >= truth.missed)
    counts = attended.sum(axis=1)
    columns = {"id": np.repeat(np.arange(1, len(counts) + 1), counts), truth.time: planned[attended]}
    if numbered:
        columns["visit"] = np.broadcast_to(np.arange(shape[1]), shape)[attended]
    return counts, pl.DataFrame(columns)


def _linear_predictor(
    part: Part, covariates: pl.DataFrame, effects: Floats, counts: Ints, visits: pl.DataFrame
) -> Floats:
    """x'beta + z'b, or w'tau + v'omega, at each visit. Whatever can be is summed by subject first."""
    total = np.repeat(_fixed_part(part.fixed, covariates) + (effects[0] if part.random else 0), counts)
    if part.trend:
        for j, (term, slope) in enumerate(zip(part.trend.terms, part.slopes, strict=True), 1):
            own_slope = np.repeat(slope + effects[j], counts) if j < part.random else slope
            total += own_slope * part.trend.basis(visits, term)
    return total
