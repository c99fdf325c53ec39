"""What must not change a fit, and what a user sees of the iteration."""

import _thread
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from written_features import Written

import jmh_polars as jmh
from jmh_polars.estimation import maximise
from jmh_polars.estimation.progress import Progress

VISITS, SUBJECTS = jmh.simulate(600, "linear", seed=1)
MODEL = jmh.JointModel(**jmh.true_model("linear"))
MEAN = Written(lambda process: process.mean)
SLOPES = jmh.JointModel(
    "y ~ x1 + time + (time | id)", "~ time + (1 | id)", "Surv(event_time, cause) ~ x1", association="value"
)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(VISITS, SUBJECTS)


def assert_same_fit(one, other, shift=0.005):
    one, other = one.tidy(), other.tidy()
    assert ((one["estimate"] - other["estimate"]) / one["std_error"]).abs().max() < shift
    assert (one["std_error"] / other["std_error"] - 1).abs().max() < 0.005


def test_plain_em_climbs_steadily_to_the_same_optimum(fit):
    plain = MODEL.fit(VISITS, SUBJECTS, control=jmh.Control(method="em"))
    assert_same_fit(fit, plain)
    assert set(plain.history()["step"]) == {"start", "em"}
    assert plain.history()["log_likelihood"].diff().min() > -1e-3
    assert len(plain.history()) > 2 * len(fit.history())


def test_plain_em_includes_the_survival_part_of_the_mean():
    model = replace(MODEL, association="value")
    assert_same_fit(model.fit(VISITS, SUBJECTS), model.fit(VISITS, SUBJECTS, control=jmh.Control(method="em")))


@pytest.mark.parametrize("association", ["shared", "value"])
def test_bits_do_not_depend_on_threads(association):
    tables, model = jmh.simulate(2_200, "linear", seed=2), replace(MODEL, association=association)
    one, three = (model.fit(*tables, se="robust", control=jmh.Control(threads=n)) for n in (1, 3))
    assert_frame_equal(one.tidy(), three.tidy(), check_exact=True)
    assert_frame_equal(one.baseline_hazard(), three.baseline_hazard(), check_exact=True)
    assert one.log_likelihood == three.log_likelihood


def test_units_and_origins_only_rescale(fit):
    def convert(table):
        return table.with_columns(
            pl.col("^(time|event_time)$") * 365.25, pl.col("^y$") * 1e-4, pl.col("x2") * 1e3 + 1e6
        )

    other = MODEL.fit(convert(VISITS), convert(SUBJECTS))
    keep = (pl.col("term") != "Intercept") & pl.col("statistic").is_not_null()
    ours, theirs = (f.tidy().filter(keep)["statistic"].to_list() for f in (fit, other))
    assert theirs == pytest.approx(ours, abs=0.005, rel=1e-3)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood - len(VISITS) * np.log(1e-4), abs=1e-3)
    assert abs(len(other.history()) - len(fit.history())) <= 1


def test_latent_equals_shared_with_intercepts_only(fit):
    assert_same_fit(fit, replace(MODEL, association="latent").fit(VISITS, SUBJECTS))


@pytest.mark.parametrize("association", ["shared", "value"])
def test_splitting_rows_changes_nothing(association):
    whole = SUBJECTS.with_columns(entry=0.0)
    middle = pl.col("event_time") * 0.37
    halves = pl.concat(
        [whole.with_columns(event_time=middle, cause=pl.col("cause") * 0), whole.with_columns(entry=middle)]
    )
    model = replace(MODEL, association=association)
    in_rows = replace(model, hazard=model.hazard.replace("Surv(", "Surv(entry, "))
    assert_same_fit(model.fit(VISITS, SUBJECTS), in_rows.fit(VISITS, halves), shift=1e-6)


def test_a_whole_weight_repeats_the_subject():
    subjects = SUBJECTS.with_columns(w=1 + (pl.col("id") % 3 == 0))
    twice = [pl.concat([t, t.filter(pl.col("id") % 3 == 0).with_columns(-pl.col("id"))]) for t in (VISITS, SUBJECTS)]
    weighted, repeated = MODEL.fit(VISITS, subjects, weights="w", se="profile"), MODEL.fit(*twice)
    assert_same_fit(weighted, repeated)
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=0.01)


def test_interpolated_sums_equal_exact_ones():
    rng = np.random.default_rng(1)
    visits = VISITS.filter(pl.col("id") <= 300)
    visits = visits.with_columns(y=pl.col("y") + pl.col("time") * rng.normal(size=301)[visits["id"]])
    controls = (jmh.Control(exact=exact, checks=False) for exact in (False, True))  # the hazards never saw these slopes
    quick, exact = (SLOPES.fit(visits, SUBJECTS.head(300), control=control) for control in controls)
    assert quick.solution.time_pieces > 0
    assert exact.solution.time_pieces == 0
    assert_same_fit(quick, exact, shift=0.02)


def test_the_recorded_quadrature_error_is_honest():
    tables, model = jmh.simulate(1_000, "strong", seed=1), jmh.JointModel(**jmh.true_model("strong"))
    usual = model.fit(*tables)
    fine = model.fit(*tables, control=jmh.Control(quadrature_tolerance=2e-4, tolerance=1e-5))
    assert fine.quadrature_error < 2e-4
    assert 0 < usual.quadrature_error < 0.02
    assert_same_fit(usual, fine, shift=2 * usual.quadrature_error + 0.002)


def test_a_warm_start_saves_passes(fit):
    tables = VISITS.filter(pl.col("id") > 10), SUBJECTS.filter(pl.col("id") > 10)
    cold, warm = MODEL.fit(*tables), MODEL.fit(*tables, start=fit)
    assert_same_fit(cold, warm)
    assert warm.history()["passes"][-1] < cold.history()["passes"][-1]
    assert len(MODEL.fit(VISITS, SUBJECTS, start=fit).history()) <= 2


def test_a_start_may_lack_the_hazard_but_not_a_term_of_the_mean(fit):
    assert_same_fit(fit, MODEL.fit(VISITS, SUBJECTS, start=replace(MODEL, hazard=None).fit(VISITS)))
    with pytest.raises(jmh.ModelError, match="mean and variance must match"):
        replace(MODEL, mean="y ~ time + (1 | id)").fit(VISITS, SUBJECTS, start=fit)


def test_the_namespace_is_a_door_to_fit(fit):
    for table in (VISITS, VISITS.lazy()):
        assert table.jmh.fit(MODEL, SUBJECTS, se="none").log_likelihood == fit.log_likelihood


def test_progress_goes_to_stderr_when_asked(capsys):
    MODEL.fit(VISITS, SUBJECTS, control=jmh.Control(progress=False))
    assert capsys.readouterr() == ("", "")
    MODEL.fit(VISITS, SUBJECTS, control=jmh.Control(progress=True))
    out, err = capsys.readouterr()
    assert (out, "fitting: pass" in err) == ("", True)


def test_ctrl_c_stops_a_fit(monkeypatch):
    passes = []

    def passed(self):
        passes.append(1)
        if len(passes) == 3:
            _thread.interrupt_main()

    monkeypatch.setattr(Progress, "passed", passed)
    with pytest.raises(KeyboardInterrupt):
        MODEL.fit(VISITS, SUBJECTS, control=jmh.Control(threads=2))
    assert len(passes) == 3


@pytest.mark.parametrize(
    "setting", [{"method": "newton"}, {"threads": 0}, {"tolerance": -1}, {"max_iterations": 2.5}, {"tie_tolerance": 1}]
)
def test_bad_controls_are_named(setting):
    with pytest.raises(jmh.ModelError, match=next(iter(setting))):
        jmh.Control(**setting)


def test_errors_that_would_ignore_the_cluster_are_refused():
    with pytest.raises(jmh.ModelError, match="would ignore cluster"):
        MODEL.fit(VISITS, SUBJECTS, se="profile", cluster="x1")


def test_a_large_fit_starts_from_a_sample_and_ends_as_without(monkeypatch):
    tables = jmh.simulate(16_000, "linear", seed=1)
    piloted = MODEL.fit(*tables, se="empirical")
    monkeypatch.setattr(maximise, "pilot_start", lambda *_: None)
    cold = MODEL.fit(*tables, se="empirical")
    assert_same_fit(piloted, cold)
    assert piloted.history()["log_likelihood"][0] > cold.history()["log_likelihood"][3]


def test_a_sample_that_misses_a_rare_group_does_no_harm():
    visits, subjects = jmh.simulate(16_000, "linear", seed=1)
    rare = pl.col("event_time").rank("ordinal").is_in([2_000 + 996 * k for k in range(12)])
    subjects, model = subjects.with_columns(rare=rare), jmh.JointModel("y ~ rare + time + (1 | id)", "~ rare")
    model = replace(model, hazard="Surv(event_time, cause) ~ x1 + rare")
    fit = model.fit(visits, subjects, se="empirical", control=jmh.Control(checks=False))
    assert fit.converged
    assert fit.tidy().filter(pl.col("term").str.starts_with("rare"))["statistic"].abs().max() < 6


def test_steep_trajectories_get_a_finer_time_grid():
    """Steep subjects die early, and their hazards beyond that would swamp a polynomial on a long piece."""
    rng, n = np.random.default_rng(1), 400
    slope, level = rng.normal(0, 0.6, n), rng.normal(0, 1, n)
    time = np.linspace(0, 15, 1_501)
    cumulative = np.cumsum(0.05 * np.exp(level[:, None] + slope[:, None] * time), axis=1) * 0.01
    exit = (cumulative < rng.exponential(size=(n, 1))).sum(axis=1) * 0.01 + 0.01
    who, visit = np.nonzero(np.arange(15) < exit[:, None])
    visits = pl.DataFrame({"id": who, "time": visit, "y": rng.normal(level[who] + slope[who] * visit, 0.5)})
    subjects = pl.DataFrame({"id": range(n), "exit": exit, "dead": exit < 15})
    model = jmh.JointModel("y ~ time + (time | id)", hazard="Surv(exit, dead) ~ 1", association=MEAN)
    quick, exact = (model.fit(visits, subjects, control=jmh.Control(exact=e)) for e in (False, True))
    assert quick.solution.time_pieces > 2
    assert_same_fit(quick, exact, shift=0.02)


def test_wide_slopes_in_the_variance():
    """A subject whose values settle down has a posterior with a wall on one side, across both of omega's axes."""
    rng, n = np.random.default_rng(2), 1_500
    who, visit = np.nonzero(np.arange(20) < rng.integers(1, 21, (n, 1)))
    level, omega, slope = rng.normal(0, [[1], [0.6], [0.9]], (3, n))[:, who]
    time = visit * 0.15
    visits = pl.DataFrame({"id": who, "time": time, "y": rng.normal(level, np.exp((omega + slope * time) / 2))})
    table = jmh.JointModel("y ~ (1 | id)", "~ time + (time | id)").fit(visits, se="empirical").tidy()
    assert table.filter(term="var(omega[time])")["estimate"].item() == pytest.approx(0.81, abs=0.15)
