"""The tables for a paper, the report and the command line, under each option of the hazards."""

import html
import re

import polars as pl
import pytest
from hazard_cohort import DATA, HAZARD, MODELS, QUIET, fit_of, model

import jmh_polars as jmh


@pytest.mark.slow
def test_standardised_risks_under_a_true_smooth_baseline_are_near_those_under_the_unspecified_one():
    smooth, steps = (
        jmh.standardised_risks(fit, *DATA, horizons=4)
        for fit in (fit_of("weibull"), model(HAZARD).fit(*DATA, control=QUIET))
    )
    assert ((smooth["risk"] - steps["risk"]).abs() < 0.7 * steps["std_error"]).all()
    assert (smooth["std_error"] / steps["std_error"]).is_between(0.85, 1.1).all()
    assert smooth["difference"].to_numpy() == pytest.approx(steps["difference"].to_numpy(), abs=0.015)


def test_a_covariate_that_changes_in_time_leaves_the_tables_of_variability_as_they_were():
    fit = model({1: f"{HAZARD} + x:I(t > 3)", 2: HAZARD}).fit(*DATA, control=QUIET)
    ratio = jmh.variability_ratios(fit, sd=2**0.5, reference=1)["hazard_ratio"]
    assert ratio.log(2).to_list() == pytest.approx(fit.tidy().filter(term="omega[Intercept]")["estimate"].to_list())
    visits, subjects = DATA[0].with_columns(pl.col("y") + 100), DATA[1]
    by_cause, same = (
        jmh.two_stage(one, visits, subjects, landmark=2).filter(measure="SD")["hazard_ratio"].to_numpy()
        for one in (fit, model(HAZARD).fit(*DATA, control=QUIET))
    )
    assert by_cause[4:] == pytest.approx(same[4:], rel=2e-3) and by_cause[:4] != pytest.approx(same[:4], rel=1e-5)
    assert jmh.subgroups(fit, *DATA, by="site")["hazard_ratio"].is_between(0.2, 8).all()


@pytest.mark.parametrize("name", ["by cause", "in time"])
def test_associations_by_cause_and_in_time_have_their_quartiles(name):
    table = jmh.variability_quartiles(fit_of(name), *DATA, same_level=True).filter(group=4)
    ratios = jmh.variability_ratios(fit_of(name), sd=1.1, reference=1.0)
    assert table["p_value"].to_list() == pytest.approx(ratios["p_value"].to_list())
    assert (table["hazard_ratio"] > 1).equals(ratios["hazard_ratio"] > 1)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        pytest.param("by cause", "Baseline hazards of cause 2 were stratified by site", marks=pytest.mark.slow),
        (
            "in time",
            r"hazard of cause 1 was [\d.]+ times as high \([^)]*\) at time [\d. andtime]+, and [\d.]+ times as high",
        ),
        pytest.param("weibull", "of Weibull form", marks=pytest.mark.slow),
        pytest.param("spline", "natural cubic splines", marks=pytest.mark.slow),
        pytest.param("grouped", "in the interval that ended", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_report_is_true_to_the_model(name, words, tmp_path):
    fit_of(name).report(tmp_path / "report.html", *DATA)
    assert re.search(words, html.unescape((tmp_path / "report.html").read_text()))


def test_the_command_line_takes_the_options(tmp_path):
    from click.testing import CliRunner

    from jmh_polars.cli import main

    paths = [str(tmp_path / name) for name in ("visits.parquet", "subjects.parquet", "fit.jmh")]
    for table, path in zip(DATA, paths, strict=False):
        table.write_parquet(path)
    joint = MODELS["spline"]
    flags = ["--mean", joint.mean, "--variance", joint.variance, "--time", "t", "--baseline", "spline", "--no-checks"]
    for name in ("hazard", "association"):
        flags += [part for cause, text in getattr(joint, name).items() for part in (f"--{name}", f"{cause}={text}")]
    result = CliRunner().invoke(main, ["fit", *paths[:2], *flags, "--save", paths[2]])
    assert result.exit_code == 0, result.output
    assert jmh.load(paths[2]).tidy().equals(fit_of("spline").tidy())


def test_pooling_one_fit_with_itself_gives_its_estimates():
    pooled, own = jmh.pool([fit_of("spline")] * 2), fit_of("spline").tidy()
    assert pooled.select("term", "estimate").equals(own.select("term", "estimate"))
    assert pooled.filter(pl.col("submodel") == "baseline")["p_value"].is_null().all()


def test_remedies_with_formulas_are_worded_for_the_command_line_and_a_study():
    from jmh_polars.cli.remedies import with_flags
    from jmh_polars.study.advice import with_keys

    remedy = 'jmh.JointModel(..., hazard={"1": "Surv(a, b) ~ ns(x, df=3)"}, association="shared:I(t > 3)")'
    assert with_flags(remedy, []) == """--hazard '1=Surv(a, b) ~ ns(x, df=3)' --association "shared:I(t > 3)\""""
    assert with_keys(remedy) == (
        'under [model], hazard = {"1" = "Surv(a, b) ~ ns(x, df=3)"} and association = "shared:I(t > 3)"'
    )
