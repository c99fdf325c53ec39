"""Hazard ratios in the biomarker's units, against the public tables and direct sums."""

import warnings
from dataclasses import replace
from statistics import NormalDist

import analysis as analysis_of_options
import numpy as np
import polars as pl
import pytest
from fitted_models import with_solution
from paper_cohort import LATE, MODEL, QUIET, estimates, fit_of, numeric_error, tables
from written_features import Written

import jmh_polars as jmh
from jmh_polars.publication import Analysis, dose_response, variability_quartiles, variability_ratios

LEVEL, OMEGA = "b[Intercept]", "omega[Intercept]"
TERMS = {"shared": OMEGA, "value": "log_variance", "latent": "latent_log_variance", "slope": "log_variance"}
TERMS |= {"frozen": "log_variance"}
NORMAL = np.array([NormalDist().inv_cdf(p) for p in (np.arange(120_000) + 0.5) / 120_000])


@pytest.mark.parametrize("association", TERMS)
def test_15_against_10_is_a_contrast(association):
    fit = fit_of(association=association)
    table = variability_ratios(Analysis(fit.model, fit.fitted), sd=[15, 10], reference=10, level=0.9)
    contrast = fit.contrast({("association", 2, TERMS[association]): np.log(15**2 / 10**2)}, level=0.9)
    expected = contrast.select(pl.col("estimate", "conf_low", "conf_high").exp(), "p_value").row(0)
    found = table.filter(cause="2").select("hazard_ratio", "conf_low", "conf_high", "p_value")
    assert found.row(0) == pytest.approx(expected)
    assert found.row(1) == (1, 1, 1, None)
    assert table["held_fixed"][0] == {"shared": "b[Intercept]", "latent": "latent_mean"}.get(association, "mean")


def cox_limit(at, groups, same_level):
    """Log ratios of a Poisson fit to the true rates on the level and the true groups, over a grid of both effects."""
    b, omega = (at["covariance", None, f"var({name})"] ** 0.5 for name in (LEVEL, OMEGA))
    correlation = at["covariance", None, f"cov({LEVEL}, {OMEGA})"] / (b * omega)
    cuts = np.array([-7, *(NormalDist().inv_cdf(j / groups) for j in range(1, groups)), 7])[:, None]
    (nodes, across), (inside, along) = np.polynomial.hermite_e.hermegauss(9), np.polynomial.legendre.leggauss(20)
    scores, widths = cuts[:-1] + np.diff(cuts, axis=0) * (1 + inside) / 2, np.diff(cuts, axis=0) * along
    score, other = (grid.ravel() for grid in np.meshgrid(scores, nodes, indexing="ij"))
    mixed = correlation * (other if same_level else score) + (1 - correlation**2) ** 0.5 * (
        score if same_level else other
    )
    level, variability = (other, mixed) if same_level else (mixed, score)
    rate = np.exp(at["association", "1", LEVEL] * b * level + at["association", "1", OMEGA] * omega * variability)
    design = np.column_stack([np.repeat(np.eye(groups), len(score) // groups, axis=0), level])
    beta, weights = np.zeros(groups + 1), np.outer(widths * np.exp(-(scores**2) / 2), across).ravel()
    for _ in range(25):
        mean = np.exp(design @ beta)
        beta += np.linalg.solve(design.T * (weights * mean) @ design, design.T @ (weights * (rate - mean)))
    return beta[:-1] - beta[0]


def correlated(correlation):
    fit = fit_of()
    sigma = fit.solution.parameters.sigma.copy()
    sigma[0, 1] = sigma[1, 0] = correlation * np.sqrt(np.diag(sigma).prod())
    return with_solution(fit, parameters=replace(fit.solution.parameters, sigma=sigma))


@pytest.mark.filterwarnings("ignore:.*outside the data")
@pytest.mark.parametrize(
    ("groups", "correlation", "same_level"), [(3, 0.3, False), (4, 0.85, False), (4, -0.6, False), (4, 0.85, True)]
)
def test_quartiles_are_those_of_a_cox_model_and_carry_the_variance_s_error(groups, correlation, same_level):
    fit = correlated(correlation)
    table = variability_quartiles(fit, *tables(), groups=groups, same_level=same_level).filter(cause="1")
    assert np.log(table["hazard_ratio"].to_numpy()) == pytest.approx(
        cox_limit(estimates(fit), groups, same_level), rel=1e-5
    )
    error = numeric_error(fit, lambda at: cox_limit(at, groups, same_level)[-1])
    assert np.log(table["conf_high"][-1] / table["hazard_ratio"][-1]) == pytest.approx(1.959964 * error, rel=2e-3)


def test_quartiles_with_a_slope_in_the_variance_are_those_of_a_cox_model():
    """The groups are of the log variance at the average visit, and the hazard has its intercept at time zero."""
    analysis = analysis_of_options.Analysis.of(("variance slope",))
    parameters, time = analysis.fit.solution.parameters, analysis.visits.group_by("id").agg(pl.mean("t"))["t"].mean()
    theta = np.random.default_rng(0).multivariate_normal(np.zeros(3), parameters.sigma, 400_000)
    rate, score = np.exp(theta @ parameters.hazard[1, -3:]), theta @ [0, 1, time]
    group = np.searchsorted(np.quantile(score, [0.25, 0.5, 0.75]), score)
    design, beta = np.column_stack([np.eye(4)[group], theta[:, [0, 2]]]), np.zeros(6)
    for _ in range(8):
        mean = np.exp(design @ beta)
        beta += np.linalg.solve(design.T * mean @ design, design.T @ (rate - mean))
    with warnings.catch_warnings(action="ignore", category=jmh.ModelWarning):  # the slope takes up much of the score
        table = variability_quartiles(analysis.fit, *analysis.tables).filter(cause="death")
    assert np.log(table["hazard_ratio"].to_numpy()) == pytest.approx(beta[:4] - beta[0], abs=0.01)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, **how: variability_quartiles(fit, *tables(), **how),
        lambda fit, **how: jmh.standardised_risks(fit, *tables(), horizons=1, percentiles=[10, 90], **how),
    ],
)
def test_percentiles_outside_the_data_are_warned_of_and_the_remedy_stays_inside(call):
    with pytest.warns(jmh.ModelWarning, match="outside the data.*same_level=True"):
        wide = np.log(call(correlated(0.85))["sd"].to_numpy())
    narrow = np.log(call(correlated(0.85), same_level=True)["sd"].to_numpy())
    assert np.ptp(narrow) / np.ptp(wide) == pytest.approx((1 - 0.85**2) ** 0.5)


def test_sds_outside_the_data_are_warned_of():
    with pytest.warns(jmh.ModelWarning, match="SDs 4 times apart, which lies outside the data"):
        variability_ratios(correlated(0.85), sd=20, reference=5)
    variability_ratios(correlated(0.0), sd=20, reference=5)
    with pytest.warns(jmh.ModelWarning, match="An SD of 150 lies outside the data"):
        variability_ratios(fit_of(variance="~ 1 + (1 | id)"), sd=150, reference=100)


STEP = jmh.OverTime("shared", "I(time > 1.5)")


def test_a_ratio_that_changes_in_time_is_given_at_stated_times():
    fit = fit_of(association=STEP)
    table = variability_ratios(fit, sd=np.e**0.5, reference=1, times=[1, 3])
    expected = fit.hazard_ratios_over_time([1, 3]).filter(term=OMEGA)
    columns = ["hazard_ratio", "conf_low", "conf_high", "time"]
    assert table.select(columns).to_numpy() == pytest.approx(expected.select(columns).to_numpy())
    assert variability_ratios(fit, sd=12, reference=10)["time"].n_unique() == 3
    with pytest.raises(jmh.ModelError, match="within follow-up"):
        variability_ratios(fit, sd=12, reference=10, times=50)


def test_each_cause_has_the_ratio_of_its_own_association():
    fit = replace(MODEL, association={1: "value", 2: "shared"}).fit(*tables(), control=QUIET)
    table, at = variability_ratios(fit, sd=15, reference=10), estimates(fit)
    slopes = np.array([at["association", "1", "log_variance"], at["association", "2", OMEGA]])
    assert table["hazard_ratio"].to_numpy() == pytest.approx(1.5 ** (2 * slopes))
    assert table["held_fixed"].to_list() == ["mean", LEVEL]


def test_the_sds_are_of_the_weighted_average_visit_and_not_the_t_s_scale():
    fit = fit_of("weight", family="t", variance="~ x + time + (1 | id)")
    at, (visits, subjects) = estimates(fit), tables()
    each = subjects.join(visits.group_by("id").agg(pl.mean("time")), on="id")
    centre = at["variance", None, "Intercept"] + sum(
        at["variance", None, name] * np.average(each[name], weights=each["weight"]) for name in ("x", "time")
    )
    df, spread = at["residual", None, "df"], at["covariance", None, f"var({OMEGA})"] ** 0.5
    sds = np.sqrt(np.exp(centre + spread * NORMAL) * df / (df - 2)).reshape(4, -1)
    table = variability_quartiles(fit, visits, subjects).filter(cause="1")
    assert df < 30
    assert table["sd"].to_numpy() == pytest.approx(np.median(sds, axis=1), rel=1e-4)
    assert table["sd_high"].to_numpy()[:3] == pytest.approx(sds.max(axis=1)[:3], rel=1e-4)


class Spline(jmh.Association):
    """The truncated powers of a natural spline, written another way."""

    def __init__(self, knots):
        self.knots = knots

    def features(self, process):
        omega = process.effect(OMEGA)
        bend = self.bend(omega, lambda x: (200 * x).softplus() / 200)
        return {"b": process.effect("b[Intercept]"), "omega": omega, "bend": bend}

    def bend(self, x, plus):
        a, b, c = self.knots
        return (plus(x - a) ** 3 - plus(x - c) ** 3) / (c - a) - (plus(x - b) ** 3 - plus(x - c) ** 3) / (c - b)


def test_the_curve_is_that_of_a_spline_written_by_hand():
    fit, share = fit_of("weight", hazard=LATE), np.average(tables()[1]["x"], weights=tables()[1]["weight"])
    spread = estimates(fit)["covariance", None, f"var({OMEGA})"] ** 0.5
    spline = Spline([spread * NormalDist().inv_cdf(p) for p in (0.1, 0.5, 0.9)])
    by_hand = fit_of("weight", hazard=LATE, association=spline)

    def log_ratio(at):
        x = np.log([15**2, 8**2]) - at["variance", None, "Intercept"] - share * at["variance", None, "x"]
        bend = spline.bend(x, lambda values: np.maximum(values, 0))
        return (at["association", "1", "omega"] * x + at["association", "1", "bend"] * bend) @ [1, -1]

    row = dose_response(fit, *tables(), sd=15, reference=8).row(0, named=True)
    assert np.log(row["hazard_ratio"]) == pytest.approx(log_ratio(estimates(by_hand)), abs=0.005)
    error = np.log(row["conf_high"] / row["hazard_ratio"]) / 1.959964
    assert error == pytest.approx(numeric_error(by_hand, log_ratio), rel=0.01)
    assert row["p_nonlinear"] == pytest.approx(by_hand.wald("bend", cause=1)["p_value"][0], abs=0.01)
    assert row["p_overall"] == pytest.approx(
        by_hand.wald(["omega", "bend"], cause=1, joint=True)["p_value"][0], rel=0.1
    )


@pytest.mark.parametrize(("association", "knots"), [("value", 3), ("latent", 4), ("shared", [6, 9, 13])])
def test_the_default_curve_passes_through_the_median(association, knots):
    curve = dose_response(fit_of(association=association), *tables(), knots=knots).filter(cause="1")
    assert curve.filter(pl.col("sd") == pl.col("reference")).select("hazard_ratio", "conf_low").row(0) == (1, 1)
    assert curve["hazard_ratio"][32] > 1
    assert curve["shape"][0].count(", ") == (knots if isinstance(knots, int) else 3)


SD = Written(lambda p: {"sd": (p.log_variance / 2).exp()})
TWICE = Written(lambda p: {"v": p.log_variance, "vx": p.log_variance * p.covariate("site")})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"association": "none"}, "'none' has no such term"),
        ({"association": SD}, "has it in 'sd'"),
        ({"association": TWICE}, "has it in 'vx'"),
        ({"variance": "~ x"}, "'shared' has no such term"),
        ({"hazard": None}, "needs a hazard"),
        ({"variance": "~ site", "association": "value"}, "absent or zero"),
    ],
)
def test_other_models_are_refused(changes, message):
    with pytest.raises(jmh.ModelError, match=message):
        variability_quartiles(fit_of(se="none", **changes), *tables())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: variability_ratios(fit, sd=0, reference=10), "sd= takes"),
        (lambda fit: variability_ratios(fit, sd=15, reference=[9, 10]), "one positive number"),
        (lambda fit: variability_ratios(fit.model, sd=15, reference=10), "not JointModel"),
        (lambda fit: variability_quartiles(fit, *tables(), groups=1), "groups= takes"),
        (lambda fit: dose_response(fit, *tables(), knots=[30, 40, 50]), "among the subjects' SDs"),
        (lambda fit: dose_response(fit, *tables(), knots=2), "knots= takes"),
        (lambda fit: dose_response(fit, *tables(), knots=[5, 5, 9]), "knots= takes"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(jmh.ModelError, match=message):
        call(fit_of())


def test_doubts_are_passed_on():
    with pytest.warns(jmh.ConvergenceWarning, match="in doubt"):
        assert not variability_ratios(with_solution(fit_of(), converged=False), sd=15, reference=10)["converged"].any()
    with pytest.warns(jmh.DataWarning, match="hold 100 usable subjects, but the fit had 300"):
        variability_quartiles(fit_of(), tables()[0], tables()[1].head(100))
    assert variability_quartiles(fit_of(se="none"), *tables())["conf_low"].null_count() == 8
