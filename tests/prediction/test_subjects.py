"""Random effects, residuals, forecasts and the prognostic index, against a dense grid and a simulated truth."""

import functools

import numpy as np
import polars as pl
import pytest
from made_up_fit import MODELS, Case, dense_posterior, log_surviving, log_visits
from polars.testing import assert_frame_equal
from scipy.optimize import minimize
from scipy.special import ndtr
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.errors import ModelError

NAMES = ["shared", "value, strata, start-stop", "current_sd", "variance slopes", "no b", "no omega"]


@functools.cache
def case_of(name):
    return Case(MODELS[name], count=30)


def dense_mode(sigma, log_factor):
    root = np.linalg.cholesky(sigma)
    found = minimize(lambda xi: xi @ xi / 2 - log_factor((root @ xi)[None])[0], np.zeros(len(root)), tol=1e-9)
    return root @ found.x


def givens(case, id):
    """The arguments for each thing that a posterior may be given, with its log likelihood."""
    subject = case.subject(id)
    yield {}, subject.joint
    yield {"outcome": False}, functools.partial(log_visits, subject)
    yield {"landmark": 1.0}, log_surviving(case.survivor(id, 1.0), 1.0)


@pytest.mark.parametrize("name", with_slow(NAMES, "current_sd"))
def test_moments_and_modes(name):
    case = case_of(name)
    ids = case.visited_by(1.0)[:3]
    for id in ids:
        for arguments, log_factor in givens(case, id):
            subjects = case.subjects.filter(pl.col("id").is_in(ids))
            table = case.fit.random_effects(case.visits, subjects, **arguments).filter(id=id)
            theta, weights = dense_posterior(case.parameters.sigma, log_factor, 15)
            mean = weights @ theta
            assert tuple(table["term"]) == case.fit.fitted.encoding.effect_names
            assert table["mean"].to_numpy() == pytest.approx(mean, abs=2e-4)
            assert table["sd"].to_numpy() == pytest.approx(np.sqrt(weights @ (theta - mean) ** 2), abs=2e-4)
            assert table["mode"].to_numpy() == pytest.approx(dense_mode(case.parameters.sigma, log_factor), abs=1e-4)


@pytest.mark.parametrize("name", [*NAMES, "no effects"])
def test_residuals_of_both_kinds(name):
    case = case_of(name)
    by_visit = case.fit.residuals(case.visits, case.subjects)
    by_cause = case.fit.martingale_residuals(case.visits, case.subjects)
    assert by_visit.select("id", "time", "observed").rows() == case.visits.select("id", "t", "y").sort("id", "t").rows()
    for id in (2, 4, 7):
        subject = case.subject(id)
        theta, weights = dense_posterior(case.parameters.sigma, subject.joint, 15)
        paths, rows = subject.paths(theta, subject.t, subject.dose), by_visit.filter(id=id)
        mean, sd = weights @ paths["mean"], np.sqrt(weights @ np.exp(paths["log_variance"]))
        expected = np.column_stack([mean, sd, subject.y - mean, (subject.y - mean) / sd])
        assert rows.drop("id", "time", "observed").to_numpy() == pytest.approx(expected, abs=3e-4)
        hazards = weights @ np.exp(subject.eta(theta)) * subject.size * subject.at_risk
        residuals = np.bincount(subject.cause, subject.event - hazards)
        assert by_cause.filter(id=id)["residual"].to_numpy() == pytest.approx(residuals, abs=2e-4)


@pytest.mark.parametrize("name", [*NAMES, "no effects"])
def test_forecasts(name):
    case, times = case_of(name), np.array([1.0, 3.0])
    id = case.visited_by(1.0)[2]
    table = case.fit.forecast(case.visits, case.subjects.filter(id=id), landmark=1.0, times=times, level=0.8)
    subject = case.survivor(id, 1.0)
    theta, weights = dense_posterior(case.parameters.sigma, log_surviving(subject, 1.0), 25)
    paths = subject.paths(theta, times, subject.dose[-1])
    mean = weights @ paths["mean"]
    expected = [mean, np.sqrt(weights @ (paths["mean"] - mean) ** 2), np.sqrt(weights @ paths["sd"] ** 2)]
    assert table.select("mean", "mean_sd", "within_sd").to_numpy() == pytest.approx(np.transpose(expected), abs=3e-4)
    for limit, probability in (("low", 0.1), ("high", 0.9)):
        below = weights @ ndtr((table[limit].to_numpy() - paths["mean"]) / paths["sd"])
        assert below == pytest.approx(probability, abs=1e-3)


@pytest.mark.parametrize("name", ["shared", "value, strata, start-stop", "current_sd", "no effects"])
@pytest.mark.parametrize("leak", [False, True])
def test_the_index_is_eta_at_the_mode(name, leak):
    case = case_of(name)
    table = case.fit.prognostic_index(case.visits, case.subjects, leak_outcome=leak)
    for id in (3, 6):
        subject, sigma = case.subject(id), case.parameters.sigma
        log_factor = subject.joint if leak else functools.partial(log_visits, subject)
        mode = dense_mode(sigma, log_factor) if len(sigma) else np.zeros(0)
        paths, rows = subject.paths(mode[None], subject.t[-1:], subject.dose[-1]), case.subjects.filter(id=id)
        drug = rows["drug"][max((rows["entry"] <= subject.t[-1]).sum() - 1, 0)]
        terms = [subject.x, drug, *(paths[term].item() for term in case.truth.terms)]
        assert table.filter(id=id)["index"].to_numpy() == pytest.approx(case.parameters.hazard @ terms, abs=2e-4)


@pytest.fixture(scope="module")
def study():
    visits, subjects = jmh.simulate(1000, seed=6)
    return jmh.JointModel(**jmh.true_model()).fit(visits, subjects, se="none"), visits, subjects


@pytest.mark.parametrize("association", ["shared", "value", "none"])
def test_the_scores_vanish_at_the_fit(association):
    visits, subjects = jmh.simulate(300, seed=7)
    control = jmh.Control(tolerance=1e-4, quadrature_tolerance=1e-3)
    fit = jmh.JointModel(**jmh.true_model(), association=association).fit(visits, subjects, se="none", control=control)
    table = fit.martingale_residuals(visits, subjects).join(subjects.drop("cause"), on="id")
    sums = table.group_by("cause").agg(pl.sum("residual"), by_x2=(pl.col("residual") * pl.col("x2")).sum())
    assert sums.drop("cause").to_numpy() == pytest.approx(0, abs=0.01)
    assert table["event"].sum() == (subjects["cause"] > 0).sum()


def test_bands_hold_new_subjects_next_visits_whatever_their_variability(study):
    fit, (visits, subjects) = study[0], jmh.simulate(6000, seed=8)
    bands = fit.forecast(visits, subjects, landmark=3, window=0.25, level=0.8).join(visits, on=["id", "time"])
    bands = bands.with_columns(held=pl.col("y").is_between("low", "high")).sort("within_sd")
    steady, variable = bands.head(800), bands.tail(800)
    assert variable["within_sd"].mean() > 1.5 * steady["within_sd"].mean()
    assert [steady["held"].mean(), variable["held"].mean()] == pytest.approx([0.8, 0.8], abs=0.045)


def test_a_subject_without_visits_has_the_prior(study):
    fit, _, subjects = study
    table, parameters = fit.random_effects(None, subjects[0], outcome=False), fit.solution.parameters
    assert table.select("mean", "mode").to_numpy() == pytest.approx(0, abs=1e-8)
    assert table["sd"].to_numpy() == pytest.approx(np.sqrt(np.diag(parameters.sigma)))
    log_variance = parameters.tau @ [1, *subjects.select("x1", "x2", "x3").row(0), 2] + parameters.sigma[1, 1] / 2
    assert fit.forecast(None, subjects[0], landmark=0, times=2)["within_sd"][0] == pytest.approx(
        np.exp(log_variance / 2)
    )


def test_only_the_leaking_index_reads_the_outcome(study):
    fit, visits, subjects = study
    honest = fit.prognostic_index(visits, subjects.drop("event_time", "cause"), landmark=1)
    assert honest.equals(fit.prognostic_index(visits.filter(pl.col("time") <= 1), subjects, landmark=1))
    leaking = fit.prognostic_index(visits, subjects, landmark=1, leak_outcome=True)
    fair, flattered = (jmh.concordance(index, subjects, fit, landmark=1)["value"] for index in (honest, leaking))
    assert (flattered > fair + 0.01).all()


@pytest.mark.parametrize("method", ["random_effects", "residuals", "martingale_residuals", "prognostic_index"])
def test_a_subject_alone_equals_that_subject_in_a_batch(study, method):
    fit, visits, subjects = study
    visits, subjects = (table.with_columns(pl.format("p{}", "id").alias("id")) for table in (visits, subjects))
    batch = getattr(fit, method)(visits, subjects)
    assert batch["id"].is_sorted()
    alone = getattr(fit, method)(visits, subjects.filter(id="p17"))
    assert_frame_equal(alone, batch.filter(id="p17"), rel_tol=0, abs_tol=1e-12)


def test_a_model_without_a_hazard(study):
    _, visits, subjects = study
    formulas = jmh.true_model()
    alone = jmh.JointModel(**formulas | {"hazard": None}).fit(visits, se="none")
    unlinked = jmh.JointModel(**formulas, association="none").fit(visits, subjects, se="none")
    for ask in (
        lambda fit: fit.random_effects(visits, subjects),
        lambda fit: fit.residuals(visits, subjects),
        lambda fit: fit.forecast(visits, subjects, landmark="last_visit", window=[0, 1]),
    ):
        assert_frame_equal(ask(alone), ask(unlinked), rel_tol=0, abs_tol=5e-3)
    for ask in (alone.martingale_residuals, alone.prognostic_index, functools.partial(alone.predict, landmark=1)):
        with pytest.raises(ModelError, match="no hazard"):
            ask(visits)


def test_a_model_without_random_effects_has_none_to_give():
    case = case_of("no effects")
    with pytest.raises(ModelError, match="no random effects"):
        case.fit.random_effects(case.visits, case.subjects)
