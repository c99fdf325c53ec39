"""Hazard ratios in the biomarker's units, against the public tables and direct sums."""

from statistics import NormalDist

import numpy as np
import polars as pl
import pytest
from fitted_models import with_solution
from paper_cohort import LATE, estimates, fit_of, numeric_error, tables
from written_features import Written

import jmh_polars as jmh
from jmh_polars.publication import Analysis, dose_response, variability_quartiles, variability_ratios

OMEGA = "omega[Intercept]"
TERMS = {"shared": OMEGA, "value": "log_variance", "latent": "latent_log_variance", "slope": "log_variance"}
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


@pytest.mark.parametrize("groups", [3, 4])
def test_quartiles_are_average_hazards_and_carry_the_variance_s_error(groups):
    fit = fit_of()

    def slope(at):
        return at["association", "1", OMEGA] * at["covariance", None, f"var({OMEGA})"] ** 0.5

    table = variability_quartiles(fit, *tables(), groups=groups).filter(cause="1")
    for column, sign in {"hazard_ratio": 0, "conf_low": -1, "conf_high": 1}.items():
        means = np.exp((slope(estimates(fit)) + sign * 1.959964 * numeric_error(fit, slope)) * NORMAL)
        means = means.reshape(groups, -1).mean(axis=1)
        assert table[column].to_numpy() == pytest.approx(means / means[0], rel=1e-4)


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
        ({"association": "frozen"}, "'frozen' has it in 'log_variance'"),
        ({"association": SD}, "has it in 'sd'"),
        ({"association": TWICE}, "has it in 'v', 'vx'"),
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
