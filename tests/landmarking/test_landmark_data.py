import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jmh_polars as jmh
from jmh_polars.association import Frozen
from jmh_polars.errors import DataError
from jmh_polars.landmarking.tables import whole_study

MODEL = jmh.JointModel(
    mean="y ~ t + (1 | id)", hazard="Surv(entry, exit, cause) ~ dose", time="t", association="value", censored="alive"
)
SUBJECTS = pl.DataFrame(
    [
        ("changes", 0, 1, "alive", 1.0),
        ("changes", 1, 3, "alive", 2.0),
        ("changes", 4, 9, "dead", 3.0),
        ("changes then", 0, 2, "alive", 4.0),
        ("changes then", 2, 5, "dead", 5.0),
        ("dies then", 0, 2, "dead", 6.0),
        ("enters then", 2, 6, "alive", 7.0),
        ("enters later", 3, 6, "dead", 8.0),
        ("in a gap", 0, 1, "alive", 9.0),
        ("in a gap", 3, 7, "dead", 10.0),
    ],
    schema=["id", "entry", "exit", "cause", "dose"],
    orient="row",
)
VISITS = pl.DataFrame(
    {
        "id": ["changes", "changes", "changes", "changes then", "dies then", "enters then", "in a gap"],
        "t": [0.0, 2 + 1e-12, 2.1, 1.0, 1.0, 3.0, 0.0],
        "y": np.arange(7.0),
        "unused": 0,
    }
)


def test_a_landmark_keeps_those_at_risk_and_holds_their_covariates():
    study = whole_study(MODEL, VISITS, SUBJECTS)
    data = study.at(2.0)
    assert data.subjects.select(SUBJECTS.columns).rows() == [
        ("changes", 0, 1, "alive", 1),
        ("changes", 1, 3, "alive", 2),
        ("changes", 4, 9, "dead", 2),
        ("changes then", 0, 2, "alive", 4),
        ("changes then", 2, 5, "dead", 5),
        ("enters then", 2, 6, "alive", 7),
    ]
    assert data.visits.columns == ["id", "t", "y"]
    assert data.visits["y"].to_list() == [0, 1, 3]
    assert data.model.association == Frozen("value", 2.0)
    assert sorted(study.at_risk(2.0)) == ["changes", "changes then", "enters then"]


@pytest.mark.parametrize(
    ("end", "last_rows"),
    [
        (5.0, [(4, 5, "alive"), (2, 5, "dead"), (2, 5, "alive")]),
        (4.0, [(1, 3, "alive"), (2, 4, "alive"), (2, 4, "alive")]),
    ],
)
def test_censoring_keeps_an_event_at_the_end_and_drops_later_rows(end, last_rows):
    subjects = whole_study(MODEL, VISITS, SUBJECTS).at(2.0).censored_at(end).subjects
    assert subjects.unique("id", keep="last", maintain_order=True).select("entry", "exit", "cause").rows() == last_rows


def test_the_order_of_rows_does_not_matter():
    ours, theirs = whole_study(MODEL, VISITS, SUBJECTS), whole_study(MODEL, VISITS, SUBJECTS.reverse())
    assert_frame_equal(ours.at(2.0).subjects, theirs.at(2.0).subjects)


@pytest.mark.parametrize(
    ("visit", "message"),
    [({"id": "dies then", "t": 30.0}, "after the subject's exit"), ({"id": "nobody", "t": 30.0}, "not in subjects")],
)
def test_faults_beyond_the_landmark_are_not_hidden(visit, message):
    visits = pl.concat([VISITS, pl.DataFrame(visit | {"y": 1.0})], how="diagonal")
    with pytest.raises(DataError, match=message):
        jmh.landmark(MODEL, visits, SUBJECTS, at=[2])
