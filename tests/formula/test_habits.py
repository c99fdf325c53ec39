"""What users of R write either works, or is told this library's way."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jmh_polars as jmh
from jmh_polars.cohort import outcomes
from jmh_polars.formula import parse_model

VISITS, SUBJECTS = jmh.simulate(250, seed=1)
SUBJECTS = SUBJECTS.with_columns(died=pl.col("cause") == 2, status=1 + pl.col("id") % 2)
OPTIONS = {"control": jmh.Control(threads=1, progress=False)}
TABLE = pl.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "a": 0,
        "t": [1, 2, 3, 4],
        "s": [0, 1, 2, None],
        "text": ["0", "1", "2", ""],
        "how": ["alive", "moved", "dead", " "],
        "lost": [True, False, False, None],
    }
)


def model(event, terms="x1", **options):
    return jmh.JointModel("y ~ time + (1 | id)", hazard=f"Surv(event_time, {event}) ~ {terms}", **options)


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("t, s == 2", "001"),
        ("t, I(s > 0)", "011"),
        ("t, s == 0 | s == 2", "101"),
        ("t, s %in% c(0, 2)", "101"),
        ("t, !s %in% [2]", "110"),
        ("t, 2 - s", "210"),
        ("t, s * (s != 1)", "002"),
        ("t, text == 2", "001"),
        ("t, s == '2'", "001"),
        ("t, how != 'alive'", "011"),
        ("t, how %in% c('dead', 'killed')", "001"),
        ("t, !lost", "011"),
        ("t, lost == FALSE", "011"),
        ("event = s == 1, time = t", "010"),
        ("a, t, event = s, type = 'counting'", "012"),
        ("time2 = t, a, s", "012"),
    ],
)
def test_events_are_computed_and_missing_ones_stay_missing(left, expected):
    cohort, causes = outcomes(parse_model("y ~ 1", hazard=f"Surv({left}) ~ 1", time="u"), TABLE, quiet=True)
    assert "".join(["0", *causes][code] for code in cohort.follow_up.cause) == expected
    assert cohort.follow_up.stop.tolist() == [1, 2, 3]


def test_a_condition_equals_its_column_everywhere(tmp_path):
    def results(model):
        model.fit(VISITS, SUBJECTS, **OPTIONS).save(tmp_path / "fit.jmh")
        fit = jmh.load(tmp_path / "fit.jmh")
        assert fit.model == model
        risk = fit.predict(VISITS, SUBJECTS.select("id", "x1"), landmark=1, horizons=3)
        fits = jmh.landmark(model, VISITS, SUBJECTS, at=[1], variant="window", window=2, **OPTIONS)
        return (
            fit.tidy(),
            fit.martingale_residuals(VISITS, SUBJECTS),
            jmh.evaluate(risk, SUBJECTS, fit),
            jmh.aalen_johansen(SUBJECTS, model),
            fits.tidy(),
            jmh.evaluate(fits.predict(VISITS, SUBJECTS), SUBJECTS, fits.fits[1]),
            jmh.cross_validate(model, VISITS, SUBJECTS, landmark=1, horizons=3, folds=2, **OPTIONS),
        )

    for found, expected in zip(results(model("cause == 2", censored=0)), results(model("died")), strict=True):
        assert_frame_equal(found, expected, check_exact=True)


def test_labels_that_cannot_be_meant_are_refused():
    subjects = SUBJECTS.with_columns(how=pl.when("died").then(pl.lit("dead")).otherwise(pl.lit("alive")))
    for event, words in [("how != 'Alive'", "never holds"), ("how == 2", 'how == "dead"'), ("cause == 7", "no events")]:
        with pytest.raises(jmh.DataError, match=words):
            model(event).fit(VISITS, subjects)


def test_a_status_of_one_and_two_draws_one_hint():
    for run in (
        lambda: model("status").fit(VISITS, SUBJECTS, **OPTIONS),
        lambda: jmh.landmark(model("status"), VISITS, SUBJECTS, at=[0.5, 1], **OPTIONS),
        lambda: jmh.cross_validate(model("status"), VISITS, SUBJECTS, landmark=1, horizons=3, folds=2, **OPTIONS),
    ):
        with pytest.warns(jmh.DataWarning, match="Nobody is censored.*censored=1") as caught:
            run()
        assert len(caught) == 1
    assert len(model("status", censored=0).fit(VISITS, SUBJECTS, **OPTIONS).fitted.encoding.causes) == 2
    told, computed = (m.fit(VISITS, SUBJECTS, **OPTIONS) for m in (model("status", censored=1), model("status - 1")))
    assert told.log_likelihood == computed.log_likelihood


@pytest.mark.parametrize(
    ("role", "text", "way"),
    [
        ("mean", "y ~ t + (1 | site/id)", "cluster="),
        ("mean", "y ~ t + (1 | site:id)", "cluster="),
        ("mean", "y ~ t + (1 | id) + (1 | site) + (1 | region)", "cluster="),
        ("variance", "~ (1 | site)", "cluster="),
        ("mean", "y ~ s(t)", r"ns\(x"),
        ("mean", "y ~ relevel(a, ref = 2)", "reference="),
        ("hazard", "Surv(e, c) ~ tt(a)", "start-stop"),
        ("hazard", "Surv(e, c) ~ frailty(site)", "cluster="),
        ("hazard", "Surv(e, c) ~ age:strata(sex)", r"strata\(sex\) \+ age:factor\(sex\)"),
        ("hazard", "Surv(e, c) ~ strata(sex) * age", r"strata\(sex\) \+ age:factor\(sex\)"),
        ("hazard", "Surv(e, factor(c)) ~ 1", "censored="),
        ("hazard", "Surv(e, c = 2) ~ 1", "written =="),
        ("hazard", "Surv(e, c | d) ~ 1", "one column"),
        ("hazard", "Surv(a, e, c, type = 'interval') ~ 1", "right censoring"),
        ("hazard", "Surv(e, c == 2) ~ c", "part of the outcome"),
    ],
)
def test_what_is_not_offered_is_told_our_way(role, text, way):
    with pytest.raises(jmh.FormulaError, match=way):
        jmh.JointModel(**{"mean": "y ~ t + (1 | id)", role: text})


def test_the_advised_effect_in_each_stratum_fits():
    terms = model("died", "strata(x1) + x2:factor(x1)").fit(VISITS, SUBJECTS, **OPTIONS).tidy()["term"]
    assert {"x2:factor(x1)[0]", "x2:factor(x1)[1]"} <= set(terms)


def test_a_factor_of_time_has_no_value_between_visits():
    stepped = jmh.JointModel("y ~ factor(time) + (1 | id)", hazard="Surv(event_time, died) ~ 1", association="value")
    with pytest.raises(jmh.DataError, match=r"association reads factor\(time\) between visits.*ns\(time"):
        stepped.fit(VISITS, SUBJECTS)
