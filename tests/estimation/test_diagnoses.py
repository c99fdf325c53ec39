"""What a fit says of its troubles is true, and does not depend on the origin or the unit of time."""

import warnings

import numpy as np
import polars as pl
import pytest
from slow_cases import with_slow

import jmh_polars as jmh


def panel(seed, times, n=400, slope=0.0, omega=0.6):
    rng, time = np.random.default_rng(seed), np.tile(np.array(times, float), n)
    b, slopes, omegas = rng.normal(size=(3, n)) * [[1], [slope], [omega]]
    i = np.repeat(np.arange(n), len(times))
    y = b[i] + slopes[i] * time + np.exp(omegas[i] / 2) * rng.normal(size=len(i))
    return pl.DataFrame({"id": i, "time": time, "y": y, "sex": i % 2})


def said(model, *tables, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(*tables, **options)
    return fit, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("mean", "variance", "times"),
    [
        ("time + (time | id)", "1", [0, 1]),
        ("time + (time | id)", "time", [70, 71]),
        ("1 + (1 | id)", "1", [0]),
        ("sex + (sex | id)", "1", [0, 1, 2]),
        ("1 + (1 | id)", "1 + (sex | id)", [0, 1, 2, 3]),
    ],
)
def test_variances_that_the_visits_cannot_tell_apart_are_warned_of(mean, variance, times):
    fit, message = said(jmh.JointModel(f"y ~ {mean}", f"~ {variance}"), panel(1, times, slope=0.5), se="none")
    assert "cannot tell the variances" in message and "cannot tell" in fit.message and "nan" not in message


def test_a_few_subjects_with_a_third_visit_identify_them():
    visits = pl.concat([panel(1, [0, 1], 2000, 0.5), panel(2, [0, 1, 3], 3, 0.5).with_columns(pl.col("id") + 5001)])
    assert "cannot tell" not in said(jmh.JointModel("y ~ time + (time | id)"), visits, se="none")[1]


@pytest.mark.parametrize("seed", with_slow(range(8), *range(2, 8)))
def test_needless_slopes_in_the_mean_are_not_blamed_on_omega(seed):
    fit, message = said(jmh.JointModel("y ~ time + (time + I(time^2) | id)", "~ (1 | id)"), panel(seed, range(7)))
    assert "omega" not in message and "variability" not in message
    assert fit.converged or "b[" in message


@pytest.mark.parametrize(("origin", "unit"), [(60, 1), (0, 365.25), (2000, 1)])
def test_what_is_said_does_not_depend_on_the_origin_or_unit_of_time(origin, unit):
    model, visits = jmh.JointModel("y ~ time + (1 | id)", "~ time + (time | id)"), panel(3, range(8))
    messages = [said(model, table)[1] for table in (visits, visits.with_columns(pl.col("time") * unit + origin))]
    assert all("omega[time]" in message and "omega[Intercept]" not in message for message in messages)


def test_a_variance_near_zero_is_judged_by_the_error_that_is_printed():
    for seed in range(12):
        fit, message = said(jmh.JointModel("y ~ time + (1 | id)", "~ (1 | id)"), panel(seed, range(5), omega=0.33))
        value, error = fit.tidy().filter(term="var(omega[Intercept])").select("estimate", "std_error").row(0)
        assert bool(message) == (value < 3 * error)


def test_too_many_effects_in_the_mean_get_no_advice_about_the_variance():
    visits = panel(1, range(30), 20)
    noise = np.random.default_rng(0).normal(size=(24, len(visits)))
    visits = visits.with_columns(pl.Series(f"z{j}", column) for j, column in enumerate(noise))
    with pytest.raises(jmh.ModelError, match=r"^The model has 25 random effects, and the limit is 20\. Use fewer\.$"):
        jmh.JointModel(f"y ~ 1 + ({' + '.join(visits.columns[4:])} | id)").fit(visits)


@pytest.mark.parametrize("seed", [3, 4, 5, 9])
def test_a_needless_slope_in_the_variance_ends_promptly_on_the_boundary(seed):
    visits = panel(seed, range(8))
    fit, message = said(jmh.JointModel("y ~ time + (1 | id)", "~ time + (time | id)"), visits, se="none")
    assert fit.boundary and "omega[time] is at zero" in message and fit.history()["passes"][-1] < 60
    assert (
        fit.log_likelihood
        > jmh.JointModel("y ~ time + (1 | id)", "~ time + (1 | id)").fit(visits).log_likelihood - 0.05
    )


@pytest.mark.parametrize(
    ("correlation", "too_few", "enough"),
    [
        ("serial", [0, 1, 2], [0, 1, 3]),
        ("same_time", [0, 0, 0], [0, 0, 1]),
        (["serial", "same_time"], [0, 0, 1, 1], [0, 0, 1, 3]),
    ],
)
def test_terms_of_the_residuals_that_the_visits_cannot_tell_are_named(correlation, too_few, enough):
    model = jmh.JointModel("y ~ 1 + (1 | id)", correlation=correlation)
    message = said(model, panel(1, too_few), se="none")[1]
    assert "cannot tell the residuals' terms" in message and "remove that random effect" not in message
    assert all(term in message for term in np.atleast_1d(correlation))
    assert "cannot tell" not in said(model, panel(1, enough), se="none")[1]


def pressures(*names):
    sbp, dbp = (100 + 8 * panel(seed, range(5), 100)["y"] for seed in (1, 2))
    visits = panel(3, range(5), 100).with_columns(sbp=sbp, dbp=dbp, pp=sbp - dbp, log=sbp.log())
    visits = visits.with_columns(mean=((sbp + 2 * dbp) / 3).round(), own=sbp + pl.col("y").first().over("id"))
    return jmh.JointModel([f"{name} ~ 1 + (1 | id)" for name in names]), visits


@pytest.mark.parametrize("named", ["sbp, dbp and pp", "sbp and log", "sbp and own"])
def test_biomarkers_that_determine_one_another_are_refused(named):
    model, visits = pressures("y", *named.replace(" and", ",").split(", "))
    with pytest.raises(jmh.DataError, match=f"The biomarkers {named} determine one another"):
        model.fit(visits)


def test_biomarkers_that_do_so_but_for_rounding_are_named_and_no_effect_is_blamed():
    message = said(*pressures("sbp", "dbp", "mean"), se="none")[1]
    assert "sbp, dbp and mean determine one another" in message and "random effect" not in message
    assert not said(*pressures("sbp", "dbp", "y"), se="none")[1]


def test_biomarkers_that_are_never_read_together_have_no_correlation_to_estimate():
    model, visits = pressures("sbp", "dbp")
    visits = visits.with_columns(
        sbp=pl.when(pl.col("time") < 2).then("sbp"), dbp=pl.when(pl.col("time") > 1).then("dbp")
    )
    assert "No row of visits has both biomarkers of cor(sbp, dbp)" in said(model, visits)[1]


def test_interpolated_values_are_found_before_they_are_blamed():
    line = pl.col("y").first().over("id") + pl.col("time") * pl.col("y").last().over("id")
    visits = panel(1, range(5), 100, 0.5).with_columns(y=pl.when(pl.col("id") % 4 == 0).then(line).otherwise("y"))
    message = said(jmh.JointModel("y ~ time + (time | id)", "~ (1 | id)"), visits, se="none")[1]
    assert "fits the values of 25 subjects exactly" in message


def test_a_stall_without_a_cause_blames_no_random_effect(monkeypatch):
    monkeypatch.setattr("jmh_polars.estimation.ascent.Ascent._search", lambda *_, **__: False)
    message = said(jmh.JointModel("y ~ time + (1 | id)", "~ (1 | id)"), panel(1, range(5)), se="none")[1]
    assert "No cause was found" in message and "random effect" not in message


def test_numpys_own_error_never_escapes(monkeypatch):
    monkeypatch.setattr("jmh_polars.estimation.maximise.first_point", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with pytest.raises(jmh.ModelError, match="too large or too small"):
        jmh.JointModel("y ~ time + (1 | id)").fit(panel(1, range(5)))
