"""The checks in the summary, the report, the saved fit and the plots; and the refits that skip them."""

import html
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from explanation_cases import explanations
from records_cases import CONTROL, checked, messy, records

import jmh_polars as jmh
from jmh_polars.inference.checks import run


def test_the_summary_shows_each_flag_with_its_remedy():
    text = " ".join(repr(messy()[2]).split())
    assert "Checks outliers, duplicates, same_time flagged" in text
    assert text.index("WARNING: Check outliers") < text.index('correlation="same_time"') < text.index("Mean of sbp")


@pytest.mark.slow
def test_the_report_puts_flags_above_its_qualified_answers(tmp_path):
    visits, subjects, fit = messy()
    fit.report(tmp_path / "page.html", visits, subjects)
    page = html.unescape((tmp_path / "page.html").read_text())
    assert page.index("look like gross errors") < page.index('class="answers"')
    assert page.count("may be an artefact, as the checks found gross errors, copied readings and likeness") == 4
    assert 'alt="Variogram"' in page
    assert 'alt="Tails of the residuals"' in page


def test_checks_are_saved_and_those_of_version_1_were_not_run(tmp_path):
    messy()[2].save(tmp_path / "fit.jmh")
    assert jmh.load(tmp_path / "fit.jmh").checks().equals(messy()[2].checks())
    old = jmh.load(Path(__file__).parent / "data" / "version_1_shared.jmh")
    assert old.checks()["flagged"].to_list() == [None] * 16
    assert "Checks not run" in " ".join(repr(old).split())


@pytest.mark.slow
def test_refits_skip_the_checks(monkeypatch, tmp_path):
    visits, subjects = records.cohort(400, 1, rate=0.05)
    fit = checked(visits, subjects)
    monkeypatch.setattr(run, "Inquiry", lambda *_: pytest.fail("a refit ran the checks"))
    assert fit.bootstrap(visits, subjects, replicates=2, seed=1).failures == 0
    assert len(jmh.cross_validate(fit.model, visits, subjects, landmark=2, horizons=[4], folds=2, control=CONTROL))
    assert jmh.landmark(fit.model, visits, subjects, at=[3], control=CONTROL).fits[3].checks()["flagged"].count() == 0
    fit.report(tmp_path / "page.html", visits, subjects)


def departures(panel):
    """The points of a panel with error bars, and the half-lengths of their bars."""
    x, y = np.hstack([bars.lines[0].get_data() for bars in panel.containers]).astype(float)
    return (
        x,
        y,
        np.array([np.ptp(ends[:, 1]) / 2 for bars in panel.containers for ends in bars.lines[2][0].get_segments()]),
    )


def test_the_variogram_parts_from_a_wrong_model_and_follows_the_right_one():
    tables = records.cohort(1000, 1, serial=0.25, repeats=(0.3, 0.3))
    unchecked = replace(CONTROL, checks=False)
    gap, half, _ = departures(jmh.plot.variogram(checked(*tables, control=unchecked), *tables).axes[0])
    assert gap[0] == 0
    assert half[0] < half[1] < 0.5 < 0.95 < half[-1]
    fit = checked(*tables, model={"correlation": ["serial", "same_time"]}, control=unchecked)
    gap, half, bars = departures(jmh.plot.variogram(fit, *tables).axes[0])
    assert (np.abs(half - (1 - 0.8 * np.exp(-gap / 0.25))) < 2 * bars + 0.02).all()
    normal, found = jmh.plot.residuals(fit, *tables).axes[0].lines[0].get_data()
    assert found[20:-20] == pytest.approx(normal[20:-20], abs=0.08)


def test_plots_of_a_t_fit_follow_their_lines():
    tables = records.cohort(1000, 1, df=3)
    fit = checked(*tables, model={"family": "t"})
    normal, found = jmh.plot.residuals(fit, *tables).axes[0].lines[0].get_data()
    assert found[10:-10] == pytest.approx(normal[10:-10], abs=0.12)
    panel = jmh.plot.over_time(fit, *tables).axes[1]
    assert np.median(departures(panel)[1] - panel.lines[-1].get_ydata()) == pytest.approx(0, abs=0.06)
    above, _, model = (line.get_ydata() for line in jmh.plot.tails(fit, *tables).axes[0].lines)
    assert above[:15] == pytest.approx(model[:15], rel=0.25)


def test_the_tail_plot_shows_a_shelf_of_gross_errors():
    visits, subjects, fit = messy()
    distance, count = jmh.plot.tails(fit, visits, subjects).axes[1].lines[0].get_data()
    assert count[np.searchsorted(distance, 20)] == (visits["sbp"] > 400).sum()


def test_a_variogram_needs_repeated_visits():
    visits, subjects, fit = messy()
    with pytest.raises(jmh.DataError, match="two visits or more"):
        jmh.plot.variogram(fit, visits.unique("id"), subjects)


def test_the_variogram_follows_a_fit_with_a_variance_within_visits():
    tables = explanations.repeated(700, 1, 0.4)
    fit = jmh.JointModel(**explanations.PLAIN, within_visit="~ 1").fit(
        *tables, se="none", control=jmh.Control(threads=1, checks=False)
    )
    at_one_time = [
        line.get_ydata()[0] for line in jmh.plot.variogram(fit, *tables).axes[0].lines if 0 in line.get_xdata()
    ]
    observed, model = at_one_time
    assert observed == pytest.approx(model, rel=0.1)
