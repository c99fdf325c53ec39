"""What the plots draw, against the tables and plain sums that they stand for."""

import subprocess
import sys
import warnings
from dataclasses import replace
from functools import cache

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import jmh_polars as jmh
from jmh_polars.output.plots.draws import drawn_visits, read_cohort
from jmh_polars.output.plots.fifths import form_fifths

MODEL = jmh.JointModel(**jmh.true_model("linear"))
VISITS, SUBJECTS = jmh.simulate(500, seed=1)
SUBJECTS = SUBJECTS.with_columns(weight=1.0 + pl.col("id") % 3)


@cache
def fit_of(se="empirical", weights=None, **changes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.JMHWarning)
        return replace(MODEL, **changes).fit(VISITS, SUBJECTS, se=se, weights=weights)


def words(figure):
    return " ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))


def members(fit, visits, subjects, landmark):
    cohort = read_cohort(fit.fitted, visits, subjects, ())
    fifths = form_fifths(fit.fitted, cohort, visits, subjects, landmark, ())
    return [set(cohort.ids.gather(places)) for places in fifths.members]


def test_matplotlib_waits_for_a_plot():
    code = "import sys, jmh_polars as jmh; jmh.plot.metrics; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_figure_shows_in_a_notebook_and_leaves_no_global_state():
    before, figure = repr(matplotlib.rcParams.find_all(r"^(?!backend)")), jmh.plot.hazard_ratios(fit_of())
    assert figure._repr_png_().startswith(b"\x89PNG") and figure.canvas.manager is None
    assert repr(matplotlib.rcParams.find_all(r"^(?!backend)")) == before


@pytest.mark.parametrize("weights", [None, "weight"])
def test_over_time_draws_the_means_of_scheduled_visits(weights):
    visits = VISITS.filter(pl.col("time").is_in([0.0, 1.0, 2.0, 3.0]))
    figure = jmh.plot.over_time(fit_of("robust" if weights else "empirical", weights), visits, SUBJECTS)
    weight = pl.col(weights) if weights else pl.col("y") * 0 + 1
    means = visits.join(SUBJECTS, on="id").group_by("time").agg((pl.col("y") * weight).sum() / weight.sum())
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), means.sort("time").to_numpy(), atol=1e-9)
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("time", "y")


def test_without_random_effects_the_residual_variance_is_the_plain_one():
    fit = fit_of(mean="y ~ x1 + time", variance="~ 1", hazard=None)
    visits = VISITS.filter(pl.col("time").is_in([0.0, 1.0, 2.0]))
    plain = fit.residuals(visits).group_by("time").agg(pl.col("residual").pow(2).mean().log()).sort("time")
    np.testing.assert_allclose(jmh.plot.over_time(fit, visits).axes[1].lines[0].get_xydata(), plain, atol=1e-9)


@pytest.mark.slow
def test_drawn_residuals_are_standard_normal_where_shrunk_ones_are_not():
    visits, subjects = jmh.simulate(6000, "strong", seed=2)
    fit = jmh.JointModel(**jmh.true_model("strong")).fit(visits, subjects, se="none")
    cohort = read_cohort(fit.fitted, visits, subjects, ())
    drawn = drawn_visits(fit.fitted, cohort)
    squares = (cohort.y - drawn.mean) ** 2 / drawn.variance
    assert abs(squares.mean() - 1) < 4 * np.sqrt(2 / len(squares))
    assert abs((squares**2).mean() - 3) < 4 * np.sqrt(96 / len(squares))
    assert fit.residuals(visits, subjects)["standardised"].pow(2).mean() < 0.9
    figure = jmh.plot.residuals(fit, visits, subjects)
    assert max(len(line.get_xdata()) for panel in figure.axes for line in panel.lines) <= 101
    normal, found = figure.axes[0].lines[0].get_data()
    assert np.abs(found - normal)[np.abs(normal) < 2].max() < 0.1


def test_martingale_residuals_are_binned_by_the_covariates():
    fit = fit_of(hazard="Surv(event_time, cause) ~ x1")
    table = fit.martingale_residuals(VISITS, SUBJECTS.head(300)).join(SUBJECTS, on="id").filter(cause="1")
    drawn = jmh.plot.residuals(fit, VISITS, SUBJECTS.head(300)).axes[4].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, table.group_by("x1").agg(pl.mean("residual")).sort("x1")["residual"])


def test_fifths_rank_the_survivors_by_their_forecast():
    fit, alive = fit_of(), SUBJECTS.filter(pl.col("event_time") > 2)
    ranked = fit.forecast(VISITS, alive, landmark=2, times=2).sort("within_sd")["id"]
    size = len(alive) // 5
    assert members(fit, VISITS, SUBJECTS, 2) == [set(ranked[:size]), set(ranked[-size:])]


def test_nothing_after_the_landmark_moves_a_subject_between_fifths():
    later, alive = pl.col("time") > 2, pl.col("event_time") > 2
    visits = VISITS.with_columns(y=pl.when(later).then(pl.col("y") * (pl.col("id") % 7)).otherwise("y"))
    subjects = SUBJECTS.with_columns(
        event_time=pl.when(alive).then(pl.col("event_time") + pl.col("id") % 5).otherwise("event_time"),
        cause=pl.col("id") % 3,
    )
    assert members(fit_of(), visits, subjects, 2) == members(fit_of(), VISITS, SUBJECTS, 2)


def test_incidence_is_aalen_johansen_from_the_landmark():
    figure = jmh.plot.incidence(fit_of(), VISITS, SUBJECTS, landmark=2)
    for group, ids in enumerate(members(fit_of(), VISITS, SUBJECTS, 2)):
        for panel, cause in zip(figure.axes, "12", strict=True):
            times, drawn = panel.lines[group].get_data()
            table = jmh.aalen_johansen(SUBJECTS.filter(pl.col("id").is_in(ids)), MODEL, times=times, landmark=2)
            np.testing.assert_allclose(drawn, table.filter(cause=cause)["incidence"], atol=1e-12)
            assert times[0] == 2 and panel.get_title("left") == f"Cause {cause}"
    assert "from visits up to then only" in words(figure)


def test_trajectories_are_those_of_members():
    figure = jmh.plot.trajectories(fit_of(), VISITS, SUBJECTS, landmark=2, count=6)
    for panel, ids in zip(figure.axes, members(fit_of(), VISITS, SUBJECTS, 2)[::-1], strict=True):
        histories = {tuple(VISITS.filter(id=id)["y"]) for id in ids}
        assert len({tuple(line.get_ydata()) for line in panel.lines[:-1]} & histories) == 6


@pytest.mark.parametrize("options", [{}, {"se": "none"}, {"association": "value"}, {"variance": "~ 1"}])
def test_the_forest_is_the_table(options):
    fit = fit_of(**options)
    table, panel = fit.hazard_ratios(per_sd="association" not in options), jmh.plot.hazard_ratios(fit).axes[0]
    points = [line.get_xydata()[0] for line in panel.lines if line.get_marker() in "os"]
    np.testing.assert_allclose([x for x, _ in points], table["hazard_ratio"])
    names = [label.get_text().removesuffix(" (per SD)") for label in panel.get_yticklabels()]
    assert [names[int(y)] for _, y in points] == table["term"].to_list()
    bars = [bar.get_segments()[0][:, 0].tolist() for bar in panel.collections]
    np.testing.assert_allclose(bars, table.select("conf_low", "conf_high").drop_nulls().rows())


def test_a_patient_has_their_forecast_and_risks():
    fit, id = fit_of(), SUBJECTS.filter(pl.col("event_time") > 4)["id"][0]
    tables = VISITS.filter(id=id), SUBJECTS.filter(id=id)
    history, risks = jmh.plot.patient(fit, VISITS.lazy(), SUBJECTS, id=str(id), landmark=1, horizon=3).axes
    mean, used, later, _ = history.lines
    np.testing.assert_allclose(mean.get_ydata(), fit.forecast(*tables, landmark=1, times=mean.get_xdata())["mean"])
    assert list(used.get_ydata()) == tables[0].filter(pl.col("time") <= 1)["y"].to_list()
    assert min(later.get_xdata()) > 1
    expected = fit.predict(*tables, landmark=1, horizons=risks.lines[0].get_xdata()).filter(horizon=3)["risk"]
    np.testing.assert_allclose([line.get_ydata()[-1] for line in risks.lines], expected)
    assert len(jmh.plot.patient(fit_of(hazard=None), tables[0], landmark=1, horizon=3).axes) == 1
    assert not jmh.plot.patient(fit_of("none"), None, tables[1], horizon=3).axes[1].collections


def test_validation_plots_hold_their_tables():
    risk = fit_of().predict(VISITS, SUBJECTS, landmark=1, horizons=[3, 4])
    groups, scores = jmh.calibration(risk, SUBJECTS, MODEL), jmh.evaluate(risk, SUBJECTS, MODEL)
    last = jmh.plot.calibration(groups).axes[-1]
    np.testing.assert_allclose(last.lines[0].get_xydata(), groups.filter(horizon=4, cause="2")["predicted", "observed"])
    assert last.get_title("left") == "Cause 2, from 1 to 4"
    first, own = jmh.plot.metrics(scores).axes[0], scores.filter(metric="auc", cause="1")
    np.testing.assert_allclose(first.lines[0].get_xydata(), own["horizon", "value"])
    assert np.ptp(first.collections[0].get_segments()[0][:, 1]) == pytest.approx(3.92 * own["std_error"][0], rel=1e-3)


def test_a_fold_that_fails_for_one_model_is_left_out_for_both():
    scores = pl.DataFrame(
        {"model": [*"aaabbb"], "repeat": 1, "fold": [1, 2, 3] * 2, "landmark": 1.0, "horizon": 2.0, "cause": 1}
        | {"metric": "auc", "value": [0.6, 0.7, 0.9, 0.5, 0.6, 0.1], "status": ["ok"] * 5 + ["not_converged"]}
    )
    figure = jmh.plot.metrics(scores)
    assert [line.get_ydata()[0] for line in figure.axes[0].lines] == pytest.approx([0.65, 0.55])
    assert "Left out for all models: 1 score" in words(figure)


def test_names_are_never_mathtext_and_never_hidden():
    labels = {"y": r"$\bad{$", "time": "$_$", 1: "_hidden $^$", "x1": r"$\x$"}
    for figure in (
        jmh.plot.patient(fit_of(), VISITS, SUBJECTS, id=1, landmark=0, horizon=3, labels=labels),
        jmh.plot.hazard_ratios(fit_of(), labels=labels),
        jmh.plot.incidence(fit_of(), VISITS, SUBJECTS, labels=labels),
    ):
        figure.draw_without_rendering()  # as mathtext, each of these names is an error
        assert "_hidden $^$" in words(figure)


def test_a_plot_can_be_part_of_a_figure():
    figure = Figure(figsize=(9, 8), layout="constrained")
    top, bottom = figure.subfigures(2)
    assert jmh.plot.over_time(fit_of(), VISITS, SUBJECTS, figure=top) is figure
    jmh.plot.hazard_ratios(fit_of(), terms="x1", figure=bottom)
    figure.draw_without_rendering()
    assert (len(top.axes), len(bottom.axes)) == (2, 1)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: jmh.plot.incidence(fit_of(hazard=None), VISITS), "no hazard"),
        (lambda: jmh.plot.hazard_ratios(fit_of(hazard=None)), "no hazard"),
        (lambda: jmh.plot.trajectories(fit_of(variance="~ 1"), VISITS, SUBJECTS), "no variability of their own"),
        (lambda: jmh.plot.incidence(fit_of(), VISITS, SUBJECTS, landmark=50), "Only 0 subjects"),
        (lambda: jmh.plot.hazard_ratios(fit_of(), terms="x9"), "no hazard ratio for 'x9'"),
        (lambda: jmh.plot.patient(fit_of(), VISITS, SUBJECTS, horizon=3), "Choose one with id="),
        (lambda: jmh.plot.patient(fit_of(), VISITS, SUBJECTS, id=-1, horizon=3), "no subject with id = -1"),
        (lambda: jmh.plot.patient(fit_of(), VISITS, SUBJECTS, id=1, landmark=3, horizon=3), "after the landmark"),
        (lambda: jmh.plot.over_time(MODEL, VISITS, SUBJECTS), "takes a fit"),
        (lambda: jmh.plot.metrics(SUBJECTS), "'landmark'"),
    ],
)
def test_what_cannot_be_drawn_is_refused(draw, message):
    with pytest.raises(jmh.JMHError, match=message):
        draw()
