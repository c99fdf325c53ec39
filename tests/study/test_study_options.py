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


@pytest.mark.slow
def test_sites(write, run, reports):
    """A site's code keeps its zeros, and is no code for a missing value."""
    site, shift = pl.col("id") % 40, np.random.default_rng(1).normal(0, 6, 40)
    pl.read_csv("people.csv").with_columns(gp=site.cast(pl.String).str.zfill(2)).write_csv("people.csv")
    readings = pl.read_csv("readings.csv")
    readings.with_columns(pl.col("sbp") + shift[readings["id"] % 40]).write_csv("readings.csv")
    more = '[tables.site_effects]\n[fit]\ncluster = "gp"\n[validation]\nlandmark = 3\nwindow = 5\nfolds = 2\n'
    changes = [("(1 + years | id)", "(1 | id) + (1 | gp)"), ("[events]", "missing = [11]\n[events]")]
    write(*changes, more=more + "against_constant = false")
    assert "never saw" not in run()
    model, visits, subjects = prepared()
    fit = model.fit(visits, subjects, cluster="gp", control=CONTROL)
    effects = pl.read_csv("s_results/tables/site_effects.csv", schema=fit.site_effects().schema)
    assert_frame_equal(effects, fit.site_effects())
    assert (
        effects["site"].to_list() == [f"{k:02}" for k in range(40)] and np.corrcoef(effects["mean"], shift)[0, 1] > 0.7
    )

    subjects.write_csv("s.csv")
    flags = [
        word
        for name in ("mean", "variance", "hazard", "time", "censored")
        for word in (f"--{name}", getattr(model, name))
    ]
    command("fit", "v.parquet", "s.csv", *flags, "--no-checks", "--save", "f.jmh", "--site-effects", "e.parquet")
    assert_frame_equal(pl.read_parquet("e.parquet"), effects)
    new = subjects.with_columns(pl.when(pl.col("gp") != "03").then("gp"))
    new.write_csv("s.csv")
    command("predict", "f.jmh", "v.parquet", "s.csv", "--landmark", "3", "--window", "2", "-o", "r.parquet")
    assert_frame_equal(pl.read_parquet("r.parquet"), fit.predict(visits, new, landmark=3, window=2))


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
