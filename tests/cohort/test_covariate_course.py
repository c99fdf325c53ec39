"""Covariates keep their whole course when readings are left out, so they act as if start-stop rows held them."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jmh_polars as jmh

CONTROL, LAG = jmh.Control(threads=1, checks=False), 2
MODEL = jmh.JointModel("y ~ drug + (1 | id)", "~ drug + (1 | id)", "Surv(exit, cause) ~ 1", association="value")
OF_ROWS = replace(MODEL, hazard="Surv(entry, exit, cause) ~ 1")


def cohort(n):
    """A drug, started at a random visit, lowers the level and raises the variance. Nothing affects the hazard."""
    rng = np.random.default_rng(1)
    b, omega, event, start = (
        rng.normal(135, 13, n),
        rng.normal(4.9, 0.6, n),
        rng.exponential(20, n),
        rng.integers(1, 15, n) * 1.0,
    )
    exit = np.minimum(event, 10)
    i, t = np.nonzero(np.arange(10) < exit[:, None])
    drug = (t >= start[i]) * 1.0
    y = b[i] - 10 * drug + np.exp((omega[i] + 0.5 * drug) / 2) * rng.normal(size=len(i))
    visits = pl.DataFrame({"id": i, "time": t * 1.0, "y": y, "drug": drug})
    subjects = pl.DataFrame({"id": np.arange(n), "exit": exit, "cause": (event < 10) * 1})
    switch, at = subjects.filter(start < exit), start[start < exit]
    rows = [
        subjects.filter(start >= exit).with_columns(entry=0.0, drug=0.0),
        switch.with_columns(exit=at, cause=0, entry=0.0, drug=0.0),
        switch.with_columns(entry=at, drug=1.0),
    ]
    return (visits, subjects), (visits.filter(t + LAG <= exit[i]).drop("drug"), pl.concat(rows, how="vertical_relaxed"))


GIVEN, BY_HAND = cohort(400)


def assert_close(one, other):
    assert_frame_equal(one, other, rel_tol=2e-3, abs_tol=2e-3)


@pytest.fixture(scope="module")
def fits():
    return MODEL.fit(*GIVEN, exclude_last=LAG, control=CONTROL), OF_ROWS.fit(*BY_HAND, control=CONTROL)


def test_a_lag_leaves_the_covariates_up_to_date(fits):
    assert_close(fits[0].tidy(), fits[1].tidy())
    stale = MODEL.fit(BY_HAND[0].join(GIVEN[0], ["id", "time", "y"]), GIVEN[1].with_columns(drug=0.0), control=CONTROL)
    assert abs(stale.log_likelihood - fits[0].log_likelihood) > 1


def test_and_so_does_all_that_reads_the_outcomes_again(fits, tmp_path):
    fits[0].save(tmp_path / "fit.jmh")
    loaded = jmh.load(tmp_path / "fit.jmh")
    assert_close(loaded.martingale_residuals(*GIVEN), fits[1].martingale_residuals(*BY_HAND))
    assert_close(
        loaded.bootstrap(*GIVEN, replicates=2, seed=1).draws(),
        fits[1].bootstrap(*BY_HAND, replicates=2, seed=1).draws(),
    )
    assert_close(MODEL.fit(GIVEN[0].join(GIVEN[1], "id"), exclude_last=LAG, control=CONTROL).tidy(), fits[1].tidy())


def test_a_landmark_freezes_the_covariate_as_it_then_was():
    lagged = jmh.landmark(MODEL, *GIVEN, at=[4.5], exclude_last=LAG, control=CONTROL)
    assert_close(lagged.tidy(), jmh.landmark(OF_ROWS, *BY_HAND, at=[4.5], control=CONTROL).tidy())


def test_an_earlier_fit_passes_on_no_lag(fits, tmp_path):
    plain = MODEL.fit(*GIVEN, control=CONTROL, checkpoint=tmp_path / "kept")
    assert MODEL.fit(*GIVEN, start=fits[0], control=CONTROL).log_likelihood == pytest.approx(plain.log_likelihood)
    with pytest.raises(jmh.SavedFitError, match="other data"):
        MODEL.fit(*GIVEN, exclude_last=LAG, control=CONTROL, checkpoint=tmp_path / "kept")


def test_a_large_cohort_shows_no_association():
    """At this size the first estimates come from a sample, which must keep both kinds of record."""
    given, by_hand = cohort(10_000)
    lagged, expected = MODEL.fit(*given, exclude_last=LAG, control=CONTROL), OF_ROWS.fit(*by_hand, control=CONTROL)
    assert lagged.converged and expected.converged
    assert ((lagged.tidy()["estimate"] - expected.tidy()["estimate"]) / expected.tidy()["std_error"]).abs().max() < 0.05
    assert lagged.tidy().filter(submodel="association")["statistic"].abs().max() < 3
