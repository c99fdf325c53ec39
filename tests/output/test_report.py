"""The report says what the numbers show, and no more; and it is safe to open and to share."""

import warnings
from dataclasses import replace
from functools import cache

import polars as pl
import pytest

import jmh_polars as jmh
from jmh_polars.derivation import derive
from jmh_polars.formula.editing import without_random_effects
from jmh_polars.output.labels import Names
from jmh_polars.output.report.association import _association_verdict
from jmh_polars.output.report.words import Answer

MODEL = jmh.JointModel(**jmh.true_model("linear"))
VISITS, SUBJECTS = (t.with_columns(id=pl.format("patient-{}", "id")) for t in jmh.simulate(600, seed=1))
SUBJECTS = SUBJECTS.with_columns(weight=1 + pl.col("x1"), site=pl.col("x2") > 0, entry=0.0)
SCORES = pl.DataFrame(
    {"model": ["full"] * 4 + ["flat"] * 4, "repeat": 1, "fold": [1, 2] * 4, "landmark": 1.0, "horizon": 2.0}
    | {"cause": "1", "metric": ["auc", "auc", "brier", "brier"] * 2, "status": "ok", "message": "id patient-1"}
    | {"value": [0.8, 0.7, 0.2, 0.2, 0.6, 0.72, 0.1, 0.1]}
)


def quiet_fit(model, *tables, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.JMHWarning)
        return model.fit(*tables, **options)


@cache
def fit_of(se=None, weights=None, control=None, **changes):
    return quiet_fit(replace(MODEL, **changes), VISITS, SUBJECTS, se=se, weights=weights, control=control)


def test_the_whole_report(report, no_pixels):
    fit = fit_of()
    page = report(fit, VISITS, SUBJECTS, validation=SCORES)
    test = jmh.compare(fit_of(variance="~ x1 + x2 + x3 + time"), fit).row(1, named=True)
    assert f"statistic is {test['statistic']:,.1f} (p < 0.001; law {test['law']})" in page.text
    for row in fit.hazard_ratios(per_sd=True, residual=True).filter(term="residual_omega[Intercept]").to_dicts():
        assert f"Cause {row['cause']}: the hazard ratio is {row['hazard_ratio']:.1f}"[:-1] in page.text
        assert (f"cause {row['cause']}" in page.verdicts[1].partition("not shown")[0]) == (row["p_value"] < 0.05)
    assert page.verdicts[0].startswith("Yes") and page.verdicts[1].startswith("Yes")
    assert "“full” is better than “flat” on 1 of 2 scores, and worse on 1." in page.verdicts[2]
    assert "AUC +0.0900" in page.text and "Brier score +0.1000" in page.text and "1 of 2" in page.text
    assert len(page.images) == 9 and "patient-" not in page.source and "Warning" not in page.text


def test_a_loaded_fit_needs_no_data(report, no_pixels, tmp_path):
    fit_of().save(tmp_path / "fit.jmh")
    page = report(jmh.load(tmp_path / "fit.jmh"))
    assert page.source == report(fit_of()).source
    variance = fit_of().tidy().filter(term="var(omega[Intercept])").row(0, named=True)
    assert f"is {variance['estimate'] / variance['std_error']:.1f} standard errors above zero" in page.text
    assert page.verdicts[2].startswith("Not assessed") and len(page.images) == 1


@pytest.mark.parametrize(
    ("options", "first", "second", "images"),
    [
        ({"hazard": None}, "Yes", "This model cannot say", 4),
        ({"variance": "~ 1"}, "This model cannot say", "This model cannot say", 6),
        ({"association": "none"}, "Yes", "This model cannot say", 7),
        pytest.param({"association": "value"}, "Yes", "Yes", 8, marks=pytest.mark.slow),
        ({"se": "none"}, "Yes", "No answer", 8),
        pytest.param({"weights": "weight"}, "Yes", "Yes", 8, marks=pytest.mark.slow),
        pytest.param(
            {"hazard": "Surv(entry, event_time, cause) ~ x1 + x3 + strata(site)"},
            "Yes",
            "Yes",
            8,
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.slow
def test_each_kind_of_model_answers_what_it_can(report, no_pixels, options, first, second, images):
    page = report(fit_of(**options), VISITS, SUBJECTS)
    assert page.verdicts[0].startswith(first) and page.verdicts[1].startswith(second) and len(page.images) == images
    assert ("likelihood-ratio statistic" in page.text) == ("weights" not in options and "variance" not in options)


def test_a_fit_that_did_not_converge_warns_first_and_answers_nothing(report, no_pixels):
    page = report(fit_of(control=jmh.Control(max_iterations=1)), VISITS, SUBJECTS)
    assert page.text.index("did not converge, so do not rely") < page.text.index("differ between people")
    assert page.verdicts[:2] == ["No answer: the fit did not converge."] * 2


@pytest.mark.slow
def test_equal_variability_is_not_called_different(report, no_pixels):
    tables = jmh.simulate(300, "homogeneous", seed=1)
    fit = quiet_fit(replace(MODEL, variance="~ (1 | id)"), *tables)
    assert report(fit, *tables).verdicts[0].startswith("Not shown")
    assert not any(verdict.startswith("Yes") for verdict in report(fit).verdicts)


@pytest.mark.parametrize(
    ("single", "overall", "differs", "verdict"),
    [
        ((0.01, 0.5), 0.02, "Yes", "Yes, for cause 1. It is not shown for death."),
        ((0.04, 0.9), 0.12, "Yes", "Uncertain: there is a sign"),
        ((0.06, 0.06), 0.03, "Yes", "Yes for the causes taken together"),
        ((0.2, 0.5), 0.3, "Yes", "Not shown"),
        ((0.01, 0.01), 0.001, "Not shown", "Uncertain: it is not established"),
    ],
)
def test_the_words_follow_the_tests(single, overall, differs, verdict):
    tests = dict(zip(("1", "death"), single, strict=True))
    assert _association_verdict(tests, overall, Answer(differs), 0.95, Names(None, {})).startswith(verdict)


def test_names_and_labels_stay_text(report):
    response, time, cause, level = "<script>a</script>", '=$\\x$ "t" <b>', '"><img src=x>$^$', "=1+1'<i>"
    visits = VISITS.rename({"y": response, "time": time})
    subjects = SUBJECTS.with_columns(
        pl.col("cause").replace_strict({0: "alive", 1: cause, 2: "_other"}),
        arm=pl.when(pl.col("x1") > 0).then(pl.lit(level)).otherwise(pl.lit("0")),
    )
    mean, hazard = f"`{response}` ~ x1 + x2 + x3 + `{time}` + (1 | id)", "Surv(event_time, cause) ~ arm"
    fit = quiet_fit(jmh.JointModel(mean, "~ (1 | id)", hazard, time, censored="alive"), visits, subjects)
    scores = SCORES.with_columns(cause=pl.lit(cause), model=pl.format("_<u>{}$^$", "model"))
    page = report(fit, visits, subjects, validation=scores, title="</title><svg onload=x>")
    for name in (response, time, cause, level, "_<u>full$^$", "</title><svg onload=x>"):
        assert name in page.text
    assert not {tag for tag, _ in page.tags} & {"script", "b", "i", "u", "svg", "link", "iframe"}
    links = [value for _, attributes in page.tags for name, value in attributes.items() if name in ("src", "href")]
    assert len(page.images) == 9 and all(link.startswith(("#", "data:image/png;base64,iVBOR")) for link in links)


def test_a_refused_report_leaves_the_old_file(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(jmh.DataError, match="not the fit's data"):
        fit_of().report(path, VISITS.head(-1), SUBJECTS)
    with pytest.raises(jmh.DataError, match="cause '3'"):
        fit_of().report(path, validation=SCORES.with_columns(cause=3))
    with pytest.raises(jmh.DataError, match="twice"):
        fit_of().report(path, validation=SCORES.drop("model"))
    with pytest.raises(jmh.WriteError, match="does not exist"):
        fit_of().report(tmp_path / "missing" / "report.html")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.parametrize(
    ("formula", "simpler"),
    [
        ("~ a + (1 | id)", "~ a"),
        ("~(1 + t | id) + a", "~ 1 + a"),
        ("~ (a + b):c + (bs(t, df=3) | `i|d`) - 1", "~ (a + b):c - 1"),
        ("~ I((a > 1) | (b > 1)) + (0 + t | id)", "~ I((a > 1) | (b > 1))"),
    ],
)
def test_the_null_model_loses_only_the_random_effects(formula, simpler):
    model = jmh.JointModel("y ~ 1", formula)
    null = derive(model, without_random_effects(model.spec, "variance"))
    assert null.spec.biomarkers[0].variance.fixed == replace(null, variance=simpler).spec.biomarkers[0].variance.fixed
    assert "id" not in null.variance and "i|d" not in null.variance


def test_tied_scores_are_counted(report, no_pixels):
    scores = SCORES.with_columns(value=pl.when(metric="brier").then(0.1).otherwise("value"))
    assert "on 1 of 2 scores, worse on 0 and equal on 1." in report(fit_of(), validation=scores).verdicts[2]


def test_rounded_data_are_told_from_other_data(report):
    with pytest.raises(jmh.DataError, match="as these have, but a measurement"):
        report(fit_of(), VISITS.with_columns(pl.col("y").round(1)), SUBJECTS)


def test_a_report_is_not_passed_off_as_another_format(tmp_path):
    with pytest.raises(jmh.WriteError, match="web page"):
        fit_of().report(tmp_path / "report.PDF")
    with pytest.raises(jmh.WriteError, match="order of arguments"):
        fit_of().report(VISITS, SUBJECTS)
    assert not list(tmp_path.iterdir())
