"""Against plain loops over every pair of rows."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

import jmh_polars as jmh


def days(numbers):
    return [None if n is None else date(2010, 1, 1) + timedelta(int(n)) for n in numbers]


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("keys", [{}, {"stop": "stop"}, {"lasts": 5}, {"lasts": "supply", "grace": 2}])
def test_treatment(dated, keys):
    rng, form = np.random.default_rng(1), days if dated else list
    who, day = rng.integers(0, [[30], [60]], (2, 400))
    taker, start, supply = rng.integers(0, [[35], [60], [20]], (3, 70))
    visits = pl.DataFrame({"id": who, "date": form(day)})
    drugs = pl.DataFrame({"id": taker, "date": form(start), "stop": form(start + supply), "supply": supply})
    end = start + (np.inf if not keys else 5 if keys.get("lasts") == 5 else supply) + keys.get("grace", 0)
    expected = [int(((taker == i) & (start < t) & (t <= end)).any()) for i, t in zip(who, day, strict=True)]
    assert jmh.mark_treatment(visits, drugs, **keys).table["treated"].to_list() == expected


def test_unknown_treatment_is_left_out():
    visits = pl.DataFrame({"id": [1, 1, 1, 2, 3, 3], "date": days([0, 5, 50, 5, 5, None])})
    drugs = pl.DataFrame({"id": [1, 1, 2], "date": days([1, 2, None]), "supply": [10, None, 10]})
    marked = jmh.mark_treatment(visits, drugs, lasts="supply")
    assert marked.table.select("id", "treated").rows() == [(1, 0), (1, 1), (3, 0)]
    assert marked.left_out["id"].to_list() == [1, 2, 3]
    with pytest.raises(jmh.DataError, match="end before they start"):
        jmh.mark_treatment(visits, drugs.with_columns(supply=-1), lasts="supply")
    with pytest.raises(jmh.DataError, match="not dates"):
        jmh.mark_treatment(visits, drugs.with_columns(date=3))
    with pytest.raises(jmh.ModelError, match="number of days"):
        jmh.mark_treatment(visits, drugs, grace=-1)
    with pytest.warns(jmh.DataWarning, match="0 throughout"):
        assert jmh.mark_treatment(visits, drugs.clear()).table["treated"].sum() == 0


def test_bursts():
    who, day = np.random.default_rng(2).integers(0, [[40], [300]], (2, 600))
    visits = pl.DataFrame({"id": who, "date": days(day), "time": day / 365.25, "y": np.arange(600.0)})

    def inside(own, t):
        return any(first <= t <= first + 21 and ((own >= first) & (own <= first + 21)).sum() >= 3 for first in own)

    expected = np.array([inside(np.unique(day[who == i]), t) for i, t in zip(who, day, strict=True)])
    assert 100 < expected.sum() < 500
    assert jmh.mark_bursts(visits, 21, time="date").table["burst"].to_list() == list(expected * 1)
    cleaned = jmh.clean_visits(visits, "y", bursts=21 / 365.25)
    assert cleaned.table.equals(visits.filter(~expected))
    assert cleaned.counts()["reason"].to_list() == ["in a burst of readings"]
    assert jmh.mark_bursts(visits.clear(), 1).table.is_empty()


def test_what_is_no_visit_makes_no_burst():
    visits = pl.DataFrame({"id": 1, "time": [0, 1, 1, 2, None], "y": [1, 2, 3, 999, 4]})
    assert jmh.clean_visits(visits, "y", valid=(0, 9), bursts=5).table["y"].to_list() == [1, 2, 3, 4]
    with pytest.raises(jmh.ModelError, match="length of time"):
        jmh.clean_visits(visits, "y", bursts=True)


def test_reshaping_hides_no_time_zone():
    moment = pl.Series([datetime(2020, 5, 31, 23, 30)]).dt.replace_time_zone("UTC")
    results = pl.DataFrame({"id": 1, "date": moment, "test": "y", "value": 1.0})
    wide = pl.DataFrame({"id": 1, "on1": moment, "on2": date(2020, 6, 2), "y1": 1.0})
    for visits in (jmh.pivot_visits(results, ["y"], time="date"), jmh.stack_visits(wide, {"y": "y{}"}, date="on{}")):
        people = pl.DataFrame({"id": 1, "entered": moment})
        assert jmh.visit_times(visits, people, origin="entered", unit="days").table["days"].to_list() == [0]
        with pytest.raises(jmh.DataError, match="different time zones"):
            jmh.visit_times(
                visits, people.with_columns(entered=moment.dt.convert_time_zone("Europe/London")), origin="entered"
            )
