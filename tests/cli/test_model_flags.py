"""Repeated flags: several biomarkers, hazards by cause, and the two meanings of --baseline."""

import shlex

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jmh_polars as jmh
from jmh_polars.cli import main
from jmh_polars.cli.model_flags import arguments_of, baseline_file

SURV = "Surv(exit, cause == 1) ~ I(age >= 60)"
TWO = "--mean 'sbp ~ age + (1 | id)' --mean 'dbp ~ 1 + (1 | id)'"


def flags(text):
    return main.commands["fit"].make_context("fit", ["v.csv", *shlex.split(text)]).params


def test_by_cause():
    text = f"--mean 'y ~ 1' --hazard 'heart failure = {SURV}' --hazard '2={SURV}'"
    arguments = arguments_of(flags(f"{text} --association 'heart failure=value' --association 2=none"))
    assert arguments["hazard"] == {"heart failure": SURV, "2": SURV}
    assert arguments["association"] == {"heart failure": "value", "2": "none"}
    assert not {"baseline", "ties"} & set(arguments)


@pytest.mark.parametrize("name", ["shared:I(years >= 5)", "value:ns(years, df=3)"])
def test_an_equals_sign_in_a_term_in_time_names_no_cause(name):
    text = f"--mean 'y ~ 1' --hazard '{SURV}' --association"
    assert arguments_of(flags(f"{text} '{name}'"))["association"] == name
    assert arguments_of(flags(f"{text} 'stroke = {name}'"))["association"] == {"stroke": name}


def test_the_last_of_a_repeated_flag_still_counts():
    text = f"--mean 'y ~ 1' --mean 'y~x' --variance '~ x' --variance '~ z' --hazard 'x' --hazard '{SURV}'"
    arguments = arguments_of(flags(f"{text} --association none --association value"))
    assert [arguments[name] for name in ("mean", "variance", "hazard", "association")] == [
        ["y~x"],
        "~ z",
        SURV,
        "value",
    ]


def test_baseline_is_a_kind_or_a_table():
    given = flags("--mean 'y ~ 1' --baseline spline.csv --baseline weibull --ties grouped")
    assert (arguments_of(given)["baseline"], arguments_of(given)["ties"]) == ("weibull", "grouped")
    assert baseline_file(given) == "spline.csv"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{TWO} --variance '~ 1' --variance '~ 1' --variance '~ 1'", "once for each of the 2 biomarkers"),
        (f"{TWO} --hazard '{SURV}' --hazard '1={SURV}'", "Name the cause every time"),
        (f"{TWO} --hazard '1={SURV}' --hazard '1={SURV}'", "named too often"),
        (f"{TWO} --association value --association none --association-option a=1", "as in value.a=1"),
        ("MODEL --baseline weibul", "Choose from unspecified, weibull, spline"),
    ],
)
def test_mistakes(run, text, words):
    assert words in run(f"fit v.csv s.csv {text}", 2).stderr


def test_two_biomarkers_are_fitted_and_validated_with_their_lag(run, study):
    other = jmh.simulate(800, "blood_pressure", seed=4)[0]["sbp"][: len(study.visits)]
    visits = study.visits.with_columns(dbp=0.4 * pl.col("sbp") + 0.2 * other + 2 * (pl.col("id").cast(pl.Int64) % 10))
    visits.write_parquet("two.parquet")
    hazard, means = "Surv(exit, cause) ~ age", ["sbp ~ age + (1 | id)", "dbp ~ 1 + (1 | id)"]
    model = jmh.JointModel(means, ["~ age", "~ 1"], hazard, "years", ["shared", "none"], correlated_markers=False)
    each = "--variance '~ age' --variance '~ 1' --association shared --association none --uncorrelated-markers"
    run(
        f"fit two.parquet s.csv {TWO} {each} --hazard '{hazard}' --time years --exclude-last 2 --no-checks --save f.jmh"
    )
    assert jmh.load("f.jmh").model.spec.responses == ("sbp", "dbp")

    validate = "validate f.jmh two.parquet s.csv --landmark 5 --window 5 --folds 2"
    run(f"{validate} -o scores.parquet")
    scores = jmh.cross_validate({"f": model}, visits, study.subjects, landmark=5, window=5, folds=2, exclude_last=2)
    assert_frame_equal(pl.read_parquet("scores.parquet"), scores)
    assert "differ in --exclude-last" in run(f"{validate} --against bp.jmh", 2).stderr
