"""What a large fit integrates, and that its samples stand for the whole."""

import functools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.likelihood import likelihood, quadrature
from jmh_polars.likelihood.questions import curvature

N, MODEL, CONTROL = 18_000, jmh.JointModel(**jmh.true_model("linear")), jmh.Control(progress=False, checks=False)


@functools.cache
def tables():
    visits, subjects = jmh.simulate(N, "linear", seed=3)
    return visits, subjects.with_columns(rare=pl.col("id") % 300 == 7)


def test_the_passes_of_an_ordinary_fit(monkeypatch):
    """Every integration counts by its share of the cohort, from the pilot's to the Hessian's and the checks'."""
    lanes, integrate, curvatures = [], quadrature.integrate, curvature.subject_curvatures
    monkeypatch.setattr(quadrature, "integrate", lambda *given: lanes.append(given[1].size) or integrate(*given))
    monkeypatch.setattr(
        curvature, "subject_curvatures", lambda *given: lanes.append(16 * len(given[-1].scores)) or curvatures(*given)
    )
    assert MODEL.fit(*tables(), control=replace(CONTROL, checks=True)).converged
    assert sum(lanes) / N == pytest.approx(14.8, abs=1.1)  # another processor may need a step more or less


@pytest.mark.parametrize("ties", with_slow(["breslow", "grouped"], "grouped"))
def test_samples_give_the_errors_and_the_self_check_of_the_whole_cohort(ties, monkeypatch):
    """Grouped ties take their errors from differences. Sixty subjects have the rare covariate."""
    model = jmh.add_terms(replace(MODEL, ties=ties), mean="rare", variance="rare", hazard="rare")
    visits, subjects = tables()
    subjects = subjects.with_columns((pl.col("event_time") * 4).ceil() / 4)
    sampled = model.fit(visits, subjects, control=CONTROL)
    monkeypatch.setattr(likelihood, "_NARROWEST_STRIDE", N)
    whole = model.fit(visits, subjects, control=CONTROL)
    assert np.array_equal(sampled.solution.parameters.vector(), whole.solution.parameters.vector())
    assert 0 < np.abs(sampled.tidy()["std_error"] / whole.tidy()["std_error"] - 1).max() < 0.005
    assert sampled.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.01)
    assert 0.9 * whole.quadrature_error < sampled.quadrature_error < 0.01


def test_a_sample_does_not_pass_a_rule_that_is_too_coarse(monkeypatch):
    usual = MODEL.fit(*tables(), control=CONTROL).tidy()
    monkeypatch.setattr(quadrature.Accuracy, "for_cohort", lambda *_: quadrature.Accuracy(1.5))
    coarse = MODEL.fit(*tables(), control=CONTROL).tidy()
    assert ((coarse["estimate"] - usual["estimate"]).abs() / usual["std_error"]).max() < 0.02
