"""Scores of states and of recurrences: against plain means, and against the scores of a first event."""

import numpy as np
import polars as pl
import pytest
from life_cohorts import CONTROL, ILLNESS, RELAPSES, cohort, model

import jmh_polars as jmh

pytestmark = pytest.mark.filterwarnings("ignore::jmh_polars.JMHWarning")


def guesses(rows, landmark, horizon, **label):
    ids = rows["id"].unique().sort()
    risk = np.random.default_rng(0).random(len(ids))
    table = ids.to_frame().with_columns(landmark=landmark, **{key: pl.lit(value) for key, value in label.items()})
    return table.with_columns(horizon=horizon, risk=risk, probability=risk)


@pytest.mark.parametrize("state", ["well", "ill", "death"])
@pytest.mark.parametrize("landmark", [pl.lit(2.0), 1 + pl.col("id") / 200], ids=["common", "own"])
def test_without_censoring_the_brier_score_is_a_plain_mean(state, landmark):
    rows = cohort(200, RELAPSES)[1]
    risk = guesses(rows, landmark, pl.col("landmark") + 3, state=state)
    reached = pl.col("event").filter(pl.col("stop") <= pl.col("horizon")).last().fill_null("well")
    people = rows.join(risk, on="id").filter(pl.col("stop").max().over("id") > pl.col("landmark"))
    people = people.group_by("id").agg(loss=((reached == state) - pl.col("risk").first()) ** 2)
    scores = jmh.evaluate(risk, rows, model(transitions=RELAPSES))
    assert scores.filter(metric="brier")["value"].item() == pytest.approx(people["loss"].mean())


@pytest.mark.parametrize(
    ("course", "label"),
    [
        ({"recurrent": "admission"}, "admission"),
        ({"recurrent": "admission"}, "death"),
        ({"transitions": ILLNESS}, "death"),
    ],
)
def test_with_censoring_they_are_the_scores_of_a_first_event(course, label):
    rows = cohort(300, course.get("transitions"))[1]
    risk = guesses(rows, 2.0, 8.0, cause=label, state=label)
    first = rows.filter(pl.col("stop") > 2, pl.col("event").is_in([label, "death", "none"])).unique("id", keep="first")
    expected = jmh.evaluate(risk.join(first, on="id", how="semi"), first.with_columns(start=0.0), model())
    found = jmh.evaluate(risk, rows, model(**course))
    np.testing.assert_allclose(found["value"], expected["value"], rtol=1e-9)
    np.testing.assert_allclose(found["std_error"][:2], expected["std_error"][:2], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("course", [{"transitions": ILLNESS}, {"recurrent": "admission", "frailty": False}])
def test_cross_validation_finds_the_predictions_useful(course):
    tables = cohort(500, course.get("transitions"))
    scores = jmh.cross_validate(model(**course), *tables, landmark=2, horizons=[5], folds=2, control=CONTROL)
    assert set(scores["status"]) == {"ok"} and scores.filter(metric="auc")["value"].min() > 0.6
