"""`clean_visits`, against plain Python."""

import statistics
from datetime import date

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jmh_polars as jmh

ROWS = st.lists(st.tuples(st.integers(1, 3), st.integers(0, 2), st.sampled_from([0, 40, 120, 131, 300, 1400])))
MERGES = {"mean": statistics.mean, "median": statistics.median, "first": lambda v: v[0], "last": lambda v: v[-1]}


@settings(max_examples=60, deadline=None, derandomize=True)
@given(ROWS, st.sampled_from([None, *MERGES]))
def test_it_keeps_what_plain_python_keeps_and_counts_the_rest(rows, merge):
    visits = pl.DataFrame(rows, dict.fromkeys(["id", "time", "sbp"], pl.Int64), orient="row")
    found = jmh.clean_visits(visits, "sbp", valid=(40, 300), same_time=merge)
    expected = list(dict.fromkeys(row for row in rows if 40 <= row[2] <= 300))
    if merge is None:
        assert found.table.rows() == expected
    else:
        times = {row[:2]: [other[2] for other in expected if other[:2] == row[:2]] for row in expected}
        assert {row[:2]: row[2] for row in found.table.rows()} == pytest.approx(
            {k: MERGES[merge](v) for k, v in times.items()}
        )
        assert len(found.table) == len(times)
    assert len(found.table) + found.counts()["rows"].sum() == len(rows)


def test_each_row_left_out_has_its_reason_and_incomplete_rows_stay():
    day, nan = date(2020, 1, 1), float("nan")
    visits = pl.DataFrame(
        {
            "who": ["a"] * 8 + [None] * 2,
            "day": [day] * 10,
            "sbp": [0.0, float("inf"), 120, 120, 130, None, nan, nan, 99, 99.0],
            "note": range(10),
        }
    )
    found = jmh.clean_visits(visits.lazy(), "sbp", time="day", id="who", valid=(40, 300), same_time="mean")
    assert found.table["note"].to_list() == [2, 5, 6, 7, 8, 9]
    assert found.table["sbp"][0] == 125
    assert found.left_out.columns == ["who", "day", "sbp", "reason"]
    reasons = ["below 40", "above 300", "exact duplicate", "merged with a reading at the same time"]
    assert found.left_out["reason"].to_list() == reasons


def test_nothing_is_trimmed_unasked():
    visits = pl.DataFrame({"id": 1, "time": [0, 0, 0, 1], "sbp": [120, 120, -5, 13_682]})
    assert jmh.clean_visits(visits, "sbp").table["sbp"].to_list() == [120, -5, 13_682]
    assert jmh.clean_visits(visits, "sbp", keep_duplicates=True).table.equals(visits)
    assert jmh.clean_visits(visits, "sbp", valid=(None, 300)).table["sbp"].to_list() == [120, -5]


@pytest.mark.parametrize(
    ("value", "options", "words"),
    [
        ("sbp", {"valid": (300, 40)}, "least and the greatest"),
        ("sbp", {"valid": 300}, "least and the greatest"),
        ("sbp", {"valid": (float("nan"), 300)}, "least and the greatest"),
        ("sbp", {"same_time": "average"}, "'mean', 'median'"),
        ("sbp", {"time": "years"}, "years"),
        ("time", {}, "three different columns"),
        ("text", {}, "not numbers"),
    ],
)
def test_mistakes_are_named(value, options, words):
    with pytest.raises(jmh.JMHError, match=words):
        jmh.clean_visits(pl.DataFrame({"id": [1], "time": 0, "sbp": 120, "text": "120"}), value, **options)
