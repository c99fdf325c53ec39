"""Against sums over every subject, node and jump, and their derivatives by every parameter and jump."""

import warnings
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import polars as pl
import pytest
from fitted_models import with_solution
from paper_cohort import LATE, MODEL, QUIET, fit_of, tables

import jmh_polars as jmh
from jmh_polars.publication import risks, standardised_risks

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
SCORES = [NormalDist().inv_cdf(p) for p in (0.1, 0.9)]


def direct(fit, parameters, log_jump, window):
    """(causes, percentiles) for models with random intercepts, the mean `x + time` and the variance `x`."""
    subjects, jumps, late = tables()[1], fit.solution.jumps, "entry" in fit.model.hazard
    subjects = subjects if late else subjects.with_columns(entry=0.0, site=0, weight=1.0)
    kinds = subjects.group_by("x", "entry", "site").agg(pl.sum("weight"))
    x, entry, site, weight = (column.to_numpy()[:, None, None] for column in kinds)
    times = np.unique(jumps.time)
    mass = np.zeros((2, 2, len(times)))
    mass[jumps.cause, jumps.stratum, np.searchsorted(times, jumps.time)] = np.exp(log_jump)
    found = []
    for score in SCORES:
        level, variability = NODES[:, None] * parameters.sigma[0, 0] ** 0.5, score * parameters.sigma[1, 1] ** 0.5
        if fit.model.association == "value":
            level = level + parameters.beta[0] + parameters.beta[1] * x + parameters.beta[2] * times
            variability = variability + parameters.tau[0] + parameters.tau[1] * x
        terms = [term - centre for term, centre in zip((x, level, variability), fit.solution.centre, strict=True)]
        hazard = np.array(
            [
                mass[k, site[:, :, 0]] * np.exp(sum(a * term for a, term in zip(row, terms, strict=True)))
                for k, row in enumerate(parameters.hazard)
            ]
        )
        alive = WEIGHTS[:, None] * np.exp(-(hazard * (times <= entry)).sum(axis=(0, 3)))[:, :, None]
        hazard = hazard * (times > entry) * (times <= entry + window)
        total = hazard.sum(axis=0)
        falls = np.exp(total - total.cumsum(axis=2)) - np.exp(-total.cumsum(axis=2))
        each = hazard / np.where(total > 0, total, 1) * falls * alive / alive.sum(axis=1, keepdims=True)
        found.append((each * weight).sum(axis=(1, 2, 3)) / weight.sum())
    return np.transpose(found)


def direct_errors(fit, window):
    """Of the risks, and of the difference."""
    solution, error = fit.solution, fit.solution.baseline_error
    size, point = solution.layout.size, np.append(solution.parameters.vector(), solution.log_jump)

    def values(vector):
        found = direct(fit, solution.layout.unpack(vector[:size]), vector[size:], window)
        return np.append(found, found[:, 1] - found[:, 0])

    gradient = (np.array([values(point + step) for step in 1e-6 * np.eye(len(point))]) - values(point)).T / 1e-6
    by_run = np.array([np.bincount(error.run, row) for row in gradient[:, size:]])
    total = gradient[:, :size] + by_run @ error.slope
    variance = np.einsum("ij,jk,ik->i", total, solution.covariance, total)
    return np.sqrt(variance + ((by_run @ error.common) ** 2).sum(axis=1) + by_run**2 @ error.own**2)


@pytest.mark.parametrize(
    "options", [{}, {"association": "value"}, {"hazard": LATE, "weights": "weight", "cluster": "family"}], ids=str
)
def test_risks_and_errors_equal_direct_sums(options):
    fit = fit_of(**options)
    table = standardised_risks(fit, *tables(), window=[1, 2], percentiles=[10, 90])
    for window in (1, 2):
        rows = table.filter(time=window)
        expected = direct(fit, fit.solution.parameters, fit.solution.log_jump, window)
        assert rows["risk"].to_numpy() == pytest.approx(expected.ravel(), rel=1e-3)
    top = rows.filter(percentile=90)
    assert top["difference"].to_numpy() == pytest.approx(expected @ [-1, 1], abs=2e-4)
    errors = np.append(rows["std_error"], (top["difference_high"] - top["difference"]) / 1.959964)
    assert errors == pytest.approx(direct_errors(fit, 2), rel=0.02)


@pytest.mark.filterwarnings("ignore:.*usable subjects")
@pytest.mark.parametrize(
    "options", [{"baseline": "weibull"}, pytest.param({"association": "value"}, marks=pytest.mark.slow)], ids=str
)
def test_one_subject_of_each_cell_gives_the_risks_and_errors_of_all(options, monkeypatch):
    fit = fit_of("weight", hazard=f"{LATE} + weight + I(family + 2000)", **options)

    def table(few):
        for name in ("_OF_RISKS", "_OF_ERRORS"):
            monkeypatch.setattr(risks, name, getattr(risks, name)._replace(few=few))
        return standardised_risks(fit, *tables(2100), window=2, percentiles=[10, 90])

    found, expected = table(0), table(3000)
    assert found["risk"].to_numpy() == pytest.approx(expected["risk"].to_numpy(), rel=1e-3)
    errors = ["std_error", "std_error_difference"]
    assert found.select(errors).to_numpy() == pytest.approx(expected.select(errors).to_numpy(), rel=0.02)


@pytest.mark.slow
def test_errors_under_a_smooth_baseline_are_the_delta_method_s():
    fit = fit_of(hazard="Surv(exit, cause) ~ x + I(weight + 2000)", baseline="weibull")
    layout, vector, covariance = fit.solution.layout, fit.solution.parameters.vector(), fit.solution.covariance

    def risk(change):
        moved = with_solution(fit, parameters=layout.unpack(vector + change), covariance=None)
        return standardised_risks(moved, *tables(), horizons=2, percentiles=90)["risk"].to_numpy()

    slopes = [(risk(1e-3 * change) - risk(0)) / 1e-3 for change in np.linalg.cholesky(covariance).T]
    found = standardised_risks(fit, *tables(), horizons=2, percentiles=90)["std_error"].to_numpy()
    assert found == pytest.approx(np.linalg.norm(slopes, axis=0), rel=0.02)


def test_a_cause_without_the_other_s_strata_has_the_errors_of_its_one_baseline():
    """Its jumps are copied into each stratum, and the copies' errors must not be taken as independent."""
    plain = "Surv(exit, cause) ~ x"
    mixed = replace(MODEL, hazard={1: plain, 2: f"{plain} + strata(site, arm)"}).fit(*tables(), control=QUIET)
    found, expected = (standardised_risks(fit, *tables(), horizons=1, percentiles=50) for fit in (mixed, fit_of()))
    assert found.select("risk", "std_error").row(0) == pytest.approx(
        expected.select("risk", "std_error").row(0), rel=0.02
    )


def test_the_law_of_the_residuals_enters_only_through_the_estimates():
    fit = fit_of(se="none", family="t", correlation="serial")
    table = standardised_risks(fit, *tables(), horizons=2, percentiles=[10, 90])
    expected = direct(fit, fit.solution.parameters, fit.solution.log_jump, 2)
    assert table["risk"].to_numpy() == pytest.approx(expected.ravel(), rel=1e-3)
    assert table["std_error"].null_count() == 4


def test_covariates_are_held_at_entry():
    visits, subjects = tables()
    fit = fit_of(se="none", hazard=LATE, association="value")
    middle = (pl.col("entry") + pl.col("exit")) / 2
    periods = pl.concat(
        [subjects.with_columns(exit=middle, cause=0), subjects.with_columns(entry=middle, x=1 - pl.col("x"))],
        how="vertical_relaxed",
    )
    one, two = (standardised_risks(fit, visits, table, window=1)["risk"] for table in (subjects, periods))
    assert two.to_numpy() == pytest.approx(one.to_numpy())


def test_a_random_slope_of_the_variance_keeps_its_distribution():
    """With a hazard of the slope alone, every percentile has the risks that predict() gives to a new subject."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.ConvergenceWarning)  # the data have no such slope; only the layout is used
        fit = fit_of(se="none", variance="~ x + (time | id)")
    parameters = fit.solution.parameters
    hazard = parameters.hazard.copy()
    hazard[:, 2:] = 0, 1
    changed = replace(parameters, hazard=hazard, sigma=np.diag([60, 0.5, 0.3]))
    fit = replace(fit, fitted=replace(fit.fitted, solution=replace(fit.solution, parameters=changed, converged=True)))
    expected = fit.predict(None, tables()[1], landmark=0, horizons=2).group_by("cause").agg(pl.mean("risk"))
    found = standardised_risks(fit, *tables(), horizons=2).join(expected, on="cause")
    assert found["risk"].to_numpy() == pytest.approx(found["risk_right"].to_numpy(), rel=1e-3)


def test_bad_questions_are_named():
    with pytest.raises(jmh.ModelError, match="from 1 to 99"):
        standardised_risks(fit_of(), *tables(), horizons=2, percentiles=[0.1, 0.9])
    with pytest.raises(jmh.DataError, match="use window="):
        standardised_risks(fit_of(se="none", hazard=LATE, association="value"), *tables(), horizons=0.5)
    with pytest.warns(jmh.ModelWarning, match="follow-up ends") as warned:
        standardised_risks(fit_of(), *tables(), horizons=50, percentiles=50)
    assert len(warned) == 1
