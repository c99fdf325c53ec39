from datetime import date, datetime

import polars as pl
import pytest

import jmh_polars as jmh

ROWS = [
    (1, 0.0, "sbp", 120.0),
    (1, 0.0, "sbp", 130.0),
    (1, 0.0, "sbp", 170.0),
    (1, 0.0, "sbp", 130.0),
    (1, 0.0, "HDL", 50.0),
    (1, 1.0, "hdl-c", 55.0),
    (1, 1.0, "urea", 5.0),
    (2, None, "sbp", 140.0),
    (2, 2.0, "sbp", None),
    (2, 2.0, "sbp", 150.0),
    (None, 2.0, "sbp", 150.0),
]
RESULTS = pl.DataFrame(ROWS, ["id", "years", "test", "value"], orient="row")
TESTS = {"sbp": "sbp", "hdl": ["HDL", "hdl-c"]}
LOST = {"exact duplicate": 1, "another test": 1, "no time": 1, "no value": 1, "no id": 1}


@pytest.mark.parametrize(("repeats", "first"), [("mean", 140.0), ("median", 130.0)])
def test_repeats_are_merged_and_every_result_is_accounted_for(repeats, first):
    found = jmh.pivot_visits(RESULTS, TESTS, time="years", repeats=repeats)
    assert found.table.columns == ["id", "years", "sbp", "hdl"]
    assert found.table.rows() == [(1, 0.0, first, 50.0), (1, 1.0, None, 55.0), (2, 2.0, 150.0, None)]
    assert dict(found.counts()["reason", "rows"].rows()) == LOST | {"merged with a repeat at that time": 2}
    assert len(found.left_out) + found.table["sbp", "hdl"].count().sum_horizontal().item() == len(RESULTS)


def test_repeats_may_keep_rows_of_their_own():
    found = jmh.pivot_visits(RESULTS, TESTS, time="years", repeats="keep")
    assert found.table.head(3).rows() == [(1, 0.0, 120.0, 50.0), (1, 0.0, 130.0, None), (1, 0.0, 170.0, None)]
    assert dict(found.counts()["reason", "rows"].rows()) == LOST


def test_results_of_one_day_meet_whatever_their_hour():
    stamps = [datetime(2020, 1, 1, hour) for hour in (8, 9, 17)]
    results = pl.DataFrame({"eid": 7, "when": stamps, "code": [1, 1, 2], "result": [120, 120, 3]})
    found = jmh.pivot_visits(results, {"time": 1, "value": 2}, time="when", test="code", value="result", id="eid")
    assert found.table.rows() == [(7, date(2020, 1, 1), 120.0, 3.0)]
    assert found.counts()["reason"].to_list() == ["merged with a repeat at that time"]


def test_mistakes_are_named():
    with pytest.raises(jmh.DataError, match=r"no result for 'dbp'.*'sbp'"):
        jmh.pivot_visits(RESULTS, ["sbp", "dbp"], time="years")
    with pytest.raises(jmh.DataError, match="not numbers"):
        jmh.pivot_visits(RESULTS.cast({"value": pl.String}), ["sbp"], time="years")
    with pytest.raises(jmh.ModelError, match="each label one column"):
        jmh.pivot_visits(RESULTS, {"a": "sbp", "b": "sbp"}, time="years")
