"""Dated records to start-stop rows, against rows worked out by hand."""

import datetime

import polars as pl
import pytest
from life_cohorts import ILLNESS

import jmh_polars as jmh


def day(number):
    return None if number is None else datetime.date(2000, 1, 1) + datetime.timedelta(number)


def rows_of(people, records, **arguments):
    """`people` are (id, day of death, day of the last exam), followed from day 0 to day 100."""
    subjects = pl.DataFrame([(i, *map(day, days)) for i, *days in people], ["id", "died", "exam"], orient="row")
    diagnoses = pl.DataFrame([(i, day(at), "I64") for i, at in records], ["id", "date", "code"], orient="row")
    events = {"death": "died", "ill": pl.col("code") == "I64"}
    return jmh.all_events(subjects, events, origin=day(0), end=day(100), diagnoses=diagnoses, unit="days", **arguments)


def test_recurrences_within_an_episode_are_one():
    records = [(1, -3), (1, 4), (1, 20), (1, 27), (1, 34), (1, 50), (2, 100), (2, 120), (3, None), (3, 9), (4, 1)]
    found = rows_of([(1, 50, 0), (2, 130, 0), (3, None, 0)], records, recurrent="ill", episode=7)
    assert found.table.select("id", "entry", "exit", "cause").rows() == [
        *[(1, 0, 20, "ill"), (1, 20, 49.5, "ill"), (1, 49.5, 50, "death")],
        (2, 0, 100, "ill"),
    ]
    assert dict(found.counts()[:, :2].rows()) == {
        "record of the same episode": 3,
        "record after the end of follow-up": 2,
        "record of a subject who is left out": 2,
        "record on or before the origin": 1,
        "ill without a date": 1,
        "not in subjects": 1,
    }


def test_states_with_the_last_exam():
    people = [(1, 60, 10), (2, None, 110), (3, 30, -5), (4, None, 0), (5, None, None)]
    found = rows_of(people, [(1, 20), (1, 40), (4, 0)], transitions=ILLNESS, last_well="exam")
    assert found.table.select("id", "entry", "exit", "cause", "exam").rows() == [
        *[(1, 0, 20, "ill", 10), (1, 20, 60, "death", 10)],
        *[(2, 0, 100, "censored", 100), (3, 0, 30, "death", 0)],
    ]
    assert {(4, "ill on the origin day"), (5, "no exam"), (1, "record of ill again")} < set(found.left_out.rows())


@pytest.mark.parametrize(
    ("person", "arguments", "text"),
    [
        ((1, 10, 0), {"recurrent": "ill"}, "ill after death"),
        ((1, 10, 0), {"transitions": ILLNESS}, "ill after death"),
        ((1, 30, 0), {"transitions": {"well": ["ill", "death"]}}, None),
        ((1, 30, 25), {"transitions": ILLNESS, "last_well": "exam"}, "ill before exam"),
        ((1, 30, 35), {"transitions": ILLNESS, "last_well": "exam"}, "ill before exam"),
        ((1, 10, 0), {"transitions": {"well": "ill", "ill": "death"}}, "well->death, which is no transition"),
    ],
)
def test_an_impossible_history_is_refused_or_counted(person, arguments, text):
    people = [person, (2, None, 0)]
    if text is None:  # illness ends follow-up, and death may well come later
        assert rows_of(people, [(1, 20)], **arguments).table["cause"].to_list() == ["ill", "censored"]
        return
    with pytest.raises(jmh.DataError, match=f"1 subject cannot be, as it has {text}"):
        rows_of(people, [(1, 20)], **arguments)
    found = rows_of(people, [(1, 20)], impossible="drop", **arguments)
    assert found.table["id"].to_list() == [2] and found.left_out.row(0) == (1, text)
