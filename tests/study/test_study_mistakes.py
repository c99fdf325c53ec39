"""Each mistake is named by its key, before any fit."""

import tomllib
from pathlib import Path

import pytest

import jmh_polars as jmh
from jmh_polars.association import describe, restore
from jmh_polars.study.advice import with_keys
from jmh_polars.study.folder import check_folder


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("variance =", "varaince =", "model.varaince: There is no such key. Did you mean 'variance'?"),
        ("readings.csv", r"data\readings.csv", 'visits.file: "data\\readings.csv" holds a control character'),
        ("[subjects]", 'output = "a\\u0000b"\n[subjects]', "output: "),
        ("[control]", "association = []\n[control]", "model.association is an empty list"),
        pytest.param(
            "[control]", "family" + ".a" * 3000 + " = 1\n[control]", "model.family: This is nested", id="deep"
        ),
        ("[control]", f"[fit]\nexclude_last = {10**30}\n[control]", "fit.exclude_last: This number is too large"),
        ("checks = false", "threads = 1000000000", "control.threads: threads must be at most"),
        ("[control]", "[validation]\nlandmark = 5\nwindow = 1\nrepeats = 1000000000\n[control]", "validation.repeats:"),
        pytest.param('mean = "', f"mean = {[f'y{m} ~ 1' for m in range(61)]}#", "has 61 biomarkers", id="61"),
        ("[control]", '[prescriptions]\nfile = "readings.csv"\n[control]', "Nothing uses its column 'treated'"),
        ("[control]", "[cleaning]\nbursts = 0\n[control]", "cleaning.bursts: This must be above 0"),
        (
            "[control]",
            'within_visit = "~ 1"\n[cleaning]\nsame_time = "mean"\n[control]',
            "This would merge the readings",
        ),
        ("[control]", 'within_visit = "~ cuff"\n[control]', "model.within_visit: There is no column 'cuff'"),
        ("[control]", '[tables]\nsensitivity.analyses = "laged"\n[control]', "Did you mean 'lagged'?"),
        ("age + sex", "age + (1 | gp)", "model.hazard: There is no column 'gp'"),
        (
            "[control]",
            'recurrent = "death"\nfrailty = false\n[control]',
            "model.recurrent needs start-stop rows",
        ),
        ("[events]", "from_age = 40\n[events]", "subjects.from_age: This needs `birth`"),
        ("[visits]", "[vists]", "vists: There is no such key. Did you mean 'visits'?"),
        ("[subjects]", "level = 95\n[subjects]", "level: This must be between 0 and 1"),
        ("[subjects]", "fit = 3\n[subjects]", "fit: This takes a section, not 3"),
        ("[subjects]", "[subjects", "not valid TOML"),
        ('origin = "entered"', "", "subjects.origin: This key is missing"),
        ('"entered"', '"enterd"', "subjects.origin: people.csv has no column 'enterd'. Did you mean 'entered'?"),
        ('"last_seen"', '"2020-02-30"', "subjects.end: There is no date"),
        ('"heart_failure"', '"hf"', "events.\"=failure\": people.csv has no column 'hf'"),
        ('"died"', '"age"', "subjects: The column 'age' holds"),
        ('"last_seen"', "1999-01-01", "events.death: Nobody has this event"),
        ("readings.csv", "none.csv", "visits.file: none.csv: there is no such file"),
        ("[model]", 'date = "day"\n[model]', "visits.date: readings.csv has no column 'day'"),
        ("[model]", 'columns = {sbp = "sbp_{}"}\n[model]', "visits.columns.sbp: No column matches"),
        ("[model]", 'value = "sbp"\n[model]', "visits.value: This needs `tests`"),
        ("[model]", "missing = {spb = [999]}\n[model]", "visits.missing: readings.csv has no column 'spb'"),
        ("[model]", 'text = ["spb"]\n[model]', "visits.text: readings.csv has no column 'spb'"),
        ("sbp ~ age +", "sbp ~ age + +(", "model.mean:"),
        ('"~ age +', '"~ nope(age) +', "model.variance:"),
        ('"~ age +', '"~ bmi +', "model.variance: There is no column 'bmi'"),
        ('"sbp ~', '"dbp ~', "model.mean: readings.csv has no column 'dbp'"),
        ("age + sex", "age + sx", "model.hazard: There is no column 'sx' in people.csv or readings.csv. Did you"),
        ("age + sex", "age + (sex", "model.hazard:"),
        ("Surv(exit,", "Surv(futime,", "model.hazard: Without subjects.birth, write Surv(exit, cause)"),
        ("[events]", 'birth = "born"\n[events]', "model.hazard: With subjects.birth, time is age"),
        ("hazard =", "# hazard =", "model.hazard: This key is missing"),
        ("[control]", 'family = "T"\n[control]', 'model.family: This takes "normal" or "t", not "T"'),
        ("[control]", 'association = "valu"\n[control]', "model.association:"),
        ("[control]", 'association = {name = "value", options = {x = 1}}\n[control]', "model.association:"),
        ("[control]", 'correlation = "ar1"\n[control]', "model.correlation:"),
        ("checks = false", "threads = 0", "control.threads:"),
        ("[control]", "[fit]\nexclude_last = -1\n[control]", "fit.exclude_last:"),
        ("[control]", "[fit]\nexclude_last = true\n[control]", "fit.exclude_last: This takes a number, not true"),
        ("[control]", '[fit]\ndrop = "all"\n[control]', "fit.drop:"),
        ("[control]", '[fit]\nweights = "w"\n[control]', "fit.weights: There is no column 'w'"),
        ("[control]", "[cleaning]\nvalid.spb = [40, 300]\n[control]", "cleaning.valid.spb: The model has no such"),
        ("[control]", "[cleaning]\nvalid.sbp = [300, 40]\n[control]", "cleaning.valid.sbp: Give the least"),
        ("[control]", "[validation]\nlandmark = 5\n[control]", "validation:"),
        ("[control]", "[validation]\n[control]", "validation.landmark: This key is missing"),
        ("[control]", "[tables.subgroup]\n[control]", "tables.subgroup: There is no such table. Did you mean"),
        ("[control]", '[tables.subgroups]\nby = "site"\n[control]', "tables.subgroups.by: There is no column"),
        ("[control]", "[tables.variability_ratios]\nsd = 0\n[control]", "tables.variability_ratios.sd: This must be"),
        ("[control]", "[tables.standardised_risks]\n[control]", "tables.standardised_risks: Give either"),
        ("[control]", "[tables.outliers]\n[report]\nmin_count = 5\n[control]", "tables.outliers: It lists"),
        ("[control]", '[report]\nunit.dbp = "mmHg"\n[control]', "report.unit.dbp: There is no biomarker"),
        ("[control]", "[report]\nlandmark = 1000\n[control]", "report.landmark: Nobody is followed beyond"),
        ("[control]", "[validation]\nlandmark = 99\nwindow = 1\n[control]", "validation.landmark: Nobody is followed"),
    ],
)
def test_a_mistake_is_named(write, run, old, new, words):
    write((old, new))
    said = run(code=1)
    assert words in said
    assert "Fitting" not in said
    assert {path.name for path in Path().iterdir()} == {"s.toml", "people.csv", "readings.csv"}


def test_mistakes_are_told_together(write, run):
    more = '[validation]\nlandmark = 5\nwindow = 3\nfolds = "four"\n[report]\ntitel = "x"'
    write(("age + sex", "age + (sex"), ("sbp ~ age +", "sbp ~ age + +("), more=more)
    said = run(code=1)
    assert "s.toml has 4 mistakes" in said
    assert all(f"  {key}: " in said for key in ("model.mean", "model.hazard", "validation.folds", "report.titel"))


def test_a_file_that_is_no_study(write, run):
    assert "Cannot read none.toml" in run("none.toml", 1)
    Path("s.toml").write_bytes(b"\xff\xfe")
    assert "UTF-8" in run(code=1)
    Path("s.toml").write_text("")
    assert "has 4 mistakes" in run(code=1)


def test_remedies_are_given_as_keys():
    assert with_keys('jmh.JointModel(..., correlation=["serial", "same_time"], family="t")') == (
        'under [model], correlation = ["serial", "same_time"] and family = "t"'
    )
    assert with_keys("model.fit(visits, subjects, exclude_last=4.78)") == "under [fit], exclude_last = 4.78"
    assert with_keys('jmh.clean_visits(visits, "sbp", time="years", valid=(low, high)).table') == (
        'valid = { "sbp" = [low, high] } under [cleaning]'
    )


@pytest.mark.parametrize(
    ("python", "toml"),
    [
        ('To leave them out, pass drop=["zero_weights"].', 'To leave them out, pass fit.drop = ["zero_weights"].'),
        ("Raise Control(max_iterations=), or pass this fit as start=.", "Raise control.max_iterations."),
        ("or give correlated_markers=False.", "or give model.correlated_markers = false."),
        ("Give same_level=True for percentiles", "Give same_level = true for percentiles"),
        ("Column 'se=1' is given as weights=", "Column 'se=1' is given as fit.weights"),
        ('jmh.clean_visits(visits, "y", time="t", bursts=0.0575).table', "bursts = 0.0575 under [cleaning]"),
        (
            'visits = jmh.clean_visits(visits, "y", time="t", same_time="mean").table; '
            'jmh.JointModel(..., correlation="serial", within_visit=None)',
            'same_time = "mean" under [cleaning]; under [model], correlation = "serial" and no within_visit',
        ),
        (
            'subjects = subjects.filter(pl.col("exit") > 41.5).with_columns(pl.col("entry").cast(float).clip(41.5)); '
            'visits = visits.join(subjects, on="id", how="semi")',
            "under [subjects], from_age = 41.5",
        ),
    ],
)
def test_advice_is_what_a_study_can_say(python, toml):
    assert with_keys(python) == toml


@pytest.mark.parametrize(
    ("call", "wrapped"),
    [
        (
            'jmh.OverTime(fit.model.association, "I(time > 2)", terms=["mean"])',
            lambda given: jmh.OverTime(given, "I(time > 2)", ["mean"]),
        ),
        ("jmh.Curved(fit.model.association)", jmh.Curved),
    ],
)
def test_an_association_is_advised_as_toml(call, wrapped):
    model = jmh.JointModel("y ~ (1 | id)", hazard="Surv(t, c) ~ 1", association={"a": "value", "b": "shared"})
    advice = with_keys(f"jmh.JointModel(..., association={call})", model)
    written = tomllib.loads(advice.removeprefix("under [model], "))["association"]
    assert describe(restore(written)) == describe(wrapped(model.association))


def test_the_litter_of_a_file_browser_blocks_nothing(tmp_path):
    (tmp_path / "tables").mkdir()
    for name in ("fit.jmh", ".DS_Store", "tables/.DS_Store", "._fit.jmh", "Thumbs.db", "desktop.ini"):
        (tmp_path / name).touch()
    assert check_folder(str(tmp_path), [], replace=True) == tmp_path.resolve()
    (tmp_path / ".notes").touch()
    with pytest.raises(jmh.WriteError, match="no study wrote"):
        check_folder(str(tmp_path), [], replace=True)
