"""The tests against R's cox.zph (data/zph.R, survival 3.5) and naive sums; the flag, its remedy and the plot."""

import functools
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from records_cases import CONTROL, checked, finding, flags, records

import jmh_polars as jmh
from jmh_polars.inference.checks import finding as findings
from jmh_polars.inference.checks.of_hazards import _changing, trends_of
from jmh_polars.inference.tables.estimates import Label

TESTS, NAME = Path(__file__).parents[2], "proportional_hazards"
VISITS, ROWS = (pl.read_csv(TESTS / "estimation" / "data" / f"cox_{name}.csv") for name in ("visits", "subjects"))
ZPH = pl.read_csv(Path(__file__).parent / "data" / "zph.csv")
STRATIFIED = "Surv(entry, exit, cause) ~ x + drug + strata(site)"


def cox(hazard, rows, visits=VISITS, **options):
    model = {"mean": "y ~ t + (t | id)", "variance": "~ 1", "hazard": hazard, "time": "t", "association": "none"}
    return checked(visits, rows, model=model, control=replace(CONTROL, tolerance=1e-6), **options)


def statistics(fit):
    return fit.proportional_hazards()["statistic"].to_list()


@functools.cache
def fading():
    tables = records.cohort(3000, 1, alpha=1.2, rate=0.05, fades_at=2)
    return *tables, checked(*tables)


@pytest.mark.parametrize(
    ("name", "hazard", "rows", "options"),
    [
        ("stratified", STRATIFIED, ROWS, {}),
        ("weighted", STRATIFIED, ROWS, {"weights": "w", "se": "profile"}),
        ("factor", "Surv(exit, cause) ~ x * drug + site", ROWS.unique("id", keep="last"), {}),
    ],
)
def test_without_an_association_the_table_is_that_of_cox_zph(name, hazard, rows, options):
    ours, theirs = cox(hazard, rows, **options).proportional_hazards(), ZPH.filter(fit=name)
    assert ours.columns == ["submodel", "cause", "term", "statistic", "df", "p_value"]
    assert ours.select(pl.col("cause").cast(int), "term", "df").rows() == theirs.select("cause", "term", "df").rows()
    for column in ("statistic", "p_value"):
        assert ours[column].to_list() == pytest.approx(theirs[column].to_list(), abs=1e-5)


def test_robust_tests_gain_nothing_from_larger_weights_or_from_copies_in_a_cluster():
    once = statistics(cox(STRATIFIED, ROWS, weights="w"))
    larger = ROWS.with_columns(pl.col("w") * 100)
    assert statistics(cox(STRATIFIED, larger, weights="w")) == pytest.approx(once, abs=1e-5)
    assert statistics(cox(STRATIFIED, larger, weights="w", se="none")) == pytest.approx(once, abs=1e-5)
    rows, visits = (
        pl.concat([table, table.with_columns(pl.col("id") + 1000)]) for table in (ROWS.with_columns(pair="id"), VISITS)
    )
    assert statistics(cox(STRATIFIED, rows, visits, weights="w", cluster="pair")) == pytest.approx(once, abs=1e-5)


@pytest.mark.parametrize("association", ["shared", "value"])
def test_with_an_association_and_delayed_entry_the_tests_are_those_of_a_dense_grid(association):
    visits, subjects = records.cohort(300, 2, rate=0.08)
    subjects = subjects.with_columns(pl.col("cause").clip(0, 1), entry=pl.col("id") % 3 * 0.4)
    subjects = subjects.filter(pl.col("exit") > pl.col("entry"))
    visits = visits.join(subjects, on="id", how="semi")
    model = {"variance": "~ 1", "hazard": "Surv(entry, exit, cause) ~ age", "association": association}
    model |= {"mean": "sbp ~ age + age:years + (1 | id)"}
    fit = checked(visits, subjects, model=model, se="robust", control=replace(CONTROL, tolerance=1e-5))
    found, base = fit.solution.parameters, fit.baseline_hazard()
    time, b = base["time"].to_numpy(), np.linspace(-7, 7, 141) * found.sigma[0, 0] ** 0.5
    rates, values, at_events = [], [], []
    for id_, exit_, cause, age, entry in subjects.iter_rows():
        seen, y = visits.filter(id=id_).select("years", "sbp").to_numpy().T
        mean, mean_seen = (found.beta @ [1 + 0 * t, age + 0 * t, age * t] for t in (time, seen))
        x = np.stack(np.broadcast_arrays(age, b[:, None] + mean * (association == "value")), axis=-1)
        eta, event = x @ found.hazard[0], (time == exit_) * cause
        log = eta @ event - np.exp(eta) @ (base["hazard"].to_numpy() * (time <= exit_)) - b**2 / found.sigma[0] / 2
        log -= ((y - mean_seen - b[:, None]) ** 2).sum(axis=1) / np.exp(found.tau) / 2
        posterior = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
        rates.append(posterior @ np.exp(eta) * (entry < time) * (time <= exit_))
        values.append(np.einsum("b,bt,btj->tj", posterior, np.exp(eta), x) / (posterior @ np.exp(eta))[:, None])
        at_events.append((event, np.einsum("b,btj->tj", posterior, x)))
    (events, at_event), rates, values = map(np.array, zip(*at_events, strict=True)), np.array(rates), np.array(values)
    expected = rates / rates.sum(axis=0)
    means = np.einsum("it,itj->tj", expected, values)
    trend = 1 - np.cumprod(np.append(1, 1 - 1 / (rates > 0).sum(axis=0)))[:-1]
    at_event, values = (np.dstack([part - means, trend[:, None] * (part - means)]) for part in (at_event, values))
    scores = np.einsum("it,itj->ij", events, at_event) - np.einsum("it,itj->ij", expected, values)
    information, seen, unseen = np.einsum("it,itj,itk->jk", expected, values, values), [0, 2], [1, 3]
    slopes = np.linalg.solve(information[np.ix_(seen, seen)], information[np.ix_(seen, unseen)])
    rest = scores[:, unseen] - scores[:, seen] @ slopes
    information[np.ix_(unseen, unseen)] = information[np.ix_(unseen, seen)] @ slopes + rest.T @ rest
    scores = scores[:, 2:] - scores[:, :2] @ np.linalg.solve(information[:2, :2], information[:2, 2:])
    score, variance = scores.sum(axis=0), scores.T @ scores
    naive = [*(score**2 / np.diag(variance)), score @ np.linalg.solve(variance, score)]
    assert statistics(fit) == pytest.approx(naive, abs=2e-3)


def test_a_nonlinear_association_that_equals_the_shared_one_has_its_tests():
    class Roundabout(jmh.Association):
        def features(self, process):
            b, omega = map(process.effect, process.effect_names)
            return {"b": b, "omega": omega.exp().log()}

    tables = records.cohort(600, 3, rate=0.05)
    shared, roundabout = (checked(*tables, model={"association": one}, se="none") for one in ("shared", Roundabout()))
    assert statistics(roundabout) == pytest.approx(statistics(shared), abs=0.01)


def test_an_association_that_fades_is_flagged_with_its_remedy():
    _, subjects, fit = fading()
    assert flags(fit) == [NAME]
    found = finding(fit, NAME)
    assert fit.proportional_hazards().filter(cause="1", term="b[Intercept]")["p_value"].item() < 1e-3
    assert "b[Intercept]" not in found["measured"]  # it only goes with omega
    told = re.search(r"omega\[Intercept\] for cause 1 goes from about (\S+) to (\S+)\.$", found["measured"])
    assert list(map(float, told.groups())) == pytest.approx([1.2, 0], abs=0.35)
    cut = f"{subjects.filter(cause=1)['exit'].median():.2g}"
    assert found["remedy"] == f'jmh.JointModel(..., association="shared:I(years > {cut})")'
    mended = checked(*fading()[:2], model={"association": "shared:I(years > 3)"})
    assert flags(mended) == []
    periods = mended.hazard_ratios_over_time([2, 4]).filter(cause="1", term="omega[Intercept]")
    assert ((periods["log_hazard_ratio"] - pl.Series([1.2, 0])).abs() < 2.5 * periods["std_error"]).all()


def test_a_covariate_that_fades_is_flagged_unless_the_change_is_small_beside_its_effect():
    def fitted(early, late, n):
        rng = np.random.default_rng(1)
        x, first, second = rng.normal(size=n), *rng.exponential(size=(2, n))
        time = 4 * first / np.exp(early * x)
        time = np.where(time < 1, time, 1 + 4 * second / np.exp(late * x))
        subjects = pl.DataFrame({"id": np.arange(n), "x": x, "exit": np.minimum(time, 3), "cause": 1 * (time < 3)})
        visits = pl.DataFrame({"id": np.arange(n), "years": 0.0, "y": rng.normal(size=n)})
        model = {"mean": "y ~ 1", "variance": "~ 1", "hazard": "Surv(exit, cause) ~ x", "id": "id"}
        return checked(visits, subjects, model=model | {"association": "none"}, se="none")

    remedy = finding(fitted(0.6, 0, 1000), NAME)["remedy"]
    assert re.fullmatch(r'jmh.JointModel\(\.\.\., hazard="Surv\(exit, cause\) ~ x \+ x:I\(years > 1\.\d\)"\)', remedy)
    mild = fitted(1.0, 0.85, 20_000)
    assert mild.proportional_hazards()["p_value"].max() < 1e-4
    assert flags(mild) == []
    assert finding(mild, NAME)["measured"].endswith("too little to matter.")


def test_terms_whose_change_the_model_has_are_known_by_their_names():
    hazard = ["age", "smoker", "smoker:I(years > 5)", "sex", "ns(years, df=3):sex", "age:pack_years", "age:sex"]
    association = ["b[Intercept]", "b[years]", "b[age:years]", "omega[years]", "omega[years]:I(years > 5)"]
    terms = [Label("hazard", "1", name) for name in hazard] + [Label("association", "1", name) for name in association]
    assert [term.term for term in terms if term in _changing(terms, "years")] == [*hazard[1:5], *association[3:]]


def test_the_plot_follows_the_true_course():
    fit = fading()[2]
    assert len(jmh.plot.proportional_hazards(fit).axes) == 6
    first, second = jmh.plot.proportional_hazards(fit, "omega[Intercept]").axes
    time, value = first.lines[0].get_data()
    assert np.interp([0.7, 5], time, value) == pytest.approx([1.2, 0], abs=0.3)
    band = second.collections[0].get_paths()[0]
    assert band.contains_points([(time, 0.3) for time in range(1, 7)]).all()
    error = fit.tidy().filter(term="omega[Intercept]", cause="2")["std_error"].item()
    assert not band.contains_points([(3, 0.3 + 8 * error), (3, 0.3 - 8 * error)]).any()
    with pytest.raises(jmh.ModelError, match="which are age"):
        jmh.plot.proportional_hazards(fit, "sex", cause=1)
    with pytest.raises(jmh.ModelError, match="The causes are 1, 2"):
        jmh.plot.proportional_hazards(fit, cause=3)


def test_the_tests_are_saved_as_means_over_ten_events_or_more(tmp_path):
    fit = fading()[2]
    fit.save(tmp_path / "fit.jmh")
    assert trends_of(jmh.load(tmp_path / "fit.jmh").fitted) == trends_of(fit.fitted)
    few = cox(STRATIFIED, ROWS).fitted
    assert min(min(curve.share) * few.notes.events[curve.cause] for curve in trends_of(few).curves) > 9.99
    content = json.loads(json.dumps(fit.fitted.checks))
    content[NAME][3][1][0][-1].pop()
    with pytest.raises(ValueError, match="periods do not match"):
        findings.from_json(content)


def test_a_fit_without_the_tests_says_why():
    with pytest.raises(jmh.ModelError, match="were not checked"):
        jmh.load(TESTS / "output" / "data" / "version_1_shared.jmh").proportional_hazards()
    with pytest.raises(jmh.ModelError, match="has no hazard"):
        checked(*records.cohort(100, 1), model={"hazard": None}).proportional_hazards()


def test_events_at_one_time_show_no_trend():
    fit = cox("Surv(exit, cause) ~ x", ROWS.unique("id", keep="last").with_columns(exit=12))
    assert fit.proportional_hazards().select("statistic", "df", "p_value").unique().rows() == [(None, 0, None)]
    with pytest.raises(jmh.ModelError, match="at several times"):
        jmh.plot.proportional_hazards(fit)
