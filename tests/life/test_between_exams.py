"""Illness that is found only at exams."""

from dataclasses import replace

import polars as pl
import pytest
from life_cohorts import (
    CONTROL,
    ILLNESS,
    RELAPSES,
    DenseBetweenExams,
    assert_dense_maximum,
    cohort,
    model,
    seen_at_exams,
)

import jmh_polars as jmh

MODEL = model(transitions=ILLNESS, interval_censored={"ill": "last_well"}, baseline="weibull")


@pytest.mark.slow
def test_the_likelihood_and_its_curvature_are_those_of_a_dense_integral():
    tables = seen_at_exams(cohort(300, ILLNESS, late=0.5))
    assert_dense_maximum(MODEL.fit(*tables, control=CONTROL), tables, DenseBetweenExams, directions=2)


@pytest.mark.parametrize(
    "changes", [{}, pytest.param({"association": "value", "baseline": "spline"}, marks=pytest.mark.slow)], ids=str
)
def test_exams_without_a_gap_give_the_fit_of_known_times(changes):
    visits, rows = cohort(300, ILLNESS, late=0.5)
    rows = rows.with_columns(last_well=pl.first("stop").over("id"))
    watched = replace(MODEL, **changes)
    found, known = (
        one.fit(visits, rows, se="robust", control=CONTROL)
        for one in (watched, replace(watched, interval_censored=None))
    )
    assert found.log_likelihood == pytest.approx(known.log_likelihood, abs=0.01)
    found, known = found.tidy(), known.tidy()
    assert ((found["estimate"] - known["estimate"]) / known["std_error"]).abs().max() < 0.02
    assert (found["std_error"] / known["std_error"] - 1).abs().max() < 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"last_well": [2.5, 2.5, 1]}, r"after the diagnosis: 1 subject \(id 0\)"),
        ({"last_well": [1.5, None, 4]}, r"after the last 'stop': 1 subject \(id 1\)"),
        ({"last_well": [1.5, 1.6, 1]}, "varies"),
        ({"last_well": [0.5, 0.5, 1]}, "before the first 'start'"),
        ({"start": [1, 2.5, 0]}, "has a gap"),
    ],
)
def test_an_impossible_exam_is_refused(changes, message):
    rows = {"id": [0, 0, 1], "start": [1, 2, 0], "stop": [2, 3, 3], "event": ["ill", "death", "none"], "last_well": 1.5}
    rows = pl.DataFrame(rows | {"x": 0} | changes, strict=False)
    with pytest.raises(jmh.DataError, match=message):
        MODEL.fit(pl.DataFrame({"id": [0, 1], "t": 1, "y": [1, 2]}), rows)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": RELAPSES}, "any graph but that of illness and death"),
        ({"transitions": None}, "any graph but that of illness and death"),
        ({"interval_censored": {"death": "last_well"}}, "any graph but that of illness and death"),
        ({"interval_censored": "last_well"}, "names a state, and the column"),
        ({"baseline": "unspecified"}, "Give baseline='weibull' or 'spline'"),
    ],
)
def test_other_models_are_refused_by_name(changes, message):
    with pytest.raises(jmh.ModelError, match=message):
        replace(MODEL, **changes)
