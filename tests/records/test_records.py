import datetime as dt
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from jmh_polars.errors import DataError, DataWarning, ModelError
from jmh_polars.files.frames import to_polars
from jmh_polars.records import event_dates, first_event, stack_visits, visit_times

EVENTS = {"stroke": "stroke", "death": "death"}


def day(number):
    return None if number is None else dt.date(2010, 1, 1) + dt.timedelta(days=number)


def dated(**columns):
    frame = pl.DataFrame({name: pl.Series([day(n) for n in days], dtype=pl.Date) for name, days in columns.items()})
    return frame.with_row_index("id", offset=1)


def follow(frame, events=EVENTS, **options):
    return first_event(frame, events, **{"origin": "start", "end": "end", "unit": "days", **options})


@pytest.mark.parametrize(
    ("start", "stroke", "death", "end", "expected"),
    [
        (0, None, None, 100, (100, "censored")),
        (0, 30, 50, 100, (30, "stroke")),
        (0, 50, 30, 100, (30, "death")),
        (0, 30, 30, 100, (30, "stroke")),
        (0, 100, None, 100, (100, "stroke")),
        (0, 101, None, 100, (100, "censored")),
        (0, None, 40, None, (40, "death")),
        (0, -1, 50, 100, "stroke before the origin"),
        (0, 0, None, 100, "stroke on the origin day"),
        (None, 30, None, 100, "no origin date"),
        (0, None, None, None, "no event and no end of follow-up"),
        (0, 5, None, 0, "follow-up ends on or before the origin"),
    ],
)
def test_each_rule_of_follow_up(start, stroke, death, end, expected):
    result = follow(dated(start=[start], stroke=[stroke], death=[death], end=[end]))
    kept, left_out = result.table.select("exit", "cause").rows(), result.left_out.rows()
    assert (kept, left_out) == (([], [(1, expected)]) if isinstance(expected, str) else ([expected], []))


@given(st.lists(st.tuples(*[st.none() | st.integers(-1, 4)] * 3), min_size=1, max_size=12))
def test_first_event_agrees_with_a_walk_through_the_days(people):
    expected = []
    for id, (stroke, death, end) in enumerate(people, start=1):
        if any(event is not None and event <= 0 for event in (stroke, death, end)):
            continue
        order = [("stroke", stroke), ("death", death), ("censored", end)]
        expected += [(id, today, cause) for today in range(1, 5) for cause, when in order if when == today][:1]
    stroke, death, end = zip(*people, strict=True)
    result = follow(dated(start=[0] * len(people), stroke=stroke, death=death, end=end).lazy())
    assert result.table.select("id", "exit", "cause").rows() == expected
    assert sorted([*result.table["id"], *result.left_out["id"]]) == list(range(1, len(people) + 1))


def test_the_order_of_events_settles_a_shared_day_and_orders_the_causes():
    frame = dated(start=[0, 0], stroke=[3, 2], death=[3, 5], end=[9, 9])
    table = follow(frame, {"death": "death", "stroke": "stroke"}).table
    assert table["cause"].to_list() == ["death", "stroke"]
    assert table["cause"].dtype == pl.Enum(["censored", "death", "stroke"])


def test_several_columns_for_a_cause_and_several_ends():
    frame = dated(start=[0] * 3, ward=[7, None, None], clinic=[4, None, 60], lost=[None, 20, None])
    result = follow(frame, {"stroke": ["ward", "clinic"]}, end=["lost", day(50)])
    assert result.table.select("exit", "cause").rows() == [(4, "stroke"), (20, "censored"), (50, "censored")]


def test_age_as_the_time_scale():
    frame = dated(born=[-14610, None, 5], start=[0] * 3, stroke=[1461] * 3, death=[None] * 3, end=[2000] * 3)
    result = follow(frame, birth="born", unit="years")
    assert result.table.select("entry", "exit").rows() == [(40.0, 44.0)]
    assert result.left_out["reason"].to_list() == ["no birth date", "born after the origin"]


@pytest.mark.parametrize("unit", ["years", "months", "weeks", "days"])
def test_a_visit_on_the_day_of_exit_has_exactly_the_exit_time(unit):
    days = list(range(1, 3000))
    subjects = follow(dated(start=[0] * len(days), stroke=days, death=days, end=days), unit=unit).table
    evening = pl.col("exit_date").cast(pl.Datetime("ms")) + pl.duration(hours=23)
    visits = subjects.select(pl.col("id").cast(pl.String), date=evening.dt.replace_time_zone("America/New_York"))
    times = visit_times(visits.reverse(), subjects, origin="start", until="exit_date", unit=unit).table[unit]
    assert times.reverse().to_list() == subjects["exit"].to_list()


def test_a_moment_counts_on_its_local_day_and_zones_must_agree():
    late = dt.datetime(2010, 1, 3, 23, 30, tzinfo=ZoneInfo("America/New_York"))
    frame = dated(start=[0], death=[None], end=[9]).with_columns(stroke=late)
    assert follow(frame).table["exit"].to_list() == [2]
    with pytest.raises(DataError, match="different time zones"):
        follow(frame.with_columns(death=pl.col("stroke").dt.convert_time_zone("UTC")))


def test_iso_text_empty_columns_and_pandas():
    frame = pl.DataFrame({"id": [1], "start": ["2010-01-01"], "stroke": [None], "death": [""], "end": ["2010-01-11"]})
    assert follow(frame).table["exit"].to_list() == [10]
    frame = dated(start=[0], stroke=[4], death=[None], end=[9]).to_pandas()
    assert follow(frame).table["exit"].to_list() == [4]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stroke": 40000}, "'stroke' holds Int32, such as 40000, not dates"),
        ({"stroke": pl.lit("01/02/2010")}, "not dates like 2024-01-31, such as '01/02/2010'"),
        ({"id": 7}, r"more than once in subjects \(id 7\)"),
        ({"cause": 1}, "overwrite the column 'cause'"),
    ],
)
def test_bad_subjects(change, message):
    frame = dated(start=[0, 0], stroke=[1, 2], death=[3, 4], end=[5, 6]).with_columns(**change)
    with pytest.raises(DataError, match=message):
        follow(frame)


def test_bad_arguments():
    frame = dated(start=[0], stroke=[1], death=[3], end=[5])
    with pytest.raises(DataError, match="Did you mean 'start'"):
        follow(frame, origin="strat")
    for options in ({"unit": "eons"}, {"events": {}}, {"events": {"censored": "death"}}, {"end": []}, {"end": 5}):
        with pytest.raises(ModelError):
            follow(frame, **options)


def test_event_dates_from_a_long_table():
    diagnoses = pl.LazyFrame(
        {
            "id": ["1", "1", "1", "2", "3", "3", "9", "8"],
            "code": ["I64", "I640", "I50", None, "I64", "I64", "I50", "E11"],
            "on": [day(n) for n in (9, 5, 7, None, 4, None, 1, 1)],
        }
    )
    events = {"stroke": pl.col("code").str.starts_with("I64"), "failure": pl.col("code") == "I50"}
    result = event_dates(pl.DataFrame({"id": [4, 3, 2, 1]}), diagnoses, events, date="on")
    assert result.table.rows() == [(4, None, None), (2, None, None), (1, day(5), day(7))]
    assert result.left_out.rows() == [("3", "stroke without a date"), ("9", "not in subjects")]
    with pytest.warns(DataWarning, match="No record meets the condition for 'gout'"):
        nobody = event_dates(pl.DataFrame({"id": [1]}), diagnoses, {"gout": pl.col("code") == "M10"}, date="on")
    assert nobody.table.rows() == [(1, None)]


def test_visit_times_account_for_every_visit():
    subjects = dated(start=[0, None], last=[10, 10])
    visits = pl.DataFrame({"id": [1, 1, 1, 1, 2, 3, None], "date": [day(n) for n in (-7, 10, 11, None, 1, 1, 1)]})
    result = visit_times(visits, subjects, origin="start", until="last", unit="days", time="t")
    assert result.table["t"].to_list() == [-7, 10]
    assert result.left_out["reason"].to_list() == [
        "after last",
        "no date",
        "no origin date",
        "not in subjects",
        "no id",
    ]
    assert result.counts().row(0) == ("after last", 1, 1)
    assert repr(result).startswith("2 rows in .table, 5 in .left_out\n        1  after last")


def test_the_origin_may_be_in_visits_or_one_date():
    visits = dated(date=[1461], start=[0])
    assert visit_times(visits, origin="start").table["years"].to_list() == [4.0]
    assert visit_times(visits, origin=day(0)).table["years"].to_list() == [4.0]


def test_stack_visits_orders_by_number_and_reports_gaps():
    wide = dated(date_i10=[30, None, None], date_i9=[20, 5, None], date_i0=[10, None, None]).with_columns(
        sbp_i0=pl.Series([120, None, None]),
        sbp_i9=pl.Series([121.5, float("nan"), None]),
        sbp_i10=pl.Series([122, 140, None]),
        sbp_i10_flag=pl.lit("x"),
        dbp_i9=pl.Series([80, None, None]),
        dbp_i0=pl.lit(None, pl.String),
        sex=pl.lit("F"),
    )
    result = stack_visits(wide.lazy(), {"sbp": "sbp_i{}", "dbp": "dbp_i{}"}, date="date_i{}", keep=["sex"])
    expected = {"id": [1] * 3, "visit": [0, 9, 10], "date": [day(10), day(20), day(30)], "sbp": [120, 121.5, 122]}
    expected = pl.DataFrame({**expected, "dbp": [None, 80, None], "sex": ["F"] * 3}, strict=False)
    assert_frame_equal(result.table, expected, check_dtypes=False)
    assert result.left_out.rows() == [(2, 9, "no value"), (2, 10, "no date"), (3, None, "no visits")]


def test_stack_visits_never_turns_numbers_into_text():
    wide = dated(d0=[1], d1=[2]).with_columns(pl.col("d1").cast(pl.Datetime), x0=120, x1=pl.lit("high"))
    with pytest.raises(DataError, match="'x0' is Int32 and 'x1' is String"):
        stack_visits(wide, {"x": "x{}"}, date="d{}")
    assert stack_visits(wide.drop("x1"), {"x": "x{}"}, date="d{}").table.rows() == [(1, 0, day(1), 120)]
    with pytest.raises(DataError, match="No column matches"):
        stack_visits(wide, {"y": "y{}"}, date="d{}")
    with pytest.raises(ModelError, match="needs one"):
        stack_visits(wide, {"x": "x"}, date="d{}")


def test_one_date_for_everyone_may_be_text():
    subjects = dated(stroke=[30, None], death=[None, None])
    assert follow(subjects, origin="2010-01-01", end=["2010-04-11"]).table["exit"].to_list() == [30, 100]
    for until in ("2010-01-11", day(10)):
        result = visit_times(dated(date=[10, 11]), origin="2010-01-01", until=until, unit="days")
        assert result.table["days"].to_list() == [10] and result.left_out["reason"].to_list() == ["after 2010-01-11"]
    with pytest.raises(ModelError, match="no date 2010-31-12"):
        follow(subjects, end="2010-31-12")
    with pytest.raises(ModelError, match="2010 is neither"):
        visit_times(dated(date=[10]), origin=2010)


def test_events_of_the_wrong_shape_are_explained():
    subjects, diagnoses = dated(start=[0], end=[9], death=[5]), dated(on=[1]).with_columns(code=pl.lit("428"))
    with pytest.raises(ModelError, match="must map labels"):
        follow(subjects, ["death"])
    with pytest.raises(ModelError, match="must map names"):
        event_dates(subjects, diagnoses, pl.col("code") == "428", date="on")
    for condition in (pl.col("code"), pl.col("code") == 428):
        with pytest.raises(DataError, match="cannot be applied to diagnoses"):
            event_dates(subjects, diagnoses, {"failure": condition}, date="on")


def test_a_result_stands_for_its_table():
    subjects = follow(dated(start=[0, 0], end=[9, 9], stroke=[5, None], death=[None, 7]))
    assert_frame_equal(to_polars(subjects, "subjects"), subjects.table)
    assert visit_times(dated(date=[3, 8]), subjects, origin="start", until="exit_date").table["id"].to_list() == [1]
