"""The public scans, against their definitions."""

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jmh_polars as jmh

TIMES = st.none() | st.sampled_from([0.0, 0.5, 1.0, 2.0, float("nan")])
ROWS = st.lists(st.tuples(st.none() | st.floats(-5, 5), TIMES, st.sampled_from("ab")), max_size=15)


@given(ROWS, st.booleans(), st.booleans())
def test_scans_equal_sums_over_all_pairs(rows, later, grouped):
    frame = pl.DataFrame(rows, {"value": pl.Float64, "time": pl.Float64, "site": pl.String}, orient="row")
    scan = pl.col("value").jmh.risk_set_sum if later else pl.col("value").jmh.cumulative_sum
    found = frame.select(scan("time", by="site" if grouped else ())).to_series().to_list()

    def naive(time, site):
        others = [(v or 0, t) for v, t, s in rows if t is not None and (s == site or not grouped)]
        return sum(v for v, t in others if (t >= time if later else t <= time))

    expected = [None if time is None or time != time else naive(time, site) for _, time, site in rows]
    assert found == pytest.approx(expected, abs=1e-12)


def test_nelson_aalen_from_the_two_scans():
    frame = pl.LazyFrame({"exit": [3, 1, 2, 2], "event": [False, True, True, False], "one": 1})
    jump = pl.col("event") / jmh.risk_set_sum("one", "exit")
    found = frame.select(jmh.cumulative_sum(jump, "exit")).collect().to_series().to_list()
    assert found == pytest.approx([1 / 4 + 1 / 3, 1 / 4, 1 / 4 + 1 / 3, 1 / 4 + 1 / 3])
