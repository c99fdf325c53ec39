"""The cohort's table against pandas, and the flow chart against counts by hand."""

from datetime import date

import polars as pl
import pytest
from paper_cohort import LATE, MODEL, QUIET, fit_of, tables

import jmh_polars as jmh
from jmh_polars.publication import flow_chart, table_one


def test_table_one_equals_pandas():
    visits, subjects = tables()
    subjects = subjects.with_columns(pl.when(pl.col("family") % 7 > 0).then(pl.col("weight", "arm")))
    shuffled = visits.sample(fraction=1, shuffle=True, seed=1)
    table = table_one(
        fit_of("weight", hazard=LATE),
        shuffled,
        subjects.with_columns(weight=1.0, w="weight"),
        columns=["w", "arm", "y"],
        by="cause",
    )
    y = visits.to_pandas().groupby("id").y
    each = subjects.to_pandas().set_index("id").assign(y=y.first(), readings=y.size(), spread=y.std())
    each = each.assign(followed=each.exit - each.entry)
    names = {"w": "weight", "y": "y", "readings": "readings", "subject's SD of y": "spread", "time at risk": "followed"}
    for group, rows in {
        "all": each,
        "cause: censored": each[each.cause == 0],
        "cause: 2": each[each.cause == 2],
    }.items():
        for variable, name in names.items():
            found = table.filter(variable=variable, group=group)
            expected = [*rows[name].describe()[["count", "mean", "std", "25%", "50%", "75%"]], rows[name].isna().sum()]
            assert found.select("count", "mean", "sd", "q1", "median", "q3", "missing").row(0) == pytest.approx(
                expected
            )
        count, share = (rows.arm == "b").sum(), rows.arm.value_counts(normalize=True)["b"]
        assert table.filter(variable="arm", level="b", group=group)["text"].item() == f"{count} ({share:.1%})"


def test_table_one_is_of_those_who_were_fitted():
    visits, subjects = tables()
    subjects = subjects.with_columns(x=pl.when(pl.col("family") >= 5).then("x"))
    with pytest.warns(jmh.DataWarning):
        fit = MODEL.fit(visits, subjects, se="none", control=QUIET)
    wide = table_one(fit, visits, subjects).pivot("group", index=["variable", "level"], values="count")
    assert wide.head(3).rows() == [
        ("subjects", None, 290),
        ("x", "0", (subjects["x"] == 0).sum()),
        ("x", "1", subjects["x"].sum()),
    ]
    lost = len(visits.join(subjects.head(10), on="id"))
    assert flow_chart({"Model": fit}).rows() == [
        ("Model: subjects", "left out", "missing x", 10, 10),
        ("Model: subjects", "kept", None, 290, 290),
        ("Model: visits", "left out", "their subject was left out", lost, None),
        ("Model: visits", "kept", None, len(visits) - lost, 290),
    ]


def test_table_one_lists_no_ids():
    with pytest.raises(jmh.ModelError, match="is the id"):
        table_one(fit_of(), *tables(), columns="id")
    with pytest.raises(jmh.DataError, match="too many values"):
        table_one(fit_of(), *tables(), by="weight")


def test_the_flow_of_records():
    people = pl.DataFrame(
        {"id": [1, 2, 3], "start": date(2000, 1, 1), "died": [date(1999, 1, 1), date(2005, 1, 1), None]}
    )
    outcomes = jmh.first_event(people, {"death": "died"}, origin="start", end=date(2010, 1, 1))
    readings = pl.DataFrame(
        {"id": [1, 1, 2, 2, 3], "date": [date(year, 1, 1) for year in (2001, 2002, 2001, 2007, 2001)]}
    )
    dated = jmh.visit_times(readings, outcomes.table, origin="start", until="exit_date")
    table = flow_chart({"Outcomes": outcomes, "Visits": dated})
    assert table.drop("reason").rows() == [
        ("Outcomes", "seen", 3, 3),
        ("Outcomes", "left out", 1, 1),
        ("Outcomes", "kept", 2, 2),
        ("Visits", "seen", 5, 3),
        ("Visits", "left out", 2, 1),
        ("Visits", "left out", 1, 1),
        ("Visits", "kept", 2, 2),
    ]
    assert table["reason"][1] == outcomes.left_out["reason"][0]
    with pytest.raises(jmh.ModelError, match=r"not its \.table"):
        flow_chart({"Visits": dated.table})


def test_a_median_between_whole_numbers_is_not_rounded():
    visits, subjects = tables()
    table = table_one(fit_of(), visits, subjects.with_columns(pl.col("family") % 2 + 8), columns="family")
    assert table.filter(variable="family")["text"].item() == "8.5 (8 to 9)"


def test_a_year_has_no_thousands_mark_and_zero_no_sign():
    visits, subjects = tables()
    more = subjects.with_columns(year=2000 + pl.col("family") % 15, score=pl.col("weight") - pl.median("weight") - 1e-3)
    text = dict(table_one(fit_of(), visits, more, columns=["year", "score"]).select("variable", "text").rows())
    assert text["year"] == "2007 (2003 to 2011)" and text["score"].startswith("0.00 (-")


def test_entry_is_described_and_groups_have_standardised_differences():
    visits, subjects = tables()
    table = table_one(fit_of("weight", hazard=LATE), visits, subjects, by="arm").filter(group="arm: b")
    a, b = (subjects.filter(arm=arm) for arm in "ab")
    entry = table.filter(variable="time at entry").row(0, named=True)
    assert entry["median"] == b["entry"].median()
    spread = ((a["entry"].var() + b["entry"].var()) / 2) ** 0.5
    assert entry["standardised_difference"] == pytest.approx((b["entry"].mean() - a["entry"].mean()) / spread)
    p, q = a["x"].mean(), b["x"].mean()
    found = table.filter(variable="x", level="1")["standardised_difference"].item()
    assert found == pytest.approx((q - p) / ((p * (1 - p) + q * (1 - q)) / 2) ** 0.5)
