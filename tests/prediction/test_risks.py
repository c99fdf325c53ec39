"""Predicted risks against the naive formula on a dense grid, and what must hold of any risks."""

import functools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from dense_model import Truth
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_fit import EFFECTS, END, MODELS, Case, dense_posterior, naive_risks
from polars.testing import assert_frame_equal

import jmh_polars as jmh
from jmh_polars.association import Frozen
from jmh_polars.errors import DataError, DataWarning, ModelError, ModelWarning

HORIZONS = [1.3, 2.5, END]
ONE_EFFECT = {"shared": Truth("shared", EFFECTS[:1], 1, 0), "value": Truth("value", ("mean",), 1, 0)}


@functools.cache
def case_of(name, count=300):
    return Case(MODELS[name], count)


def predict(case, ids, **arguments):
    return case.fit.predict(case.visits, case.subjects.filter(pl.col("id").is_in(ids)), **arguments)


def worst_error(case, landmark, ids, points):
    risks = predict(case, ids, landmark=landmark, horizons=HORIZONS)["risk"].to_numpy()
    naive = [naive_risks(case.survivor(id, landmark), landmark, HORIZONS, points)[0] for id in ids]
    return np.abs(risks - np.ravel(naive)).max()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_few_event_times_of_three_causes_are_summed_exactly(name):
    case = Case(MODELS[name], count=30, causes=3)
    assert worst_error(case, 1.0, case.visited_by(1.0)[:4], 15) < 2e-5


@pytest.mark.parametrize("name", MODELS)
def test_pooled_event_times_agree_with_the_naive_sum(name):
    case = case_of(name)
    assert worst_error(case, 1.0, case.visited_by(1.0)[:2], 13) < 1e-4


@pytest.mark.parametrize("name", ONE_EFFECT)
@pytest.mark.parametrize(("count", "total"), [(150, 10), (1000, 10), (1000, 100), (10_000, 1), (10_000, 100)])
def test_pooling_holds_at_high_risk(name, count, total):
    case = Case(ONE_EFFECT[name], count, causes=3, total=total)
    assert worst_error(case, 0.0, case.visited_by(0.0)[:3], 31) < 1e-4


def test_pooling_holds_for_a_subject_far_above_the_average():
    case = Case(ONE_EFFECT["shared"], 10_000, total=1)
    case.parameters.hazard[:, 1] = 1
    case.subjects = case.subjects.with_columns(drug=5.0)
    assert worst_error(case, 0.0, case.visited_by(0.0)[:3], 31) < 1e-4


def test_one_cause():
    case = Case(MODELS["value"], 100, causes=1)
    assert worst_error(case, 1.0, case.visited_by(1.0)[:2], 13) < 2e-5


def test_a_subject_without_visits_gets_the_risk_of_its_covariates():
    case = case_of("shared")
    subject = case.subject(7)
    subject.t, subject.dose, subject.y = subject.t[:0], subject.dose[:0], subject.y[:0]
    subject.at_risk[:], subject.drug[:] = True, case.subjects["drug"][7]
    subject.eta = lambda theta: (
        np.column_stack([np.tile([subject.x, subject.drug[0]], (len(theta), 1)), theta])
        @ case.parameters.hazard[subject.cause].T
    )
    subject.paths = lambda theta, t, dose: dict.fromkeys(["mean", "log_variance"], np.zeros((len(theta), 0)))
    naive = naive_risks(subject, 1.0, HORIZONS, 15)[0].ravel()
    for visits in (None, case.visits.clear(), case.visits.filter(pl.col("id") != 7)):
        risks = case.fit.predict(visits, case.subjects[7].select("id", "x", "drug"), landmark=1, horizons=HORIZONS)
        assert risks["risk"].to_numpy() == pytest.approx(naive, abs=1e-4)


def test_frozen_features_are_held_at_their_time():
    """They are then the shared effects, with the loadings of that time."""
    frozen = Case(Truth(Frozen("latent", 1.0), ("latent_mean", "latent_log_variance")), 100)
    hazard = frozen.parameters.hazard[:, [0, 1, 2, 2, 3]]
    frozen.truth, frozen.parameters = MODELS["shared"], replace(frozen.parameters, hazard=hazard)
    assert worst_error(frozen, 1.0, frozen.visited_by(1.0)[:2], 15) < 5e-5


def test_directions_that_matter_only_after_the_landmark_are_integrated():
    """At time zero the slope has touched neither a visit nor a hazard."""
    case = Case(Truth("value", ("mean",), n_omega=0), 60)
    case.parameters.hazard[:, 2] = 1.5, -1.5
    id = case.visited_by(0.0)[0]
    theta, weights = dense_posterior(case.parameters.sigma, lambda theta: np.zeros(len(theta)))
    assert np.sqrt(weights @ theta[:, 1] ** 2) * 1.5 * END > 1
    assert worst_error(case, 0.0, [id], 31) < 5e-5


NAMES = st.sampled_from(["shared", "value, strata, start-stop", "current_sd", "variance slopes"])
TIMES = st.floats(0, END / 2) | st.integers(0, 16).map(lambda k: k / 8)


@settings(max_examples=20)
@given(NAMES, TIMES, st.lists(st.floats(1e-3, END / 2), min_size=1, max_size=4, unique=True))
def test_risks_start_at_zero_and_rise_to_at_most_one(name, landmark, window):
    case = case_of(name)
    table = predict(case, case.visited_by(landmark), landmark=landmark, window=[0, *window])
    risks = table["risk"].to_numpy().reshape(-1, 1 + len(window), 2)
    assert (risks[:, 0] == 0).all()
    assert (np.diff(risks, axis=1) >= 0).all()
    assert risks.sum(axis=2).max() <= 1 + 1e-12


@settings(max_examples=10)
@given(st.sampled_from(list(ONE_EFFECT)), TIMES, st.floats(0, END / 2), st.sampled_from([1, 30]))
def test_risks_and_survival_add_to_one(name, landmark, window, total):
    case = Case(ONE_EFFECT[name], 500, causes=3, total=total)
    id = case.visited_by(landmark)[0]
    table = predict(case, [id], landmark=landmark, window=window)
    landmark, horizon = (time * (1 + 1e-8) for time in (landmark, landmark + window))
    survival = naive_risks(case.survivor(id, landmark), landmark, [horizon], 41)[1][0]
    assert table["risk"].sum() + survival == pytest.approx(1, abs=2e-5)


@settings(max_examples=12)
@given(NAMES, st.lists(TIMES, min_size=20, max_size=20), st.integers(0, 19))
def test_a_subject_alone_equals_that_subject_in_a_batch(name, landmarks, id):
    case = case_of(name)
    first = case.visits.group_by("id").agg(first=pl.col("t").min())
    own = pl.max_horizontal(pl.lit(pl.Series(landmarks)).gather(pl.col("id")), "first")
    subjects = case.subjects.join(first.filter(pl.col("first") <= END / 2), on="id").with_columns(now=own)
    id = subjects["id"][id % len(subjects)]
    batch = case.fit.predict(case.visits, subjects, landmark="now", window=[0.5, 2]).filter(id=id)
    alone = predict(case, [id], landmark=batch["landmark"][0], window=[0.5, 2])
    assert_frame_equal(alone, batch, rel_tol=0, abs_tol=1e-12)


@pytest.fixture(scope="module")
def study():
    visits, subjects = jmh.simulate(400, seed=2)
    return jmh.JointModel(**jmh.true_model()).fit(visits, subjects), visits, subjects


def test_the_table(study):
    fit, visits, subjects = study
    table = fit.predict(visits, subjects.reverse(), landmark=2, horizons=[5, 3])
    floats = dict.fromkeys(["landmark", "horizon"], pl.Float64)
    assert table.schema == pl.Schema({"id": pl.Int64, **floats, "cause": pl.String, "risk": pl.Float64})
    assert table.drop("risk").head(5).rows() == [
        *((1, 2, horizon, cause) for horizon in (3, 5) for cause in "12"),
        (2, 2, 3, "1"),
    ]
    assert table.equals(fit.predict(visits, subjects, landmark=2, window=[1, 3]))
    assert jmh.evaluate(table, subjects, fit).filter(metric="auc")["value"].min() > 0.5


def test_threads_change_no_bit(study):
    fit, (visits, subjects) = study[0], jmh.simulate(4500, seed=3)
    one, three = (
        replace(fit, fitted=replace(fit.fitted, control=jmh.Control(threads=threads))).predict(
            visits, subjects, landmark="last_visit", window=0.0001
        )
        for threads in (1, 3)
    )
    assert one.equals(three)


def test_later_visits_and_outcomes_are_ignored(study):
    fit, visits, subjects = study
    expected = fit.predict(visits, subjects, landmark=2, horizons=4)
    spoilt = visits.with_columns(y=pl.when(pl.col("time") > 2).then(np.inf).otherwise("y"))
    for tables in [
        (spoilt, subjects.with_columns(cause=pl.lit("unknown"), event_time=-1)),
        (visits.filter(pl.col("time") <= 2).lazy(), subjects.drop("cause", "event_time").to_pandas()),
        (visits.to_arrow(),),
    ]:
        assert fit.predict(*tables, landmark=2, horizons=4).equals(expected)


def test_the_last_visit_as_landmark(study):
    fit, visits, subjects = study
    visits = visits.filter(pl.col("time") < 4, pl.col("id") != 5)
    last = subjects.join(visits.group_by("id").agg(seen=pl.col("time").max()), on="id", how="left").fill_null(0)
    expected = fit.predict(visits, last, landmark="seen", window=2)
    assert fit.predict(visits.to_arrow().to_reader(), subjects, landmark="last_visit", window=2).equals(expected)
    own = fit.predict(visits, subjects.with_columns(last_visit=1.0), landmark="last_visit", window=2)
    assert (own["landmark"] == 1).all()


def test_rows_that_begin_after_the_last_visit_are_ignored():
    case = case_of("value, strata, start-stop")
    visits = case.visits.filter(pl.col("t") <= 1)
    subjects = case.subjects.join(visits.group_by("id").agg(seen=pl.col("t").max()), on="id")
    assert (subjects["entry"] > subjects["seen"]).any()
    by_name, by_column = (case.fit.predict(visits, subjects, landmark=at, window=2) for at in ("last_visit", "seen"))
    assert_frame_equal(by_name, by_column, rel_tol=0, abs_tol=1e-12)


def test_an_event_time_belongs_to_the_horizon_and_not_to_the_landmark(study):
    fit, visits, subjects = study
    time = fit.baseline_hazard().filter(cause="1")["time"][40]
    before, tied = time * (1 - 1e-6), time * (1 - 1e-12)

    def risk(landmark, horizon):
        return fit.predict(visits, subjects[0], landmark=landmark, horizons=horizon)["risk"][0]

    assert risk(before, tied) == risk(before, time) > 0
    assert risk(tied, time * (1 + 1e-6)) == 0


def test_a_horizon_past_the_follow_up_warns(study):
    fit, visits, subjects = study
    fit.predict(visits, subjects, landmark=2, horizons=subjects["event_time"].max())
    with pytest.warns(ModelWarning, match="follow-up ends at"):
        fit.predict(visits, subjects, landmark=2, horizons=[3, 50])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"landmark": 2}, ModelError, "either horizons="),
        ({"landmark": 2, "horizons": 3, "window": 1}, ModelError, "either horizons="),
        ({"landmark": 2, "horizons": [1, 3]}, DataError, "before the landmark.*window="),
        ({"landmark": "last_visit", "horizons": 3}, DataError, "before the landmark"),
        ({"landmark": 2, "window": -1}, ModelError, "cannot be -1"),
        ({"landmark": 2, "horizons": []}, ModelError, "one or more"),
        ({"landmark": 2, "horizons": [3, np.nan]}, ModelError, "finite"),
        ({"landmark": 2, "horizons": "3"}, ModelError, "finite"),
        ({"landmark": 2, "horizons": [3, 3]}, ModelError, "twice"),
        ({"landmark": [1, 2], "horizons": 3}, ModelError, "one time"),
        ({"landmark": None, "horizons": 3}, ModelError, "one time"),
        ({"landmark": np.nan, "horizons": 3}, ModelError, "NaN"),
        ({"landmark": np.inf, "window": 3}, DataError, "infinite"),
        ({"landmark": "today", "window": 3}, DataError, "'today'"),
        ({"landmark": 2, "window": 1, "intervals": True, "level": 95}, ModelError, "level"),
    ],
)
def test_bad_requests(study, arguments, error, message):
    fit, visits, subjects = study
    with pytest.raises(error, match=message):
        fit.predict(visits, subjects, **arguments)


def test_no_event_time_in_reach_means_no_risk():
    visits, subjects = jmh.simulate(300, seed=2)
    subjects = subjects.with_columns(quiet=(pl.col("cause") == 0) & (pl.col("id") < 100))
    formulas = jmh.true_model()
    fit = jmh.JointModel(**formulas | {"hazard": formulas["hazard"] + " + strata(quiet)"}).fit(visits, subjects)
    with pytest.warns(jmh.ModelWarning, match="no event between"):
        quiet = fit.predict(visits, subjects.filter("quiet"), landmark=2, horizons=5, intervals=True)
    for table in (quiet, fit.predict(visits, subjects, landmark=2, horizons=2, intervals=True)):
        assert table.select("risk", "std_error").unique().rows() == [(0, 0)]


def test_subjects_that_cannot_be_predicted(study):
    fit, visits, subjects = study
    with pytest.raises(DataError, match="no subject"):
        fit.predict(visits, subjects.clear(), landmark=2, window=1)
    with pytest.raises(DataError, match=r"no finite answer: 1 subject"):
        fit.predict(visits.with_columns(y=1e200), subjects[0], landmark=2, window=1)
    gap = subjects.head(3).with_columns(x2=pl.Series([0.1, None, 0.2]))
    with pytest.warns(DataWarning, match="Left out 1 subject"):
        assert fit.predict(visits, gap, landmark=2, window=1)["id"].to_list() == [1, 1, 3, 3]
