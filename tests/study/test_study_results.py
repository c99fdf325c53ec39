"""The folder of results, and the counts in it."""

from pathlib import Path

import polars as pl
import pytest

import jmh_polars as jmh
from jmh_polars.study.disclosure import disclosed


def contents(folder="."):
    return {str(path): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def table(name):
    return pl.read_csv(f"s_results/tables/{name}.csv", infer_schema=False)


def test_results_are_replaced_only_when_asked(write, run, reports):
    write(more="[tables.outliers]")
    run()
    assert set(table("hazard_ratios")["cause"]) == {"'=failure", "death"}
    before = contents()
    said = run(code=1)
    assert "--replace" in said and "Reading" not in said
    assert contents() == before
    write(("age + sex", "age"))
    Path("s_results").chmod(0o700)
    run("s.toml --replace")
    assert "sex" not in jmh.load("s_results/fit.jmh").model.hazard
    assert set(contents()) == set(before) - {"s_results/tables/outliers.csv"}
    assert Path("s_results").stat().st_mode & 0o777 == 0o700

    Path("s_results/tables/mine.csv").write_text("notes")
    assert "holds tables/mine.csv" in run("s.toml --replace", 1)
    assert "holds the input" in run("s.toml --replace -o .", 1)
    assert "is a file" in run("s.toml --replace -o people.csv", 1)
    assert "does not exist" in run("s.toml -o no/such", 1)


@pytest.mark.parametrize(("error", "code"), [(OSError("No space left"), 1), (KeyboardInterrupt(), 130)])
def test_a_failure_leaves_everything_as_it_was(write, run, reports, monkeypatch, error, code):
    def fail(*_, **__):
        raise error

    run()
    before = contents()
    monkeypatch.setattr(jmh.Fit, "report", fail)
    run("s.toml --replace", code)
    run("s.toml -o other", code)
    assert contents() == before


def test_a_table_that_refuses_is_skipped_and_an_unconverged_fit_is_written(write, run, reports):
    write(('"~ age + years + (1 | id)"', '"~ 1"'), more="max_iterations = 1")
    assert "The table variability_quartiles is skipped. tables.variability_quartiles needs" in run(code=3)
    assert table("skipped")["table"].to_list() == ["variability_quartiles"]
    assert not jmh.load("s_results/fit.jmh").converged


def test_several_biomarkers(write, run, reports):
    readings = pl.read_csv("readings.csv")
    readings.with_columns(dbp=jmh.simulate(900, "blood_pressure", seed=4)[0]["sbp"][: len(readings)]).write_csv("b.csv")
    means = '["sbp ~ age + (1 | id)", "dbp ~ 1"]\nvariance = ["~ 1 + (1 | id)", "~ 1"]\ncorrelated_markers = false\n#'
    write(("readings.csv", "b.csv"), ("variance =", "# variance ="), ("mean = ", f"mean = {means}"))
    run()
    assert {"sbp.omega[Intercept]", "dbp.Intercept"} <= set(table("estimates")["term"])
    assert not jmh.load("s_results/fit.jmh").model.correlated_markers
    assert set(table("variability_quartiles")["biomarker"]) == {"sbp"}
    assert table("skipped")["table"].to_list() == ["variability_quartiles of dbp"]


def test_no_table_shows_a_small_count(write, run, reports):
    tables = '[tables]\ntable_one.by = "cause"\nsubgroups.by = "sex"\ntwo_stage.landmark = 5.5\n'
    write(more=f'[cleaning]\nvalid.sbp = [60, 200]\n{tables}[report]\nmin_count = 20\nunit = "mmHg"')
    run()
    assert (reports[0]["min_count"], reports[0]["unit"]) == (20, "mmHg")
    for name in ("flow_chart", "table_one", "subgroups", "two_stage"):
        counts = table(name).select(pl.col("^(rows|subjects|events|count|missing)$")).unpivot()["value"]
        assert "<20" in counts, name
        assert not counts.cast(pl.Int64, strict=False).is_between(1, 19).any(), name
    assert not table("table_one")["text"].str.contains(r"^1?[1-9] \(.*%").any()
    totals = table("flow_chart").filter(pl.col("status") != "left out", step="Cleaning")["rows"]
    assert totals.str.contains(r"^about \d+0$").all()
    assert "measured" not in table("checks")


def test_a_hidden_count_does_not_follow_from_its_neighbours():
    groups = pl.DataFrame({"cause": "a", "by": ["x"] * 3 + ["y"] * 2, "subjects": 50, "events": [30, 3, 12, 0, 45]})
    assert disclosed("subgroups", groups, 10)["events"].to_list() == ["30", "<10", "hidden", "0", "45"]
    first = pl.DataFrame(
        [("subjects", "60", 60, None), ("sex", "57 (95%)", 57, 95.0), ("sex", "3 (5%)", 3, 5.0)],
        ["variable", "text", "count", "percent"],
        orient="row",
    ).with_columns(group=pl.lit("all"), missing=0, **dict.fromkeys(["mean", "sd", "median", "q1", "q3"]))
    shown = disclosed("table_one", first.with_columns(standardised_difference=0.4), 10)
    assert shown["standardised_difference"].to_list() == [0.4, None, None]
    shown = shown.select("text", "count", "percent")
    assert shown.rows() == [("60", "60", None), ("hidden", "hidden", None), ("<10", "<10", None)]


def test_labels_reach_the_report_and_a_slip_is_told(write, run, reports):
    labels = {"sbp": "pressure", "sex=Male": "men", "death": "dying", "smoker": "smoking", "sex=mael": "", "agee": ""}
    write(
        ("[model]", '[model]\ntime = "t"'),
        ("years", "t"),
        more="[labels]\n" + "".join(f'"{k}" = "{v}"\n' for k, v in labels.items()),
    )
    said = run()
    assert (reports[0]["labels"], reports[0]["unit"]) == (labels, {"t": "years"})
    assert [line for line in said.splitlines() if "labels." in line] == [
        "Warning: labels.\"sex=mael\" names nothing in the study. Did you mean 'Male'?",
        "Warning: labels.agee names nothing in the study. Did you mean 'age'?",
    ]


def test_neither_a_repeat_in_time_nor_a_standardised_difference_tells_a_small_count():
    groups = pl.DataFrame({"cause": "1", "by": "sex", "time": [1, 1, 2, 2], "subjects": 50, "events": [4, 30] * 2})
    assert disclosed("subgroups", groups, 10)["events"].to_list() == ["<10", "hidden"] * 2
    visits, subjects = jmh.simulate(200, seed=1)
    subjects = subjects.with_columns(rare=pl.int_range(pl.len()) < 5)
    fit = jmh.JointModel(**jmh.true_model()).fit(visits, subjects, control=jmh.Control(checks=False))
    table = jmh.table_one(fit, visits, subjects, columns=["rare", "x2"], by="x1")
    shown = disclosed("table_one", table, 10).drop_nulls("standardised_difference")["variable"]
    assert "x2" in shown and "rare" not in shown
