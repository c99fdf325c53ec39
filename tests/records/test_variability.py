import datetime
import math
import statistics
from itertools import pairwise

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jmh_polars.records.variability import arv, cv, vim

BOTH = {"cv": cv("sbp"), "arv": arv("sbp", order_by="years")}
SCHEMA = {"id": pl.Int64, "years": pl.Float64, "sbp": pl.Float64}
MISSING = st.sampled_from([None, math.nan])
ROWS = st.lists(
    st.tuples(st.integers(1, 3), st.integers(-1, 6) | MISSING, st.integers(90, 180) | MISSING), min_size=1, max_size=30
)


def present(value):
    return value is not None and not math.isnan(value)


@given(ROWS)
def test_both_equal_their_definitions_in_group_by_and_over(rows):
    visits = pl.DataFrame(rows, schema=SCHEMA, orient="row")
    grouped = visits.lazy().group_by("id").agg(**BOTH).collect()
    for subject, *found in [*grouped.rows(), *visits.select("id", **{k: e.over("id") for k, e in BOTH.items()}).rows()]:
        own = [(time, value) for who, time, value in rows if who == subject and present(value)]
        values = [value for _, value in own]
        steps = [abs(b[1] - a[1]) for a, b in pairwise(sorted(visit for visit in own if present(visit[0])))]
        expected_cv = statistics.stdev(values) / statistics.mean(values) if len(values) > 1 else None
        assert found == pytest.approx([expected_cv, statistics.mean(steps) if steps else None])


def test_arv_follows_dates_and_unsigned_values_may_fall():
    days = [datetime.date(2020, month, 1) for month in (3, 1, 2)]
    visits = pl.DataFrame({"day": days, "sbp": pl.Series([130, 140, 120], dtype=pl.UInt8)})
    assert visits.select(arv(pl.col("sbp"), order_by=pl.col("day"))).item() == 15


def test_cv_about_a_mean_of_zero_is_null():
    assert pl.DataFrame({"change": [-1.0, 1.0]}).select(cv("change")).item() is None


def test_results_keep_the_name_of_the_values():
    visits = pl.DataFrame({"years": [0, 1], "sbp": [120, 130], "dbp": [80, 70]})
    assert visits.select(cv("sbp"), arv("dbp", order_by="years")).columns == ["sbp", "dbp"]


@given(st.lists(st.tuples(st.integers(0, 30) | MISSING, st.integers(-5, 180) | MISSING), min_size=1, max_size=20))
def test_vim_equals_its_definition(rows):
    table = pl.DataFrame(rows, schema={"sd": pl.Float64, "mean": pl.Float64}, orient="row")
    usable = [present(sd) and present(mean) and mean > 0 for sd, mean in rows]
    logs = [(math.log(mean), math.log(sd)) for (sd, mean), ok in zip(rows, usable, strict=True) if ok and sd > 0]
    found = table.select(vim("sd", "mean"))["sd"].to_list()
    if len({x for x, _ in logs}) < 2:
        assert found == [None] * len(rows)
        return
    power = statistics.linear_regression(*zip(*logs, strict=True)).slope
    average = statistics.mean(mean for (_, mean), ok in zip(rows, usable, strict=True) if ok)
    for (sd, mean), ok, value in zip(rows, usable, found, strict=True):
        if not ok:
            assert value is None
        elif abs(power * math.log(average / mean)) < 600:
            assert value == pytest.approx(sd * (average / mean) ** power, rel=1e-6)


def test_vim_takes_an_exponent_and_may_be_within_groups():
    table = pl.DataFrame({"sex": [0, 0, 1, 1], "sd": [1, 9, 2, 6], "mean": [1, 3, 1, 3]})
    assert table.select(pl.col("sd").jmh.vim("mean").over("sex"))["sd"].to_list() == pytest.approx([4, 4, 4, 4])
    assert table.select(vim("sd", "mean", exponent=1))["sd"].to_list() == pytest.approx([2, 6, 4, 4])
