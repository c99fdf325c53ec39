"""The report can be quoted: the user's labels and no code, what survived, calibration, and imputed data."""

import math
import re
from dataclasses import replace
from functools import cache

import polars as pl
import pytest
from paper_cohort import MODEL, QUIET, fit_of, tables

import jmh_polars as jmh
from jmh_polars.inference.checks.finding import NAMES, Finding
from jmh_polars.output.labels import Names
from jmh_polars.output.report.checks import _MEANINGS
from jmh_polars.output.report.explanations import ALLOWED_FOR
from jmh_polars.publication.sensitivity import ANALYSES, MAIN

pytestmark = pytest.mark.usefixtures("no_pixels")
LABELS = {"y": "pressure", "x": "sex", "x=1": "women", "arm=a": "placebo", "weight": "mass", 1: "stroke", 2: "death"}


@cache
def wordy():
    hazard = "Surv(entry, exit, cause) ~ x + arm + I((weight - 1) / 0.5) + ns(family, df=2) + x:I(time > 1.5)"
    changes = {"hazard": hazard, "variance": "~ log(weight) + (1 | id)", "association": "shared:I(time > 1.5)"}
    return replace(MODEL, **changes).fit(*tables(), control=QUIET)


def test_terms_are_put_in_words():
    words = Names(wordy().fitted, {str(key): text for key, text in LABELS.items()}, "years").terms
    assert words["x"] == "sex: women" and words["arm[b]"] == "arm: b, against placebo"
    assert words["I((weight - 1) / 0.5)"] == "mass (per 0.5)" and words["b[Intercept]"] == "level of pressure"
    assert (
        words["omega[Intercept]:I(time > 1.5)[true]"]
        == "variability of pressure: change with the period after 1.5 years"
    )
    assert words["x:I(time > 1.5)[true]"].endswith(" the period after 1.5 years")
    figure = jmh.plot.hazard_ratios(wordy(), labels=LABELS)
    ticks = {tick.get_text() for tick in figure.axes[0].get_yticklabels()}
    assert {"stroke", "sex: women", "arm: b, against placebo", "ns(family)[1]"} <= ticks


def test_labels_are_used_and_no_code_stands_outside_the_appendix(report):
    checks = {name: Finding(True, "See b[Intercept].", 'family="t"') for name in NAMES}
    fit = replace(wordy(), fitted=replace(wordy().fitted, checks=checks))
    page = report(fit, *tables(), labels=LABELS, unit={"y": "mmHg", "time": "years"})
    assert not re.findall(r"\w+_\w+|\w[(\[]|\w=|omega|[Cc]ause [12]|\b[xy]\b", page.body.replace("jmh_polars", ""))
    assert re.search(r"hazard of stroke was [\d.]+ times as high \([^)]*\) at [\d.]+ years", page.lead)
    assert "depended on log mass" in page.methods and 'family="t"' in page.text
    subjects = tables()[1]
    assert page.row("Time of entry (years)")[0].startswith(f"{subjects['entry'].median():.2f}")
    p, q = (subjects.filter(cause=k)["x"].mean() for k in (0, 1))
    assert page.row("sex: women")[4] == f"{(q - p) / math.sqrt((p * (1 - p) + q * (1 - q)) / 2):.2f}"


def test_every_check_and_explanation_has_plain_words():
    assert set(NAMES) <= set(_MEANINGS) and set(ANALYSES) <= {MAIN, *ALLOWED_FOR}


@pytest.mark.parametrize(
    ("ratio", "p_value", "words"),
    [
        (1.3, 0.01, "Yes, for cause 1. It is not shown for cause 2. The association with cause 1 survived all 2 other"),
        (1.1, 0.4, "Yes in this model, for cause 1. It is not shown for cause 2. The association with cause 1 did NOT"),
        (0.7, 0.01, "did NOT survive allowing for occasional extreme readings."),
        (
            None,
            None,
            "survived the one other explanation that was soundly fitted. No sound fit could allow for occasional",
        ),
    ],
)
def test_the_answer_says_whether_the_association_survived(report, ratio, p_value, words):
    main = jmh.sensitivity(fit_of(), *tables(), analyses=[])
    changed = {"hazard_ratio": pl.lit(ratio, pl.Float64), "p_value": pl.lit(p_value, pl.Float64)}
    others = main.with_columns(analysis=pl.lit("serial")), main.with_columns(analysis=pl.lit("t"), **changed)
    assert words in report(fit_of(), tables=[pl.concat([main, *others])]).verdicts[1]


@pytest.mark.slow
def test_calibration_is_that_of_the_fit_s_own_predictions(report):
    page = report(fit_of(), *tables(), landmark=1)
    row = jmh.calibration(fit_of().predict(*tables(), landmark=1, horizons=4), tables()[1], MODEL).row(3, named=True)
    predicted, observed = page.row("Cause 1, from time 1 to time 4, group 4")
    assert predicted == f"{row['predicted']:.1%}" and observed.startswith(f"{row['observed']:.1%}")
    assert "not fitted again under other explanations" in page.lead


@pytest.mark.slow
def test_the_report_of_imputed_data_has_the_pooled_estimates(report):
    visits, subjects = tables()
    imputed = [subjects.with_columns(x=pl.when(pl.col("family") % 3 == k).then(1).otherwise("x")) for k in (0, 1)]
    fits = [MODEL.fit(visits, table, control=QUIET) for table in imputed]
    page = report(fits, visits, imputed, labels=LABELS)
    high, low = map(float, re.search(r"SD of ([\d.]+) rather than ([\d.]+)\.", page.lead).groups())
    row = jmh.pool([jmh.variability_ratios(fit, sd=high, reference=low) for fit in fits]).row(0, named=True)
    assert f"was {row['hazard_ratio']:.2f} times as high (95% CI {row['conf_low']:.2f} to" in page.lead
    assert f"sex (p = {jmh.pool(fits, terms='x', submodel='variance')['p_value'].item():.3f})" in page.text
    assert page.row("hazard: 1: x")[-1] == f"{jmh.pool(fits).filter(cause='1', term='x')['fmi'].item():.2f}"
    assert page.row("sex: women")[0].startswith(f"{round(sum(table['x'].sum() for table in imputed) / 2)} (")
    assert "each of 2 imputed data sets" in page.methods
    with pytest.raises(jmh.ModelError, match="2 fits, but subjects is a list of 1"):
        report(fits, visits, imputed[:1])


def test_a_ratio_that_does_not_change_is_said_once(report):
    fit = replace(MODEL, association={1: "shared:I(time > 1)", 2: "shared"}).fit(*tables(), control=QUIET)
    first, second = re.findall(r"the hazard of cause \d was (.*?) with a within", report(fit).lead)
    assert first.count("times as high") == 2 and first.count("time ") == 3
    assert second.count("times as high") == 1 and "at time" not in second


@pytest.mark.slow
def test_sites_are_in_the_methods_and_are_strata_of_the_usual_analysis(report):
    visits, subjects = tables()[0], tables()[1].with_columns(practice=pl.col("family") % 10)
    sited, layered = (
        replace(MODEL, hazard=f"{MODEL.hazard} + {term}", id="id").fit(visits, subjects, control=QUIET)
        for term in ("(1 | practice)", "strata(practice)")
    )
    assert (
        "Each clinic had normal random intercepts in the log hazard,"
        in report(sited, labels={"practice": "clinic"}).methods
    )
    ours, theirs = (jmh.two_stage(fit, visits, subjects, landmark=1).filter(measure="SD") for fit in (sited, layered))
    assert ours["hazard_ratio"].to_numpy() == pytest.approx(theirs["hazard_ratio"].to_numpy())
