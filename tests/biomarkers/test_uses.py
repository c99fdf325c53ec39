"""Risks, forecasts, and the methods that fit again, with several biomarkers."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from installed_plugins import installed  # noqa: F401
from scipy.special import ndtr
from two_pressures import CONTROL, MEANS, MODEL, NO_DBP, NO_SBP, density, fit_of, grid, incidence, moments, tables

import jmh_polars as jmh
from jmh_polars.cohort import encode
from jmh_polars.inference.bootstrap import resample


@pytest.mark.parametrize("who", [0, NO_SBP, NO_DBP])
def test_risks_and_forecasts_are_sums_over_the_posterior(who):
    fit, (visits, subjects) = fit_of(), (table.filter(id=who) for table in tables())
    (theta, weight), x = grid(fit.solution.parameters.sigma, 18), subjects["x"][0]
    alive, risk = incidence(fit, x, theta, 1, 3)
    weight = weight * alive * density(fit, x, theta, visits.filter(pl.col("time") <= 1))
    weight /= weight.sum()
    ours = fit.predict(visits, subjects, landmark=1, horizons=3, intervals=True)
    assert ours["risk"].to_numpy() == pytest.approx(risk @ weight, rel=2e-3)
    assert (ours["conf_low"] < ours["risk"]).all()
    band, (mean, sd) = fit.forecast(visits, subjects, landmark=1, times=3), moments(fit, x, theta, 3)
    assert band["biomarker"].to_list() == ["sbp", "dbp"]
    assert band["mean"].to_numpy() == pytest.approx(weight @ mean, abs=0.05)
    assert band["within_sd"].to_numpy() == pytest.approx(np.sqrt(weight @ sd**2), rel=2e-3)
    assert weight @ ndtr((band["high"].to_numpy() - mean) / sd) == pytest.approx([0.975] * 2, abs=5e-4)


@pytest.mark.parametrize("changes", [{"correlation": "serial"}, {"family": "t", "variance": ("~ 1 + (1 | id)", "~ 1")}])
def test_bands_hold_new_readings_under_other_errors(changes):
    fit, (visits, subjects) = fit_of(**changes), tables()
    later = visits.filter(pl.col("time") == 3, pl.col("id") < 300).unpivot(["sbp", "dbp"], index="id").drop_nulls()
    some = (table.join(later, on="id", how="semi") for table in (visits, subjects))
    band = fit.forecast(*some, landmark=2, times=3, level=0.8)
    both = band.join(later, left_on=["id", "biomarker"], right_on=["id", "variable"])
    held = both.group_by("biomarker").agg(pl.col("value").is_between("low", "high").mean())["value"]
    assert held.to_numpy() == pytest.approx([0.8, 0.8], abs=0.08)


@pytest.mark.slow
def test_cross_validation_scores_a_fit_to_the_other_folds():
    visits, subjects = tables()
    models = {"both": MODEL, "apart": replace(MODEL, association=["shared", "none"])}
    scores = jmh.cross_validate(models, visits, subjects, landmark=2, horizons=6, folds=2, control=CONTROL)
    assert set(scores["status"]) == {"ok"}
    held_out = np.random.default_rng(0).permutation(len(subjects)) % 2 == 0
    test, train = (
        [t.filter(pl.col("id").is_in(np.flatnonzero(who))) for t in tables()] for who in (held_out, ~held_out)
    )
    risk = MODEL.fit(*train, se="none", control=CONTROL).predict(*test, landmark=2, horizons=6)
    direct = jmh.evaluate(risk, test[1], MODEL).filter(metric="brier")["value"]
    assert scores.filter(model="both", fold=1, metric="brier")["value"].to_numpy() == pytest.approx(direct, rel=1e-3)


@pytest.mark.slow
def test_a_landmark_fit_is_the_fit_of_those_at_risk(installed, tmp_path):  # noqa: F811
    visits, subjects = tables()
    model = replace(MODEL, association=["latent", "shared"])
    fits = jmh.landmark(model, visits, subjects, at=[4], control=CONTROL)
    at_risk = subjects.filter(pl.col("event_time") > 4)
    known = visits.filter(pl.col("time") <= 4).join(at_risk, on="id", how="semi")
    assert fits.fits[4].log_likelihood == pytest.approx(
        MODEL.fit(known, at_risk, control=CONTROL).log_likelihood, abs=0.01
    )
    fits.save(tmp_path / "fits")
    loaded = jmh.load(tmp_path / "fits")
    assert loaded.predict(known, at_risk, window=2).equals(fits.predict(known, at_risk, window=2))
    assert "dbp.omega[Intercept]" in str(loaded)
    stacked = jmh.landmark(model, visits, subjects, at=[4], variant="stacked", control=CONTROL)
    assert stacked.fits[4].log_likelihood == pytest.approx(fits.fits[4].log_likelihood, abs=0.01)


def test_a_bootstrap_replicate_is_a_cold_fit_to_the_drawn_subjects():
    fit = fit_of()
    drawn = fit.bootstrap(*tables(), replicates=2, seed=1)
    assert not drawn.failures
    ids = pl.DataFrame({"id": encode(fit.fitted.encoding, *tables()).ids})
    ids = ids[resample(np.arange(len(ids)), 1, 0)].with_row_index("new")
    cold = fit.model.fit(*(ids.join(t, on="id").with_columns(id="new") for t in tables()), control=CONTROL).tidy()
    assert ((drawn.draws().filter(replicate=1)["estimate"] - cold["estimate"]).abs() / cold["std_error"]).max() < 0.03
    with pytest.raises(jmh.DataError, match="differ"):
        fit.bootstrap(tables()[0].with_columns(pl.col("dbp") + 1), tables()[1], replicates=2)


def test_the_order_of_the_formulas_does_not_matter():
    one, other = (
        fit.predict(*tables(), landmark="last_visit", window=0.5)["risk"].to_numpy()
        for fit in (fit_of(), fit_of(mean=MEANS[::-1]))
    )
    assert one == pytest.approx(other, rel=5e-3)
