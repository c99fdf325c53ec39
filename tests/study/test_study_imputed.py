"""A study of imputed sets gives what pooling by hand gives."""

import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jmh_polars as jmh
from jmh_polars.study.imputed import for_each
from jmh_polars.study.plan import read_plan
from jmh_polars.study.sources import read_sources
from jmh_polars.study.steps import prepare

LONG, LISTED = '"long.csv"\nimputation = ".imp"', '["p1.csv", "p2.csv", "p3.csv"]'
SIMPLE = ("(1 + years | id)", "(1 | id)")


@pytest.fixture
def long(write):
    """Every fifth age is missing in set 0, and drawn at random in the others."""
    people, rng = pl.read_csv("people.csv").cast({"age": float}), np.random.default_rng(1)
    known = pl.when(pl.col("id") % 5 > 0).then("age")
    sets = [people.with_columns(known.otherwise(rng.normal(60, 9, len(people)))) for _ in range(3)]
    for number, one in enumerate(sets, start=1):
        one.write_csv(f"p{number}.csv")
    long = pl.concat(
        one.with_columns(pl.lit(n).alias(".imp")) for n, one in enumerate([people.with_columns(known), *sets])
    )
    long.sample(fraction=1, shuffle=True, seed=1).write_csv("long.csv")
    return long


def ages():
    return [frames["subjects"].sort("id")["age"].to_list() for frames in read_sources(read_plan("s.toml"))]


def test_every_layout_gives_the_same_sets(write, long):
    write(('"people.csv"', LISTED))
    expected = ages()
    assert len(expected) == 3 and expected[0] != expected[1]
    write(('"people.csv"', LONG))
    assert ages() == expected
    long.filter(pl.col(".imp") > 0).with_columns(pl.col(".imp") - 1).write_csv("long.csv")
    assert ages() == expected


@pytest.mark.slow
def test_the_results_are_pooled(write, run, long, monkeypatch):
    asked = []
    monkeypatch.setattr("jmh_polars.study.run.pooled_report", lambda *given, **keys: asked.append((given, keys)))
    tables = "[tables]\nvariability_ratios = {sd = 15, reference = 10}\n"
    write(SIMPLE, ('"people.csv"', LONG), more=tables + "[validation]\nlandmark = 3\nwindow = 5\nfolds = 2")
    run()
    plan = read_plan("s.toml")
    sets = [prepare(plan, frames) for frames in read_sources(plan)]
    fits = [plan.model.fit(one.visits, one.subjects, control=jmh.Control(checks=False)) for one in sets]
    expected = {
        "estimates": jmh.pool(fits),
        "hazard_ratios": jmh.pool([fit.hazard_ratios() for fit in fits]),
        "variability_ratios": jmh.pool([jmh.variability_ratios(fit, sd=15, reference=10) for fit in fits]),
    }
    for name, table in expected.items():
        written = pl.read_csv(f"s_results/tables/{name}.csv", schema=table.schema)
        assert_frame_equal(written.drop("cause"), table.drop("cause"))
    assert jmh.load("s_results/fit_3.jmh").tidy().equals(fits[2].tidy())
    assert set(pl.read_csv("s_results/tables/checks.csv")["imputation"]) == {1, 2, 3}
    assert not Path("s_results/tables/skipped.csv").exists()
    (((reported, _, _, subjects), keys),) = asked
    assert len(reported) == 3 and subjects[1].equals(sets[1].subjects) and keys["validation"]["value"].count()


def test_a_warning_is_told_once_and_with_its_set():
    def work(number):
        warnings.warn(f"{number * 100:,} visits" + " and more" * (number == 12), jmh.DataWarning, stacklevel=1)

    with pytest.warns(jmh.DataWarning) as said:
        list(for_each(work, [9, 10, 12]))
    told = [str(warning.message) for warning in said]
    assert told == ["In imputed set 1: 900 visits", "In imputed set 3: 1,200 visits and more"]


@pytest.mark.slow
def test_the_report_is_pooled_and_can_be_replaced(write, run, long):
    write(SIMPLE, ('"people.csv"', LISTED))
    run()
    assert "Rubin" in Path("s_results/report.html").read_text(encoding="utf-8")
    write(SIMPLE)
    run("s.toml --replace")
    assert [path.name for path in Path("s_results").glob("*.jmh")] == ["fit.jmh"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ([('"people.csv"', '["p1.csv", "p1.csv"]')], "a different one for each"),
        ([('"people.csv"', LISTED + '\nimputation = ".imp"')], "Leave it out of a list"),
        ([('"people.csv"', '"long.csv"\nimputation = "imp"')], "subjects.imputation: long.csv has no column 'imp'"),
        ([('"people.csv"', LONG.replace("long", "gaps"))], "The sets 0 and 1 differ in their ids"),
        ([('"people.csv"', LONG.replace("long", "one"))], "two or more imputed sets"),
        ([('"people.csv"', LONG), ('"readings.csv"', '["readings.csv", "r.csv"]')], "has 3 and [visits] has 2"),
        ([('"people.csv"', LONG), ("[control]", '[fit]\nse = "none"\n[control]')], "fit.se: Imputed sets"),
        ([('"people.csv"', LONG), SIMPLE, ("age + sex", "ns(age, df=2)")], "Write the knots out"),
    ],
)
def test_what_cannot_be_pooled_is_refused_early(write, run, long, changes, words):
    long.filter((pl.col(".imp") == 0) | (pl.col("id") % 5 == 0)).write_csv("gaps.csv")
    long.filter(pl.col(".imp") < 2).write_csv("one.csv")
    pl.read_csv("readings.csv").write_csv("r.csv")
    write(*changes)
    said = run(code=1)
    assert words in said and "set 3 of" not in said
