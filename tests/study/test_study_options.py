"""The richer models and the sensitivity analyses give from a study file and from flags what they give in Python."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from polars.testing import assert_frame_equal

import jmh_polars as jmh
from jmh_polars.cli import main
from jmh_polars.study.plan import read_plan
from jmh_polars.study.sources import read_sources
from jmh_polars.study.steps import prepare

CONTROL = jmh.Control(threads=1, checks=False)
SIMPLE = ("(1 + years | id)", "(1 | id)")


def prepared():
    plan = read_plan("s.toml")
    data = prepare(plan, *read_sources(plan))
    data.visits.write_parquet("v.parquet")
    data.subjects.write_parquet("s.parquet")
    return plan.model, data.visits, data.subjects


def command(*words):
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize(
    "option", [{"level": "skewed"}, pytest.param({"within_visit": "~ sex + (1 | id)"}, marks=pytest.mark.slow)], ids=str
)
def test_an_option_of_the_model(write, run, reports, option):
    if "within_visit" in option:
        rng, once = np.random.default_rng(1), pl.read_csv("readings.csv")
        twice, sd = pl.concat([once, once]), 5 * np.exp(0.4 * rng.normal(size=501))
        twice.with_columns(pl.col("sbp") + rng.normal(0, sd[twice["id"]])).write_csv("readings.csv")
    keys = "".join(f'{name} = "{value}"\n' for name, value in option.items())
    write(SIMPLE, ("[model]\n", f"[model]\n{keys}"), more="[validation]\nlandmark = 3\nwindow = 5\nfolds = 2")
    run()
    model, visits, subjects = prepared()
    assert all(getattr(model, name) == value for name, value in option.items())
    expected = model.fit(visits, subjects, control=CONTROL).tidy()
    assert_frame_equal(jmh.load("s_results/fit.jmh").tidy(), expected)
    assert set(pl.read_csv("s_results/tables/validation.csv")["model"]) == {"variability", "constant"}

    names = ("mean", "variance", "hazard", "time", "censored", *option)
    flags = [word for name in names for word in (f"--{name.replace('_', '-')}", getattr(model, name))]
    command("fit", "v.parquet", "s.parquet", *flags, "--no-checks", "--save", "f.jmh")
    assert_frame_equal(jmh.load("f.jmh").tidy(), expected)


def test_sensitivity(write, run, reports):
    pl.read_csv("readings.csv").gather_every(11).select("id", "date").write_csv("drugs.csv")
    asked = '[tables.sensitivity]\nanalyses = ["curved_level", "treatment", "lagged"]\nexclude_last = 2\n'
    write(SIMPLE, more=f'{asked}[prescriptions]\nfile = "drugs.csv"')
    run()
    (table,) = reports[0]["tables"]
    assert table["change"].unique(maintain_order=True).to_list() == [
        None,
        'under [model], association = "curved(shared)"',
        'under [model], mean = "sbp ~ age + years + treated + (1 | id)"',
        "fit.exclude_last = 2",
    ]
    _, visits, subjects = prepared()
    fit = jmh.load("s_results/fit.jmh")
    expected = jmh.sensitivity(fit, visits, subjects, analyses=["curved_level", "treatment", "lagged"], exclude_last=2)
    assert_frame_equal(table.drop("change"), expected.drop("change"))

    flags = ["--analysis", "treatment", "--analysis", "lagged", "--exclude-last", "2", "-o", "t.parquet"]
    said = command("sensitivity", "s_results/fit.jmh", "v.parquet", "s.parquet", *flags)
    assert "Adjusted for treatment" in said and Path("s_results/tables/sensitivity.csv").exists()
    table = pl.read_parquet("t.parquet")
    assert_frame_equal(table.drop("change"), expected.drop("change").filter(pl.col("analysis") != "curved_level"))
    assert table["change"][-1] == "--exclude-last 2"
