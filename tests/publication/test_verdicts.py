"""The report says that variability matters beyond the level only where the refits and the checks bear that out."""

import html
import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import jmh_polars as jmh
from jmh_polars.cli.remedies import _flags
from jmh_polars.inference.checks.biomarkers import together
from jmh_polars.inference.checks.finding import TOO_FEW, Finding
from jmh_polars.inference.checks.soundness import entangled, unsound

pytestmark = pytest.mark.filterwarnings("ignore::jmh_polars.JMHWarning")
CONTROL = jmh.Control(threads=1, checks=False, progress=False)
MODEL = jmh.JointModel("y ~ (1 | id)", "~ (1 | id)", "Surv(exit, event) ~ 1", time="t")
B, OMEGA, SLOPE, ILL, T, NOISE = map(pl.col, ("b", "omega", "slope", "ill", "t", "noise"))


def cohort(n, seed, reading, log_hazard, visits=10):
    """The expressions read standard normal columns of the subjects, and the time and the noise of the visits."""
    rng = np.random.default_rng(seed)
    people = pl.DataFrame(rng.normal(size=(4, n)), ["b", "omega", "slope", "ill"], orient="col").with_row_index("id")
    onset = pl.lit(rng.exponential(size=n)) / log_hazard.exp()
    people = people.with_columns(exit=onset.clip(0, 10), event=(onset < 10).cast(pl.Int64))
    rows = people.join(pl.DataFrame({"t": np.arange(visits) * 10 / visits}), how="cross", maintain_order="left_right")
    rows = rows.with_columns(noise=rng.normal(size=len(rows))).filter(pl.col("exit") > T)
    return rows.select("id", "t", y=130 + 10 * B + reading), people


def in_other_time(tables, change):
    return tables[0].with_columns(change(T)), tables[1].with_columns(change(pl.col("exit")))


def answer(fit, tmp_path, *tables):
    fit.report(path := tmp_path / "report.html", tables=list(tables))
    return html.unescape(re.sub(r"<[^>]*>", " ", re.findall(r'(?s)<li><a href="#q2">.*?</li>', path.read_text())[0]))


def test_an_explanation_that_leaves_no_variability_explains_the_association(tmp_path):
    """All are equally steady, but the ill have a burst of noisy readings."""
    visits, people = cohort(700, 4, 6 * NOISE, -3 + 0.3 * B + 1.3 * (ILL > 0.3))
    stays = people.filter(ILL > 0.3).join(pl.DataFrame({"day": np.arange(5) / 500}), how="cross")
    noise = np.random.default_rng(2).normal(0, 16, len(stays))
    stays = stays.with_columns(t=0.33 * pl.col("exit") + pl.col("day"), y=130 + 10 * B + noise)
    visits = pl.concat([visits, stays.filter(pl.col("exit") > T).select(visits.columns)])
    fit = MODEL.fit(visits, people, control=CONTROL)
    table = jmh.sensitivity(fit, visits, people, analyses=["bursts", "lagged"])
    assert table.filter(analysis="bursts")["hazard_ratio"].to_list() == [None]
    assert "did NOT survive allowing for clusters of readings" in answer(fit, tmp_path, table)


def test_only_refits_count_as_tried_and_plain_em_does_not_fail_them(tmp_path):
    tables = cohort(500, 1, 6 * NOISE * (0.3 * OMEGA).exp(), -3 + 0.7 * OMEGA)
    fit = MODEL.fit(*tables, control=replace(CONTROL, method="em", tolerance=0.01))
    with pytest.warns(jmh.ModelWarning, match="No refit was made for sites"):
        table = jmh.sensitivity(fit, *tables, analyses=["random_slope", "sites"])
    assert "was not fitted again" in answer(fit, tmp_path, table)
    assert not jmh.sensitivity(fit, *tables, analyses=["scale", "lagged"])["hazard_ratio"].has_nulls()


def test_no_ratio_is_quoted_where_level_and_variability_can_hardly_be_told_apart(tmp_path):
    tables = cohort(1500, 1, 6 * NOISE * (0.45 * B + 0.22 * OMEGA).exp(), -3 + 0.6 * OMEGA, visits=20)
    fit = MODEL.fit(*tables, control=CONTROL)
    assert entangled(fit.fitted) and not unsound(fit.fitted)
    assert "No answer" in answer(fit, tmp_path)


@pytest.mark.parametrize("change", [lambda time: 12 * time, lambda time: time + 60], ids=["months", "age"])
def test_a_fit_with_a_slope_in_the_variance_is_sound_in_any_time(change):
    reading = 6 * NOISE * (0.3 * OMEGA + 0.075 * SLOPE * T).exp()
    tables = in_other_time(cohort(700, 1, reading, -3 + 0.54 * OMEGA + 0.4 * SLOPE, visits=20), change)
    fit = replace(MODEL, variance="~ t + (t | id)").fit(*tables, control=CONTROL)
    assert fit.converged and unsound(fit.fitted) is None


@pytest.mark.slow
def test_on_the_age_scale_the_square_is_of_the_current_level():
    reading = 0.6 * SLOPE * T + 6 * NOISE * (0.2 * OMEGA + 0.15 * (B**2 - 1)).exp()
    tables = in_other_time(cohort(2500, 1, reading, -3.3 + 0.45 * B**2, visits=8), lambda time: time + 60)
    fit = replace(MODEL, mean="y ~ t + (t | id)").fit(*tables, control=CONTROL)
    main, curved = jmh.sensitivity(fit, *tables, analyses="curved_level").to_dicts()
    assert main["conf_low"] > 2 and curved["conf_low"] < 1 < curved["conf_high"]


def test_one_curved_cause_does_not_answer_for_another():
    visits, people = cohort(600, 1, 6 * NOISE * (0.3 * OMEGA).exp(), -3 + 0.4 * B**2)
    people = people.with_columns(pl.col("event") * (1 + pl.col("id") % 2))
    model = replace(MODEL, association={1: "curved(shared)", 2: "shared"})
    fit = model.fit(visits, people, control=replace(CONTROL, checks=True))
    assert not fit.fitted.checks["curved_level"].passed
    assert "curved_level" in jmh.sensitivity(fit, visits, people, analyses="curved_level")["analysis"]


def test_a_change_before_an_earlier_event_is_not_said_to_be_ruled_out():
    visits, people = cohort(400, 1, 6 * NOISE * (0.3 * OMEGA).exp(), -2.5 + 0.3 * OMEGA)
    ill = people.filter(event=1).with_columns(start="exit", exit=11.0, event=2 * (ILL > 0).cast(pl.Int64))
    rows = pl.concat([people.with_columns(start=0.0), ill])
    model = replace(MODEL, hazard="Surv(start, exit, event) ~ 1", transitions={"well": ["1"], "1": ["2"]})
    fit = model.fit(visits, rows, control=replace(CONTROL, checks=True))
    assert not fit.fitted.checks["terminal_change"].passed
    assert jmh.sensitivity(fit, visits, rows, analyses="lagged")["analysis"].unique().to_list() == ["main"]


def test_a_check_passes_only_if_it_passes_for_every_biomarker():
    fine = Finding(False, "Fine.")
    assert not together({"a": TOO_FEW, "b": fine}).passed
    assert together({"a": Finding(None, "Not run."), "b": fine}).flagged is None


def test_a_shell_does_not_run_a_name_in_backticks():
    assert list(_flags("mean", "log(`sys bp`) ~ 1")) == ["--mean 'log(`sys bp`) ~ 1'"]
