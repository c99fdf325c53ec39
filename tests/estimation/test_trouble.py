"""Fits that have no ordinary maximum, or would not finish, say so and why."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.likelihood import limits

VISITS, SUBJECTS = jmh.simulate(500, "linear", seed=3)
MODEL = jmh.JointModel(**jmh.true_model("linear"))


class Spread(jmh.Association):
    def features(self, process):
        return {"sd": (process.log_variance / 2).exp()}


def troubled(model, visits, subjects, match, passes=200, **options):
    with pytest.warns(jmh.ConvergenceWarning, match=match):
        fit = model.fit(visits, subjects, **options)
    assert np.isfinite([*fit.tidy()["estimate"], fit.log_likelihood]).all()
    assert fit.history()["passes"][-1] < passes
    return fit


@pytest.mark.parametrize("seed", range(6))
def test_a_variance_that_is_truly_zero(seed):
    troubled(MODEL, *jmh.simulate(1_000, "homogeneous", seed=seed), r"omega\[Intercept\]")


@pytest.mark.parametrize("replicate", [27, 66, 72])
@pytest.mark.slow
def test_a_score_that_is_noise_near_a_variance_of_zero_gets_a_finer_rule(replicate):
    cohort = jmh.simulate(2_000, "homogeneous", seed=[1, 3996107166, replicate, 2_000], visit_number=True)
    troubled(jmh.JointModel(**jmh.true_model("linear", visit_number=True)), *cohort, r"omega\[Intercept\]", passes=400)


def test_a_singular_sigma():
    """Each subject's slope is half its intercept, and its noise has less slope than chance would give."""
    rng, time = np.random.default_rng(0), np.array([0.0, 1, 2, 3])
    noise = rng.normal(size=(200, 4))
    noise -= 0.5 * noise @ np.outer(time - 1.5, time - 1.5) / 5
    y = rng.normal(size=(200, 1)) * (1 + time / 2) + noise
    visits = pl.DataFrame({"id": np.arange(800) // 4, "time": np.tile(time, 200), "y": y.ravel()})
    fit = troubled(jmh.JointModel("y ~ time + (time | id)"), visits, None, r"singular: b\[time\]")
    assert (fit.converged, fit.solution.boundary) == (False, True)


@pytest.mark.parametrize(("seed", "hazard"), [(9, None), (23, MODEL.hazard)])
def test_a_fit_on_the_boundary_is_no_worse_than_the_model_that_it_contains(seed, hazard):
    tables, constant = jmh.simulate(300, "homogeneous", seed=seed), replace(MODEL, variance="~ 1", hazard=hazard)
    fit = troubled(replace(constant, variance="~ (1 | id)"), *tables, r"variance of omega\[Intercept\] is (at|near)")
    assert fit.converged or fit.solution.boundary
    assert fit.log_likelihood >= constant.fit(*tables).log_likelihood


def test_separation_in_a_rare_cause():
    subjects = SUBJECTS.with_columns(exposed=(pl.col("id") % 5 == 0) & (pl.col("cause") != 1))
    model = replace(MODEL, hazard="Surv(event_time, cause) ~ x2 + exposed")
    assert not troubled(model, VISITS, subjects, "Cause 1 .* separation in exposed").converged


def test_subjects_whose_values_never_change():
    visits = VISITS.with_columns(y=pl.when(pl.col("id") % 3 == 0).then(pl.col("y").first().over("id")).otherwise("y"))
    model = replace(MODEL, mean="y ~ x1 + (1 | id)")
    assert not troubled(model, visits, SUBJECTS, "never change", control=jmh.Control(checks=False)).converged


def test_the_limit_on_iterations_leaves_a_fit_to_go_on_from():
    short = troubled(MODEL, VISITS, SUBJECTS, "limit of 2 iterations", control=jmh.Control(max_iterations=2))
    assert not short.converged
    assert MODEL.fit(VISITS, SUBJECTS, start=short).converged


def test_a_response_that_the_mean_repeats():
    with pytest.raises(jmh.DataError, match="explain the response exactly"):
        replace(MODEL, mean="y ~ copy + (1 | id)").fit(VISITS.with_columns(copy=2 * pl.col("y")), SUBJECTS)


def test_too_many_nodes_are_refused():
    with pytest.raises(jmh.ModelError, match=r"nodes a subject.*fewer random effects"):
        replace(MODEL, variance="~ time + (bs(time, df=6) | id)").fit(VISITS, SUBJECTS)


def test_too_much_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "fits_in_memory", lambda needed: needed < 1e6)
    with pytest.raises(jmh.ModelError, match=r"half the memory.*exact=True"):
        replace(MODEL, association="value").fit(VISITS, SUBJECTS, control=jmh.Control(exact=True))


RARE = jmh.JointModel("y ~ rare + time + (1 | id)", "~ rare + (1 | id)", "Surv(event_time, cause) ~ x1")


@pytest.mark.parametrize("which", with_slow(range(8), *range(1, 8)))
@pytest.mark.parametrize(("spread", "reference"), [(0, False), (30, False), (0, True)])
def test_a_variance_term_without_a_limit_is_named(which, spread, reference):
    """The level has one visit. The wider the subjects' spread, the sooner the likelihood levels off."""
    lone = SUBJECTS.filter(pl.col("event_time") < 0.25)["id"][which]
    visits = VISITS.with_columns(pl.col("y") + spread * pl.col("id").sin())
    with pytest.warns(jmh.ConvergenceWarning, match="coefficient of rare in the variance is extreme") as said:
        fit = RARE.fit(visits, SUBJECTS.with_columns(rare=((pl.col("id") == lone) != reference).cast(pl.Int64)))
    assert not fit.converged
    assert str(said[0].message).count("coefficient of rare") == 1


@pytest.mark.parametrize("which", with_slow(range(4), 1, 2, 3))
@pytest.mark.parametrize("scale", [1, 0.01, 100])
def test_a_level_with_one_subject_and_many_visits_has_a_limit(which, scale):
    rare = pl.col("id") == SUBJECTS.filter(pl.col("event_time") > 3)["id"][which]
    noise = pl.Series(np.random.default_rng(which).normal(size=len(VISITS)))
    visits = VISITS.with_columns(y=pl.when(rare).then(scale * noise).otherwise("y"))
    model = replace(RARE, mean="y ~ rare * time + (1 | id)")
    assert model.fit(
        visits, SUBJECTS.with_columns(rare=rare.cast(pl.Int64)), control=jmh.Control(checks=False)
    ).converged


@pytest.mark.parametrize("sampled", with_slow([0, 6, 12, 18], 0, 12, 18))
def test_a_level_with_one_visit_in_the_pilots_sample_does_not_spoil_the_fit(sampled):
    visits, subjects = jmh.simulate(15_500, seed=1)
    subjects = subjects.sort("event_time").with_row_index("place")
    unsampled = subjects.filter(pl.col("place") % 6 != 0, pl.col("event_time") > 1.3).sample(12, seed=1)["id"]
    rare = pl.col("id").is_in(unsampled.implode()) | (pl.col("place") == sampled)
    model = jmh.JointModel("y ~ rare + time + (1 | id)", "~ rare + (1 | id)", "Surv(event_time, cause) ~ x1")
    fit = model.fit(visits.filter(pl.col("time") < 1.3), subjects.with_columns(rare=rare.cast(pl.Int64)), se="none")
    assert fit.converged
    assert abs(fit.solution.parameters.tau[1]) < 1


def test_small_strata_are_warned_of_where_the_hazard_has_random_effects():
    model = replace(MODEL, hazard="Surv(event_time, cause) ~ x3 + strata(set)")
    troubled(model, VISITS, SUBJECTS.with_columns(set=pl.col("id") // 10), "small risk sets")
    assert model.fit(VISITS, SUBJECTS.with_columns(set=pl.col("id") // 200)).converged
    assert replace(model, association="none").fit(VISITS, SUBJECTS.with_columns(set=pl.col("id") // 10)).converged


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_far_nodes_of_a_refined_rule_add_nothing_for_a_subject_with_one_visit(seed):
    model = jmh.JointModel("y ~ x1 + time + (1 | id)", "~ x1 + (1 | id)", "Surv(event_time, cause) ~ x1 + x2")
    assert replace(model, association=Spread()).fit(*jmh.simulate(600, seed=seed), se="none").converged


@pytest.mark.parametrize(
    ("scenario", "subjects", "seed"), [("spline", 200, 10), pytest.param("strong", 200, 2013, marks=pytest.mark.slow)]
)
def test_a_steep_nonlinear_association_that_varies_in_time_has_the_errors_of_exact_sums(scenario, subjects, seed):
    x, z = ("x1", "time") if scenario == "spline" else ("x1 + x2 + x3", "1")
    formulas = f"y ~ {x} + time + ({z} | id)", "~ x1 + time + (1 | id)", f"Surv(event_time, cause) ~ {x}"
    model, cohort = jmh.JointModel(*formulas, association=Spread()), jmh.simulate(subjects, scenario, seed=seed)
    quick = model.fit(*cohort)
    exact = model.fit(*cohort, start=quick, control=jmh.Control(exact=True)).tidy()
    assert ((quick.tidy()["estimate"] - exact["estimate"]) / exact["std_error"]).abs().max() < 0.04
    assert quick.tidy()["std_error"].to_numpy() == pytest.approx(exact["std_error"].to_numpy(), rel=0.03)


def test_a_stall_far_from_the_maximum_is_no_boundary_fit(monkeypatch):
    monkeypatch.setattr("jmh_polars.estimation.ascent.Ascent._search", lambda *_, **__: False)
    monkeypatch.setattr("jmh_polars.estimation.diagnosis.singular", lambda *_: "Sigma is singular.")
    assert not troubled(MODEL, VISITS, SUBJECTS, "No step raised the likelihood", se="none").boundary


def test_an_extreme_variance_does_not_hide_why_a_fit_stopped():
    noise = np.random.default_rng(0).normal(size=len(VISITS))
    visits = VISITS.with_columns(y=pl.Series(noise) * (1 + 500 * (pl.col("id") % 2)), group=pl.col("id") % 2)
    model, control = jmh.JointModel("y ~ 1", "~ group", id="id"), jmh.Control(tolerance=1e-300, max_iterations=40)
    troubled(model, visits, None, "group in the variance is extreme.*(limit of 40|No step)", control=control)
