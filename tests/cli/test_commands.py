"""Each command gives what the library gives."""

import io
import re
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jmh_polars as jmh
from jmh_polars.cli import main
from jmh_polars.cli.remedies import with_flags

MANUAL = Path(__file__).parents[2] / "docs/reference/cli.md"


def printed(result):
    return pl.read_csv(io.StringIO(result.stdout), schema_overrides={"id": pl.String, "cause": pl.String})


@pytest.mark.slow
def test_the_manual_runs(run):
    blocks = re.findall(r"```sh\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    commands = "".join(blocks).replace("\\\n", " ").splitlines()
    for command in commands:
        run(command.removeprefix("jmh-polars "))
    assert {command.split()[1] for command in commands} == set(main.commands) - {"gwas"}  # its is in the guide
    page = Path("bp.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("constant", "systolic pressure", "without the last readings"))


@pytest.mark.parametrize("command", main.commands)
def test_help_has_examples(run, command):
    assert f"jmh-polars {command}" in run(f"{command} --help").stdout.partition("Examples:")[2]


def test_version(run):
    assert re.fullmatch(r"jmh-polars \d+\.\d+\S*\n", run("--version").stdout)


def test_demo_prints_every_parameter_and_spares_existing_files(run):
    lines = run("demo --subjects 1500 --write new").stdout.splitlines()
    rows = [re.fullmatch(r"  \S.*?  +(\S+)  +\S+  +(\S+) to (\S+)(  \*)?", line) for line in lines]
    rows = [row for row in rows if row]
    truth = jmh.true_values("blood_pressure")["truth"]
    assert [float(row[1]) for row in rows] == pytest.approx(truth.to_list(), rel=0.005)
    assert f"{sum(row[4] is None for row in rows)} of {len(truth)} intervals" in "".join(lines)
    assert pl.read_csv("new/subjects.csv").height == 1500
    assert "already there" in run("demo --subjects 10 --write new", 1).stderr
    assert pl.read_csv("new/subjects.csv").height == 1500


def test_fit_prints_saves_and_writes(run, study):
    result = run("fit v.csv s.csv MODEL --save f.jmh --tidy t.parquet --baseline b.arrow --hazard-ratios h.parquet")
    assert result.stdout.partition("Log-likelihood")[0] == str(study.fit).partition("Log-likelihood")[0]
    assert result.stderr.startswith("Reading v.csv\nReading s.csv\nFitting\n")
    assert_frame_equal(jmh.load("f.jmh").tidy(), study.fit.tidy())
    assert_frame_equal(pl.read_parquet("t.parquet"), study.fit.tidy())
    assert_frame_equal(pl.read_parquet("h.parquet"), study.fit.hazard_ratios())
    assert_frame_equal(pl.read_ipc("b.arrow"), study.fit.baseline_hazard())


def test_one_long_table_with_labels_weights_and_clusters(run, study):
    long = study.visits.join(study.subjects, on="id").with_columns(
        pl.col("cause").replace_strict({0: "alive", 1: "failure", 2: "death"}),
        w=1 + pl.col("smoker"),
        site=pl.col("id").str.slice(0, 2),
    )
    long.write_csv("long.csv")
    result = run("fit long.csv MODEL --censored alive --weights w --cluster site --level 0.9 --tidy - --save f.jmh -q")
    old = study.fit.model
    model = jmh.JointModel(old.mean, old.variance, old.hazard, old.time, censored="alive")
    fit = model.fit(long, weights="w", cluster="site")
    assert_frame_equal(printed(result), fit.tidy(0.9))
    assert result.stderr == ""
    risk = fit.predict(long, landmark=4, window=5)
    scores = printed(run("validate f.jmh long.csv --landmark 4 --window 5")).head(8)
    assert_frame_equal(scores, jmh.evaluate(risk, long, fit, weights="w", cluster="site"))
    scores = printed(run("validate f.jmh long.csv --landmark 4 --window 5 --weights '' --cluster ''")).head(8)
    assert_frame_equal(scores, jmh.evaluate(risk, long, fit))


def test_a_fit_that_does_not_converge_is_printed_and_saved_and_can_go_on(run, study):
    result = run("fit v.csv s.csv MODEL --max-iterations 2 --save early.jmh --checkpoint c", 3)
    assert "did not converge" in result.stdout
    assert "--max-iterations" in result.stderr
    assert "Control(" not in result.output
    assert "early.jmh did not converge" in run("predict early.jmh v.csv s.csv --landmark 5 --window 1").stderr
    for resumed in ("--start early.jmh", "--checkpoint c"):
        run(f"fit v.csv s.csv MODEL {resumed} --save late.jmh")
        assert jmh.load("late.jmh").log_likelihood == pytest.approx(study.fit.log_likelihood, abs=1e-3)
    scores = printed(run("validate early.jmh v.csv s.csv --landmark 5 --window 5 --folds 2", 3))
    assert "not_converged" in scores["status"]


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--landmark 5 --horizons 10,8 --horizons 9", {"landmark": 5, "horizons": [8, 9, 10]}),
        ("--landmark 2.5 --window 3 --intervals", {"landmark": 2.5, "window": 3, "intervals": True}),
        ("--landmark smoker --window 3", {"landmark": "smoker", "window": 3}),
        ("--landmark last_visit --window 0.5", {"landmark": "last_visit", "window": 0.5}),
    ],
)
def test_predict_ignores_the_outcome(run, study, flags, arguments):
    study.subjects.with_columns(exit=pl.Series(["?"] + ["1"] * 399)).drop("cause").write_csv("s.csv")
    expected = study.fit.predict(study.visits, study.subjects, **arguments)
    assert_frame_equal(printed(run(f"predict bp.jmh v.csv s.csv {flags}")), expected)


def test_validate_scores_each_landmark_at_the_horizons_after_it(run, study):
    result = run("validate bp.jmh v.csv s.csv --landmark 3,9 --horizons 8,12 -o scores.parquet")
    scores = pl.read_parquet("scores.parquet")
    assert scores.select("landmark", "horizon").drop_nulls().unique().sort(pl.all()).rows() == [
        (3, 8),
        (3, 12),
        (9, 12),
    ]
    risk = study.fit.predict(study.visits, study.subjects, landmark=9, horizons=12)
    expected = jmh.evaluate(risk, study.subjects, study.fit)
    assert_frame_equal(scores.filter(landmark=9, horizon=12), expected)
    assert f"{expected['value'][0]:.3f}" in result.stdout.partition("Cause 1, from time 9")[2]


def test_validate_cross_validates(run, study):
    result = run("validate bp.jmh v.csv s.csv --landmark 5 --window 7 --folds 2 --seed 4 -o scores.parquet")
    models = {"bp": study.fit.model}
    expected = jmh.cross_validate(models, study.visits, study.subjects, landmark=5, window=7, folds=2, seed=4)
    assert_frame_equal(pl.read_parquet("scores.parquet"), expected)
    assert f"{expected.filter(cause='2', metric='auc')['value'].mean():.3f}" in result.stdout


def test_labels_stay_text_in_tables_and_in_the_report(run, study):
    labels = {0: "alive", 1: "=1+1", 2: '<b>"death"</b>'}
    study.subjects.with_columns(pl.col("cause").replace_strict(labels)).write_csv("s.csv")
    tidy = printed(run("fit v.csv s.csv MODEL --censored alive --save f.jmh --tidy -"))
    assert set(tidy["cause"]) == {None, "'=1+1", labels[2]}
    run("validate f.jmh v.csv s.csv --landmark 5 --window 5 -o scores.csv")
    run("report f.jmh --validation scores.csv --title '<i>BP</i>' -o page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;BP" in page
    assert "<i>BP" not in page
    assert labels[2] not in page
    assert "&#x27;=1+1" not in page


def test_a_condition_in_surv(run, study):
    hazard = "Surv(exit, cause == 2) ~ age"
    run(f"fit v.csv s.csv MODEL --hazard '{hazard}' --save two.jmh")
    subjects = study.subjects.with_columns(cause=pl.col("cause") == 2)
    fit = jmh.JointModel(study.fit.model.mean, "~ years + (1 | id)", "Surv(exit, cause) ~ age", "years").fit(
        study.visits, subjects
    )
    risk = fit.predict(study.visits, subjects, landmark=3, horizons=8)
    run("predict two.jmh v.csv s.csv --landmark 3 --horizons 8 -o risk.csv")
    run("validate two.jmh v.csv s.csv --landmark 3 --horizons 8 -o scores.csv")
    assert pl.read_csv("risk.csv")["risk"].to_list() == pytest.approx(risk["risk"].to_list())
    scores = jmh.evaluate(risk, subjects, fit)["value"].to_list()
    assert pl.read_csv("scores.csv")["value"].to_list()[: len(scores)] == pytest.approx(scores)


def test_fit_warns_of_its_checks_in_flags_and_writes_or_skips_them(run, study):
    visits = study.visits.with_columns(pl.col("sbp") * pl.when(pl.int_range(pl.len()) % 500 == 7).then(10).otherwise(1))
    visits.write_csv("typos.csv")
    result = run("fit typos.csv s.csv MODEL --checks checks.csv --outliers -")
    assert result.stderr.count("the checks flag outliers") == 1
    assert "--outliers FILE lists them" in result.stderr
    assert pl.read_csv("checks.csv").filter("flagged")["check"].to_list() == ["outliers"]
    assert set(printed(result)["observed"]) >= set(visits.filter(pl.col("sbp") > 500)["sbp"])
    assert "checks flag" not in run("fit typos.csv s.csv MODEL --no-checks").stderr
    assert "one or the other" in run("fit typos.csv s.csv MODEL --no-checks --checks c.csv", code=2).stderr


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("model.fit(visits, subjects, exclude_last=2.19)", "--exclude-last 2.19"),
        (
            'jmh.JointModel(..., correlation=None, mean=["log(a) ~ 1", "b ~ 1"], association={"1": ["none", "value"]})',
            '--mean "log(a) ~ 1" --mean "b ~ 1" --association 1=none --association 1=value, without --correlation',
        ),
        (
            'jmh.JointModel(..., correlation=["serial", "same_time"], family="t")',
            '--correlation "serial" --correlation "same_time" --family "t"',
        ),
    ],
)
def test_a_checks_remedy_is_spelt_as_flags(python, shell):
    assert with_flags(f"Remedy: {python}", ["--correlation", "--family", "--exclude-last"]) == f"Remedy: {shell}"
