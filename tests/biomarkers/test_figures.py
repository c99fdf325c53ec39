"""The plots, for one biomarker of several."""

import numpy as np
import polars as pl
import pytest
from two_pressures import NO_DBP, fit_of, tables

import jmh_polars as jmh
from jmh_polars.output.plots.draws import read_and_draw, read_cohort
from jmh_polars.output.plots.fifths import form_fifths

PLOTS = {name: {} for name in ("over_time", "residuals", "variogram", "tails", "incidence", "trajectories")}
PLOTS["patient"] = {"id": 0, "landmark": 1, "horizon": 4}
HEAVY = {"family": "t", "variance": ("~ 1 + (1 | id)", "~ 1")}


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_needs_a_biomarker_and_says_which_it_shows(name):
    draw = getattr(jmh.plot, name)
    with pytest.raises(jmh.ModelError, match="biomarker='sbp' or biomarker='dbp'"):
        draw(fit_of(), *tables(), **PLOTS[name])
    figure = draw(fit_of(), *tables(), biomarker="dbp", labels={"dbp": "Diastolic"}, **PLOTS[name])
    words = figure.get_supxlabel() + " ".join(panel.get_ylabel() for panel in figure.axes)
    assert "Diastolic" in words and "sbp" not in words


@pytest.mark.parametrize(("name", "mean", "log_variance"), [("sbp", 137, 5.1), ("dbp", 79, 4.05)])
def test_drawn_residuals_are_standard(name, mean, log_variance):
    _, drawn = read_and_draw(fit_of().fitted, *tables(), (), name)
    assert len(drawn.errors) == tables()[0][name].count()
    assert (drawn.errors.mean(), drawn.errors.std()) == pytest.approx((0, 1), abs=0.05)
    assert drawn.population.mean() == pytest.approx(mean, abs=2)
    assert np.log(drawn.variance.mean()) == pytest.approx(log_variance, abs=0.15)


@pytest.mark.parametrize("changes", [{"correlation": "serial"}, HEAVY])
def test_the_variogram_and_tails_follow_the_model_under_other_errors(changes):
    fit, count = fit_of(**changes), tables()[0]["sbp"].count()
    points = jmh.plot.variogram(fit, *tables(), biomarker="sbp").axes[0].lines[0].get_ydata()
    assert points == pytest.approx(1, abs=0.12)
    for panel in jmh.plot.tails(fit, *tables(), biomarker="sbp").axes:
        above, below, model = (line.get_ydata()[0] / count for line in panel.lines)
        assert (above, below) == pytest.approx((model, model), abs=0.025)


@pytest.mark.parametrize(("changes", "name"), [({}, "dbp"), (HEAVY, "sbp")])
def test_fifths_are_those_of_the_forecast_among_those_who_were_read(changes, name):
    fit, (visits, subjects) = fit_of(**changes), tables()
    cohort, m = read_cohort(fit.fitted, visits, subjects, ()), ["sbp", "dbp"].index(name)
    fifths = form_fifths(fit.fitted, cohort, visits, subjects, 3, (), m)
    read = visits.filter(pl.col("time") <= 3).drop_nulls(name)
    at_risk = subjects.filter(pl.col("event_time") > 3).join(read, on="id", how="semi")
    band = fit.forecast(visits.join(at_risk, on="id", how="semi"), at_risk, landmark=3, times=3)
    top = band.filter(biomarker=name).top_k(len(at_risk) // 5, by="within_sd")
    assert set(cohort.ids.gather(fifths.members[1])) == set(top["id"])
    assert fifths.within_sd[1] == pytest.approx(top["within_sd"].median(), rel=1e-4)


@pytest.mark.slow
def test_a_patient_has_the_readings_and_the_band_of_the_biomarker():
    fit, (visits, subjects) = fit_of(), tables()
    mean, used, later, _ = jmh.plot.patient(fit, *tables(), biomarker="dbp", **PLOTS["patient"]).axes[0].lines
    own = visits.filter(pl.col("time") <= 4, id=0)["dbp"].drop_nulls()
    assert [*used.get_ydata(), *later.get_ydata()] == own.to_list()
    band = fit.forecast(visits.filter(id=0), subjects.filter(id=0), landmark=1, times=4)
    assert mean.get_ydata()[-1] == pytest.approx(band["mean"][1])
    assert len(jmh.plot.patient(fit, *tables(), id=NO_DBP, horizon=4, landmark=1, biomarker="dbp").axes[0].lines) == 2


def test_the_forest_shows_all_or_one():
    def names(**which):
        return " ".join(text.get_text() for text in jmh.plot.hazard_ratios(fit_of(), **which).axes[0].get_yticklabels())

    assert "sbp.omega" in names() and "dbp.omega" in names(biomarker="dbp") and "sbp" not in names(biomarker="dbp")


def test_what_a_biomarker_lacks_is_named():
    visits, subjects = tables()
    with pytest.raises(jmh.ModelError, match="no variability of 'dbp'"):
        jmh.plot.incidence(fit_of(variance=HEAVY["variance"]), visits, subjects, biomarker="dbp")
    with pytest.raises(jmh.DataError, match="no usable reading of 'dbp'"):
        jmh.plot.residuals(fit_of(), visits.filter(id=NO_DBP), subjects.filter(id=NO_DBP), biomarker="dbp")
