"""What a prediction with later events knows at its landmark, and what it warns that it does not."""

import functools

import polars as pl
import pytest
from life_cohorts import CONTROL, ILLNESS, cohort, model, seen_at_exams

import jmh_polars as jmh
from jmh_polars.publication.rubin import rubin

ASKED = {"landmark": 4, "horizons": 6}
VISITS = pl.DataFrame({"id": 1, "t": [0.0, 1.0, 2.5, 3.0, 3.9], "y": [0.0, 0.2, 3.0, -2.0, 4.0]})
ROWS = pl.DataFrame({"id": 1, "start": [0.0, 2.0], "stop": [2.0, 4.0], "event": ["ill", "none"], "x": 0.0})


@functools.cache
def fit():
    return model(transitions=ILLNESS).fit(*cohort(300, ILLNESS), drop="visits_after_exit", control=CONTROL)


def test_readings_after_the_last_row_count():
    one, both = (fit().predict(VISITS, rows, **ASKED)["probability"].to_list() for rows in (ROWS.head(1), ROWS))
    assert one == pytest.approx(both)


def test_effects_without_the_outcome_need_none_of_its_columns():
    bare, whole = (
        fit().random_effects(VISITS, rows, landmark=4, outcome=False) for rows in (ROWS["id", "start", "x"], ROWS)
    )
    assert bare.equals(whole)


def test_a_lag_does_not_reach_an_earlier_event():
    with pytest.warns(jmh.ModelWarning, match="earlier event stay"):
        model(transitions=ILLNESS).fit(*cohort(300, ILLNESS), exclude_last=1, se="none", control=CONTROL)


def test_a_covariate_that_an_event_changes_is_warned_of():
    visits, rows = cohort(300, ILLNESS)
    rows, hazard = rows.with_columns(onset="start"), "Surv(start, stop, event) ~ x"
    hazards = {"well->ill": hazard, "well->death": hazard, "ill->death": f"{hazard} + onset"}
    with pytest.warns(jmh.ModelWarning, match="onset will stay as at the landmark"):
        model(hazards, transitions=ILLNESS).fit(visits, rows, control=CONTROL).predict(visits, rows, **ASKED)


def test_a_state_in_which_nobody_was_followed_is_warned_of():
    visits, rows = cohort(300, ILLNESS)
    late = (pl.col("start") > 0) & (pl.col("stop") > 4)
    event, stop = pl.when(late).then(pl.lit("none")).otherwise("event"), pl.when(late).then(4.0).otherwise("stop")
    rows = rows.with_columns(event=event, stop=stop).filter(pl.col("start") < pl.col("stop"))
    cut = model(transitions=ILLNESS).fit(visits, rows, drop="visits_after_exit", control=CONTROL)
    with pytest.warns(jmh.ModelWarning, match="no transition ill->death"):
        cut.predict(VISITS, ROWS, **ASKED)


def test_an_exam_after_the_landmark_is_warned_of():
    watched = model(transitions=ILLNESS, interval_censored={"ill": "last_well"}, baseline="weibull")
    tables = seen_at_exams(cohort(300, ILLNESS, late=0.5))
    row = ROWS.head(1).with_columns(stop=7.0, event=pl.lit("none"), last_well=6.0)
    exact, unseen = (
        one.fit(*tables, control=CONTROL) for one in (model(transitions=ILLNESS, baseline="weibull"), watched)
    )
    with pytest.warns(jmh.DataWarning, match="not yet known"):
        unseen.predict(VISITS, row, **ASKED)
    with pytest.raises(jmh.ModelError, match="interval censoring"):
        jmh.pool([exact, unseen])


@pytest.mark.filterwarnings("ignore::jmh_polars.ConvergenceWarning")
def test_a_frailty_without_variance_adds_no_error_and_counts_are_pooled():
    tables = cohort(200, seed=8)
    asked = [table.filter(pl.col("id") < 5) for table in tables]
    with_, without = (
        model(recurrent="admission", frailty=frailty)
        .fit(*tables, control=CONTROL)
        .predict(*asked, landmark=0.5, horizons=6, intervals=True)
        for frailty in (True, False)
    )
    assert with_["std_error"].to_list() == pytest.approx(without["std_error"].to_list(), rel=0.01)
    both = [without, without.with_columns(pl.col("expected") * 1.5)]
    expected = rubin(
        *(
            pl.concat([one[name].to_frame().transpose() for one in both]).to_numpy()
            for name in ("expected", "expected_std_error")
        )
    )
    assert jmh.pool(both)["expected_std_error"].to_numpy() == pytest.approx(expected.error)


def test_chances_of_states_are_pooled():
    table = fit().predict(VISITS, ROWS, intervals=True, **ASKED)
    assert jmh.pool([table, table])["std_error"].to_list() == pytest.approx(table["std_error"].to_list())
