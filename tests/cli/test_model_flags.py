"""Repeated flags: several biomarkers, hazards by cause, and the two meanings of --baseline."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Literal

import click
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jmh_polars as jmh
from jmh_polars.cli import main, model_flags
from jmh_polars.cli.field_flags import keyword_options
from jmh_polars.cli.model_flags import arguments_of, baseline_file
from jmh_polars.cli.options import together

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


@pytest.mark.parametrize(
    "name", ["shared:I(years >= 5)", "value:ns(years, df=3)", "curved(shared)", "shared:I(t >= log(2))"]
)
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


@pytest.mark.slow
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


@dataclass(kw_only=True)
class Later:
    """A model with an argument of each type.

    within_visit: the log variance
        within a visit.
    """

    shape: Literal["normal", "skewed"] = "normal"
    within_visit: str | None = None
    recurrent: str | Sequence[str] = ()
    frailty: bool = True
    transitions: Mapping[str, Sequence[str]] | None = None
    interval_censored: Mapping[str, str] | None = None
    delay: float | None = None


def test_a_keyword_argument_gets_its_flag_from_its_type():
    command = click.command()(together(*keyword_options(Later, without=["shape"]))(lambda **_: None))
    assert set(command.make_context("fit", []).params.values()) == {None}
    text = (
        "--within-visit '~ 1' --recurrent a --recurrent b --no-frailty --interval-censored ill=seen --delay 2 "
        "--transitions well=ill --transitions 'well = death' --transitions ill=death"
    )
    assert command.make_context("fit", shlex.split(text)).params == {
        "within_visit": "~ 1",
        "recurrent": ["a", "b"],
        "frailty": False,
        "transitions": {"well": ["ill", "death"], "ill": ["death"]},
        "interval_censored": {"ill": "seen"},
        "delay": 2.0,
    }
    assert command.params[0].help == "The log variance within a visit."
    with pytest.raises(click.BadParameter, match="KEY=VALUE"):
        command.make_context("fit", ["--transitions", "well"])


def test_every_argument_of_the_model_has_a_flag():
    given = flags("--mean 'y ~ 1'")
    assert [field.name for field in fields(jmh.JointModel) if field.name not in given] == ["correlated_markers"]


def test_level_is_a_share_or_a_distribution(monkeypatch):
    monkeypatch.setattr(model_flags, "_LEVELS", ["normal", "skewed"])
    given = flags("--mean 'y ~ 1' --level skewed --level 0.9")
    assert (arguments_of(given)["level"], model_flags.confidence_level(given)) == ("skewed", 0.9)
    for wrong in ("95", "nan", "skew"):
        with pytest.raises(click.BadParameter, match="between 0 and 1"):
            model_flags.confidence_level(flags(f"--mean 'y ~ 1' --level {wrong}"))
