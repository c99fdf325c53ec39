"""The report's sentences are in the biomarker's units, its methods are this fit's, and small counts stay hidden."""

import itertools
import math
import re
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from records_cases import CONTROL, records
from written_features import Written

import jmh_polars as jmh
from jmh_polars.association import bind, resolve
from jmh_polars.inference.checks.finding import Finding
from jmh_polars.output.report.counts import HIDDEN, Counts

pytestmark = pytest.mark.usefixtures("no_pixels")

MODEL = jmh.JointModel(
    "sbp ~ age + years + (1 | id)", "~ (1 | id)", "Surv(exit, cause) ~ age", "years", censored="alive"
)
VISITS, SUBJECTS = records.cohort(400, 2, rate=0.04, alpha=0.9)
VISITS = VISITS.with_columns(ldl=np.exp(np.random.default_rng(0).normal(size=len(VISITS)) / 4 + VISITS["id"] % 7 / 5))
SUBJECTS = SUBJECTS.with_columns(
    pl.col("cause").replace_strict({0: "alive", 1: "stroke", 2: "type 2 diabetes"}),
    sex=pl.col("id") % 2,
    region=pl.when(pl.col("id") < 17).then(pl.lit("isle")).otherwise(pl.format("zone {}", pl.col("id") % 3 // 2)),
    weight=1 + pl.col("id") % 3,
    clinic=pl.format("clinic-{}", pl.col("id") % 60),
    entry=0.0,
)


@cache
def fit_of(weights=None, cluster=None, exclude_last=None, **changes):
    options = {"weights": weights, "cluster": cluster, "exclude_last": exclude_last}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.JMHWarning)
        return replace(MODEL, **changes).fit(VISITS, SUBJECTS, control=replace(CONTROL, checks=False), **options)


def relabelled(fit, association):
    """The same numbers under another association of two terms, so that no kernel is compiled for it."""
    association = resolve(association)
    features = bind(association, fit.fitted.encoding)
    return replace(fit, fitted=replace(fit.fitted, association=association, features=features))


def estimate(fit, submodel, term, cause=None):
    rows = fit.tidy().filter(submodel=submodel, term=term)
    return (rows if cause is None else rows.filter(cause=cause)).row(0, named=True)


def test_the_lead_is_in_units_and_follows_from_the_coefficients(report):
    fit = fit_of()
    page = report(fit, VISITS, SUBJECTS, unit="mmHg")
    tau, variance = estimate(fit, "variance", "Intercept"), estimate(fit, "covariance", "var(omega[Intercept])")
    sd, low, high = (math.exp(tau[key] / 2) for key in ("estimate", "conf_low", "conf_high"))
    assert f"(SD) of {sd:.1f} mmHg (95% CI {low:.1f} to {high:.1f})" in page.lead
    steady, variable = (sd * math.exp(z * math.sqrt(variance["estimate"]) / 2) for z in (-1.2815516, 1.2815516))
    assert f"below {steady:.2f} mmHg in the steadiest tenth and above {variable:.1f} mmHg" in page.lead
    correlation = fit.variance_components().filter(term="cor(b[Intercept], omega[Intercept])")["estimate"].item()
    steady, variable = (sd * (end / sd) ** math.sqrt(1 - correlation**2) for end in (steady, variable))  # at one level
    alpha, step = estimate(fit, "association", "omega[Intercept]", "stroke"), round(variable) / round(steady, 1)
    ratio, low, high = (step ** (2 * alpha[key]) for key in ("estimate", "conf_low", "conf_high"))
    assert (
        f"At the same level of sbp, the hazard of stroke was {ratio:.2f} times as high "
        f"(95% CI {low:.2f} to {high:.1f}; "
        f"p = {alpha['p_value']:.3f}) with a within-person SD of {round(variable)} mmHg rather than {steady:.1f} mmHg."
    ) in page.lead
    years = float(re.search(r"Within (\d+) years from entry", page.lead)[1])
    risks = jmh.standardised_risks(fit, VISITS, SUBJECTS, horizons=years, percentiles=[90], same_level=True).filter(
        cause="stroke"
    )
    assert f"the risk of stroke was {risks['risk'].item():.1%} at an SD of {variable:.1f} mmHg" in page.lead
    assert f"stroke in {(SUBJECTS['cause'] == 'stroke').sum()}," in page.lead
    assert not re.search(r"omega|chi2|Intercept", page.text.partition("Appendix: the model")[0])


def test_the_methods_are_those_of_the_fit(report):
    options = {"weights": "weight", "cluster": "clinic", "exclude_last": 0.5, "correlation": "serial", "family": "t"}
    fit = relabelled(fit_of(hazard="Surv(entry, exit, cause) ~ age + strata(sex)", **options), "value")
    fit = replace(fit, fitted=replace(fit.fitted, checks={"heavy_tails": Finding(True, "So.", "Mend.")}))
    plain, rich = report(fit_of()).methods, report(fit, level=0.9).methods
    for usual in ("normal errors, which were independent", "profile likelihood", "on the level of sbp", "not run"):
        assert usual in plain and usual not in rich
    for phrase in (
        *("weighted by weight", "clustered by clinic", "last 0.5 years", "serially correlated", "Student t", "90%"),
        *(
            "current variability of sbp",
            "delayed entry",
            "stratified by sex",
            "extreme readings, which we did not remedy",
        ),
    ):
        assert phrase in rich and phrase not in plain
    assert "last 0.5 days" in report(fit, unit={"years": "days"}).methods


@pytest.mark.slow
def test_several_biomarkers_each_get_their_answers(report):
    mean = (MODEL.mean, "log(ldl) ~ 1 + (1 | id)")
    fit = fit_of(mean=mean, variance=("~ (1 | id)", "~ 1"), association=("shared", "none"))
    page = report(fit, VISITS, SUBJECTS, unit={"sbp": "mmHg", "ldl": "mmol/L"})
    assert [verdict[:4] for verdict in page.verdicts] == ["Yes.", "Yes,", "This", "This", "Not "]
    sd = math.exp(estimate(fit, "variance", "log(ldl).Intercept")["estimate"] / 2)
    assert f"(SD) of {sd:.3f} (95%" in page.lead and "mmol/L" not in page.lead
    assert "No term of log ldl entered" in page.methods and "correlated between biomarkers" in page.methods
    means = VISITS.group_by("id").agg(pl.col("ldl").log().mean())["ldl"]
    assert page.row("Person's mean of log ldl")[0].startswith(f"{means.median():.2f}")


def test_a_table_that_refuses_the_model_is_left_out_with_its_reason(report):
    fit = relabelled(fit_of(), Written(lambda p: {"own": p.latent_log_variance, "spread": p.log_variance.exp()}))
    page, row = report(fit), estimate(fit, "association", "own", "stroke")
    assert "absolute risks: left out. variability_ratios() needs the log hazard" in page.text
    said = re.search(r"Without adjustment for the level of sbp, the hazard ratio of stroke was ([\d.]+)", page.lead)
    assert float(said[1]) == pytest.approx(math.exp(row["estimate"]), rel=0.01)


@pytest.mark.parametrize("path", sorted((Path(__file__).parent / "data").glob("version_1*.jmh")), ids=lambda p: p.stem)
def test_fits_of_the_first_release(report, path):
    assert "checks of the model were not run" in report(jmh.load(path), min_count=10).methods


def test_tables_that_are_given_are_shown(report):
    fit = fit_of()
    within, usual = jmh.subgroups(fit, VISITS, SUBJECTS, by="sex"), jmh.two_stage(fit, VISITS, SUBJECTS, landmark=3)
    risks = jmh.standardised_risks(fit, VISITS, SUBJECTS, horizons=[2, 4], percentiles=[25, 75])
    chosen = jmh.variability_ratios(fit, sd=[12, 15], reference=10)
    tables = [within, usual, risks, chosen, chosen.with_columns(p_nonlinear=0.01)]
    page, row = report(fit, tables=tables, unit="mmHg"), within.row(0, named=True)
    counts, ratio, _ = page.row("stroke, sex: 0")
    assert counts == f"{row['events']} / {row['subjects']}" and ratio.startswith(f"{row['hazard_ratio']:.2f}")
    assert page.row("stroke, VIM")[0].startswith(f"{usual.filter(measure='VIM', group=4)['hazard_ratio'][0]:.2f}")
    assert page.row("stroke, 15 against 10 mmHg")[0].startswith(f"{chosen['hazard_ratio'][1]:.2f}")
    assert "For stroke, the curve departs from a straight line" in page.text and f"{risks['risk'][0]:.1%}" in page.text
    assert counts not in report(fit, tables=tables, min_count=5).text


def test_small_counts_cannot_be_read_or_worked_out(report):
    fit = fit_of(hazard="Surv(exit, cause) ~ region + sex", mean="sbp ~ years + (1 | id)")
    raw = pl.concat([VISITS, VISITS.head(13).with_columns(sbp=999.0, years=pl.col("years") + 1e-3)])
    steps = {"Cleaning": jmh.clean_visits(raw, "sbp", time="years", valid=(0, 500))}
    checks = {"outliers": Finding(True, "1 reading of 3,000 looks like a gross error, up to 41 SDs.", "At 23.456")}
    fit = replace(fit, fitted=replace(fit.fitted, checks=checks))
    whole, page = (report(fit, VISITS, SUBJECTS, records=steps, min_count=least) for least in (None, 20))
    assert whole.row("region: isle")[0].startswith("17 ") and whole.row("Cleaning, left out: above 500")[0] == "13"
    assert page.row("region: isle") == page.row("region: zone 1") == [HIDDEN] * 6
    assert page.row("region: zone 0")[0] == whole.row("region: zone 0")[0].split()[0]
    assert page.row("Cleaning, left out: above 500") == [HIDDEN] * 2
    assert page.row("Cleaning, seen")[0] == f"about {round(len(raw), -2):,}"
    for telling in ("looks like", "41 SDs", "23.456", f"{len(raw):,}"):
        assert telling in whole.text and telling not in page.text
    assert page.images == ["Forest plot of the hazard ratios"] and "gross errors" in page.lead


def test_a_rare_cause_is_hidden_wherever_it_is_counted(report):
    fit = fit_of()
    rare, common = sorted(fit.fitted.notes.events.values())
    page = report(fit, VISITS, SUBJECTS, min_count=rare + 1)
    assert not re.search(rf"(?<![\d.,])({rare}|{common})(?![\d.,%])", page.text.replace(f"below {rare + 1}", ""))
    assert f"no event in {400 - rare - common}" in page.lead and "the risk of" not in page.lead


def test_what_is_hidden_of_a_total_never_adds_up_to_a_small_count():
    counts = Counts(fit_of().fitted, 5)
    for parts in itertools.product([0, 1, 4, 5, 30], repeat=4):
        hidden = [part for part, hide in zip(parts, counts.hidden(parts), strict=True) if hide]
        assert sorted(part for part in hidden if part < 5) == sorted(part for part in parts if 0 < part < 5)
        assert not hidden or sum(parts) == sum(hidden) or (len(hidden) > 1 and sum(hidden) > 5)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("For cause 2 (1 event), it grew.", f"For cause 2 ({HIDDEN} events), it grew."),
        ("Cause type 2 diabetes has few events (3) for its hazard's terms (4).", None),
        (
            "397 subjects have values, with as few as 2 at risk.",
            f"{HIDDEN} subjects have values, with as few as {HIDDEN} at risk.",
        ),
        ("1,203 readings differ by 3% or 2.5, up to 4 SDs.", "1,203 readings differ by 3% or 2.5, up to 4 SDs."),
    ],
)
def test_counts_in_messages(text, shown):
    assert Counts(fit_of().fitted, 5).text(text) == (shown or text.replace("(3)", f"({HIDDEN})"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"min_count": 2.5}, "min_count= takes"),
        ({"min_count": True}, "min_count= takes"),
        ({"unit": 3}, "unit= takes"),
        ({"unit": {"dbp": "mmHg"}}, "no biomarker 'dbp'"),
        ({"unit": {"years": "mmHg"}}, "takes years, months"),
        ({"records": {"Visits": VISITS}}, "not its .table"),
        ({"tables": [VISITS]}, "tables= takes"),
    ],
)
def test_mistaken_arguments(report, options, words):
    with pytest.raises(jmh.ModelError, match=words):
        report(fit_of(), **options)
