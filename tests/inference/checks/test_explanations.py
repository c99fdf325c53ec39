"""Each other explanation of an association is named first, its remedy works as pasted, and none hides another."""

import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from explanation_cases import explanations as ex
from records_cases import CONTROL, checked, finding, flags, records

import jmh_polars as jmh
from jmh_polars.inference.checks import bursts, sample, stage, subject_scores

slow = pytest.mark.slow
UNCHECKED = replace(CONTROL, checks=False)


def omega(fit):
    return fit.tidy().filter(term="omega[Intercept]", cause="1").select("estimate", "std_error").row(0)


def mended(fit, visits, subjects, **options):
    model, visits = ex.remedied(fit, visits)
    return checked(
        visits, subjects, model={name: getattr(model, name) for name in model.__dataclass_fields__}, **options
    )


def log_normal(n, seed, alpha):
    visits, subjects = ex.pressures(n, seed, alpha)
    return visits.with_columns(sbp=(pl.col("sbp") / 35).exp()), subjects


def deep_u(z):
    return 0.45 * z**2


@pytest.mark.parametrize(
    ("name", "draw", "size", "model", "remedy"),
    [
        ("curved_level", lambda *given: ex.pressures(*given, bend=deep_u), 2500, {}, 'association="curved(shared)"'),
        ("skewed_level", ex.skewed, 2500, ex.PLAIN, 'level="skewed"'),
        ("random_slope", lambda *given: ex.pressures(*given, slope=2), 1500, {}, "(1 + years | id)"),
        ("bursts", ex.EPISODES, 1500, {}, "bursts="),
        ("bursts", ex.STAYS, 1500, {}, "bursts="),
        ("scale", log_normal, 1200, {}, 'mean="log(sbp) ~'),
        ("same_time", ex.repeated, 500, ex.PLAIN, 'within_visit="~ 1 + (1 | id)"'),
    ],
    ids=["curved", "skewed", "slope", "episodes", "stays", "scale", "within"],
)
def test_it_is_named_alone_and_its_remedy_clears_it(name, draw, size, model, remedy):
    tables = draw(size, 2, 0.4)
    fit = checked(*tables, model=model, se="none")
    assert flags(fit) == [name]
    assert remedy in finding(fit, name)["remedy"]
    after = mended(fit, *tables, se="empirical")
    assert (after.converged, flags(after)) == (True, [])
    assert abs(omega(after)[0] - 0.4) < 3 * omega(after)[1]


@pytest.mark.parametrize(
    ("count", "hazard", "options", "term"),
    [
        (30, "", {"cluster": "practice"}, "(1 | practice)"),
        pytest.param(15, " + strata(practice)", {}, "(1 | practice)", marks=slow),
        (4, "", {"cluster": "practice"}, "factor(practice)"),
        pytest.param(12, "", {"cluster": "practice", "weights": "weight"}, "factor(practice)", marks=slow),
    ],
)
def test_sites_are_found_as_clusters_or_strata(count, hazard, options, term):
    visits, subjects = ex.pressures(1500, 4, 0.4, practices=count)
    subjects = subjects.with_columns(weight=1.0 + pl.col("id") % 2)
    fit = checked(visits, subjects, model={"hazard": ex.MODEL["hazard"] + hazard}, **options)
    assert flags(fit) == ["sites"]
    assert finding(fit, "sites")["remedy"].count(term) == 3 - bool(hazard)
    assert flags(mended(fit, visits, subjects, se="none", **options)) == []


@slow
def test_sites_of_a_large_cohort_are_tried_on_whole_sites_and_their_spread_is_right(monkeypatch):
    monkeypatch.setattr(sample, "_SUBJECTS", 4000)
    fit = checked(*ex.pressures(12_000, 1, 0, practices=300), cluster="practice")
    told = re.search(r"SD of ([.\d]+), and their mean by ([.\d]+)\..*in a sample", finding(fit, "sites")["measured"])
    assert list(map(float, told.groups())) == pytest.approx([0.3, 3], rel=0.15)


def test_sites_that_do_not_differ_pass_and_families_cannot_tell():
    visits, subjects = ex.pressures(800, 1, 0.4)
    subjects = subjects.with_columns(family=pl.col("id") // 3)
    assert checked(visits, subjects, cluster="practice").fitted.checks["sites"].passed
    found = checked(visits, subjects, cluster="family").fitted.checks["sites"]
    assert (found.flagged, found.passed) == (False, False)


@pytest.mark.parametrize(
    ("name", "drawn"), [("bursts", {"episode": (8, 5, 10, 1)}), pytest.param("random_slope", {"slope": 2}, marks=slow)]
)
def test_a_serial_correlation_does_not_silence_another_cause(name, drawn):
    tables = ex.pressures(1200 if name == "bursts" else 5000, 3, 0, **drawn)
    assert flags(checked(*tables, model={"correlation": "serial"}, se="none"))[0] == name


def test_a_true_serial_correlation_beats_a_slope_and_is_not_blamed_on_bursts():
    fit = checked(*records.cohort(1200, 5, serial=1.0), se="none")
    assert flags(fit) == ["serial"]
    assert finding(fit, "random_slope")["measured"].endswith("What serial finds explains that.")
    harmless = checked(*ex.pressures(1200, 5, 0, episode=(3, 21, 0, 1)), se="none")
    assert flags(harmless) == []
    assert finding(harmless, "bursts")["measured"].endswith("They are like the other readings.")


@pytest.mark.parametrize("model", [{}, pytest.param({"correlation": "serial"}, marks=slow)], ids=str)
def test_treatment_is_flagged_until_it_is_a_covariate(model):
    tables = ex.pressures(3000, 1, 0, step=20)
    fit = checked(*tables, model=model, se="none")
    assert flags(fit) == ["serial"]
    assert finding(fit, "serial")["remedy"] is None
    assert "After a high reading, a subject's later ones stay lower" in finding(fit, "serial")["measured"]
    assert flags(mended(fit, *tables, se="none")) == []


def test_same_time_in_the_model_leads_on_to_within_visit():
    fit = checked(*ex.repeated(500, 1, 0.6), model=ex.PLAIN | {"correlation": "same_time"}, se="none")
    assert finding(fit, "same_time")["remedy"] == 'jmh.JointModel(..., correlation=None, within_visit="~ 1 + (1 | id)")'


@slow
def test_a_refused_pair_is_never_advised():
    visits, subjects = records.cohort(1500, 1, serial=0.25)
    twice = pl.concat([visits] * 2)
    twice = twice.with_columns(pl.col("sbp") + np.random.default_rng(1).normal(0, 4, len(twice)))
    fit = checked(twice, subjects, model={"within_visit": "~ 1"}, se="none")
    assert flags(fit) == ["serial"]
    after = mended(fit, twice, subjects, se="none")
    assert (after.model.correlation, after.model.within_visit, flags(after)) == ("serial", None, [])


def test_a_trial_that_reaches_no_maximum_is_reported_and_not_advised(monkeypatch):
    monkeypatch.setitem(stage._ROUGH, "max_iterations", 1)
    found = finding(checked(*ex.skewed(1500, 1, 0), model=ex.PLAIN, se="none"), "skewed_level")
    assert (found["flagged"], found["remedy"]) == (True, None)
    assert "ran away, and reached no maximum. So no remedy is advised." in found["measured"]


@slow
def test_variability_that_skewed_levels_invented_is_said_to_vanish():
    tables = ex.skewed(4000, 3, 0, var_omega=0)
    fit = checked(*tables, model=ex.PLAIN)
    assert finding(fit, "skewed_level")["remedy"] == 'jmh.JointModel(..., variance="~ 1", level="skewed")'
    assert mended(fit, *tables).converged


def test_a_fit_whose_level_all_but_fixes_its_variability_says_so():
    rng, n = np.random.default_rng(1), 1500
    z, rest = rng.normal(size=(2, n, 1))
    readings = 135 + 13 * z + 10 * np.exp(0.4 * z + 0.17 * rest) * rng.normal(size=(n, 6))
    tables = ex._exams(np.arange(6.0), readings, rng.exponential(20 / np.exp(0.3 * z[:, 0])), 10)
    with pytest.warns(jmh.ConvergenceWarning, match=r"can hardly be told apart: the level explains [789]\d%"):
        fit = jmh.JointModel(**ex.PLAIN).fit(*tables, control=UNCHECKED)
    assert "can hardly be told apart" in str(fit.summary())
    assert "skewness of about 0.0" in finding(checked(*tables, model=ex.PLAIN), "skewed_level")["measured"]


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        (pl.col("sbp") > 140, r"takes only 2 distinct values \(0, 1\)"),
        (pl.col("sbp").clip(120), "are 120, at the bottom of its range"),
        (pl.col("sbp").round().clip(upper_bound=160), "are 160, at the top of its range"),
    ],
)
def test_a_limit_is_told_before_the_fit_begins(readings, words, monkeypatch):
    visits, subjects = ex.pressures(300, 1, 0)
    monkeypatch.setattr("jmh_polars.model.maximise", lambda *_, **__: pytest.fail("the fit began"))
    with pytest.raises(jmh.DataWarning, match=words):
        jmh.JointModel(**ex.MODEL).fit(visits.with_columns(readings.cast(float)), subjects)


def test_a_pile_is_flagged_first_and_rounding_is_not():
    visits, subjects = ex.pressures(800, 1, 0)
    assert not finding(checked(records.rounded(visits, 10), subjects, se="none"), "limit")["flagged"]
    fit = checked(visits.with_columns(pl.col("sbp").clip(110)), subjects, se="none")
    assert flags(fit)[0] == "limit"
    assert not fit.fitted.checks["scale"].passed


@pytest.mark.parametrize("ties", ["breslow", pytest.param("grouped", marks=slow)])
def test_grouped_ties_are_not_advised_where_only_the_events_are_rounded(ties):
    visits, subjects = records.cohort(500, 8, rate=0.1)
    rounded = subjects.with_columns(exit=pl.when(pl.col("cause") > 0).then(pl.col("exit").ceil()).otherwise("exit"))
    found = finding(checked(visits, rounded, model={"ties": ties}, se="none"), "ties")
    assert (found["flagged"], found["remedy"]) == (True, None)
    assert "the events seem to be rounded and the censoring not" in found["measured"]


@pytest.mark.parametrize(
    "model",
    [
        {},
        pytest.param({"association": "latent"}, marks=slow),
        pytest.param({"hazard": "Surv(entry, exit, cause) ~ age"}, marks=slow),
        pytest.param({"level": "skewed"}, marks=slow),
        pytest.param({"ties": "grouped"}, marks=slow),
        pytest.param({"baseline": "weibull"}, marks=slow),
    ],
    ids=str,
)
def test_the_score_of_a_bend_foretells_the_curved_fit(model, monkeypatch):
    visits, subjects = ex.pressures(2500, 1, 0.4, bend=lambda z: 0.6 * z + 0.08 * z**2)
    subjects = subjects.with_columns(pl.col("exit").ceil() if "ties" in model else pl.col("exit"), entry=0.5)
    subjects = subjects.filter(pl.col("exit") > 0.5) if "hazard" in model else subjects
    visits, seen, bends = visits.join(subjects, on="id", how="semi"), [], subject_scores.SubjectScores.bends
    monkeypatch.setattr(subject_scores.SubjectScores, "bends", lambda *given: seen.append(bends(*given)) or [])
    plain = checked(visits, subjects, model=model, se="none").model
    curved = replace(plain, association=jmh.Curved(plain.association)).fit(visits, subjects, control=UNCHECKED)
    wald = curved.tidy().filter(pl.col("term").str.ends_with("^2"))["statistic"]
    assert [bend.z for bend in seen[0]] == pytest.approx(wald.to_list(), abs=0.4)


def test_the_number_of_close_triples_by_chance_is_that_of_uniform_visits():
    rng, windows = np.random.default_rng(1), np.array([0.02, 0.1, 0.3])
    times = np.sort(np.column_stack([np.zeros(20_000), rng.random((20_000, 6)), np.ones(20_000)]))
    seen = ((times[:, 2:] - times[:, :-2])[..., None] <= windows).sum(axis=(0, 1))
    assert seen == pytest.approx(bursts._by_chance(windows, np.ones(20_000), np.full(20_000, 7)), rel=0.08)


@slow
@pytest.mark.parametrize(
    "model",
    [
        {"association": "curved(value)"},
        {"level": "skewed"},
        {"within_visit": "~ 1 + (1 | id)"},
        {"mean": "sbp ~ age + years + (1 | id) + (1 | practice)", "variance": "~ age + (1 | id) + (1 | practice)"},
        {"mean": [ex.MODEL["mean"], "other ~ 1 + (1 | id)"], "variance": "~ 1", "within_visit": "~ 1"},
    ],
    ids=str,
)
def test_the_new_options_are_quiet_when_right_and_see_gross_errors(model):
    visits, subjects = ex.pressures(1000, 6, 0.4, practices=25 * ("practice" in model.get("variance", "")))
    if "within_visit" in model:
        rng, visits = np.random.default_rng(1), pl.concat([visits] * 2)
        noise = rng.normal(0, 5, (2, len(visits))) * np.exp(rng.normal(0, 0.3, 1000))[visits["id"]]
        other = rng.normal(0, 9, 1000)[visits["id"]] + np.tile(rng.normal(0, 6, len(visits) // 2), 2) + noise[1]
        visits = visits.with_columns(pl.col("sbp") + noise[0], other=other)
    expected = {"heavy_tails"} if model.get("variance") == "~ 1" else set()
    assert set(flags(checked(visits, subjects, model=model, se="none"))) <= expected
    spoilt = records.mistyped(visits, 1, "hundred", 0.004)
    fit = checked(spoilt, subjects, model=model, se="none")
    assert flags(fit)[0] == "outliers"
    assert len(fit.outliers(spoilt, subjects)) > 0.002 * len(visits)


def test_skewed_readings_do_not_pass_for_skewed_levels():
    rng, n = np.random.default_rng(1), 6000
    readings = 135 + rng.normal(0, 7, (n, 1)) + 14 * (rng.gamma(4, size=(n, 3)) - 4) / 2
    tables = ex._exams(np.arange(3.0), readings - 135, rng.exponential(20, n) + 2, 10)
    found = checked(*tables, model=ex.PLAIN | {"variance": "~ 1", "family": "t"}, se="none").fitted.checks[
        "skewed_level"
    ]
    assert found.passed
