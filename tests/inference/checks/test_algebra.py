"""The checks' sums against dense matrices and plain counting."""

import functools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from records_cases import checked, records

from jmh_polars.cohort import encode
from jmh_polars.inference.checks.gross import Judged
from jmh_polars.inference.checks.readings import Readings
from jmh_polars.inference.checks.risk_sets import RiskSets
from jmh_polars.likelihood.residuals import Distribution
from jmh_polars.likelihood.shard import Shard


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0, 0.6), st.floats(0, 0.35))
def test_whitening_inverts_the_correlation(seed, serial, same_time):
    rng = np.random.default_rng(seed)
    owner, time = np.array(sorted(zip(rng.integers(0, 4, 20), rng.integers(0, 6, 20), strict=True))).T
    gap = np.abs(time[:, None] - time)
    correlation = (owner[:, None] == owner) * (serial * np.exp(-gap / 1.7) + same_time * (gap == 0))
    np.fill_diagonal(correlation, 1)
    rows = Distribution(True, True, serial, same_time, 1.7).whitened(np.eye(20), owner, time * 1.0)
    assert rows.T @ correlation @ rows == pytest.approx(np.eye(20), abs=1e-9)


@functools.cache
def with_slopes():
    visits, subjects = records.cohort(300, 1)
    fitted = checked(visits, subjects, model={"mean": "sbp ~ age + years + (1 + years | id)"}, se="none").fitted
    sigma = np.array([[160.0, -3.0, 3.0], [-3.0, 2.0, 0.0], [3.0, 0.0, 0.35]])
    solution = replace(fitted.solution, parameters=replace(fitted.solution.parameters, sigma=sigma))
    return Readings(encode(fitted.encoding, visits, subjects), solution)


def test_a_reading_is_judged_by_the_conditional_law_given_the_others():
    readings = with_slopes()
    judged, (prior_df, prior_squares) = Judged.of(readings), readings.prior
    for subject in range(40):
        rows = np.flatnonzero(readings.owner == subject)
        z, r = np.vstack([np.ones(len(rows)), readings.cohort.time[rows]]) / readings.sd[rows], readings.r[rows]
        covariance = z.T @ readings.solution.parameters.sigma[:2, :2] @ z + np.eye(len(rows))
        for j, row in enumerate(rows):
            rest = np.arange(len(rows)) != j
            inverse, between = np.linalg.inv(covariance[np.ix_(rest, rest)]), covariance[j, rest]
            df = prior_df[subject] + rest.sum()
            scale = (prior_squares[subject] + r[rest] @ inverse @ r[rest]) / df
            spread = np.sqrt(scale * (covariance[j, j] - between @ inverse @ between))
            assert judged.distance[row] == pytest.approx((r[j] - between @ inverse @ r[rest]) / spread, abs=1e-8)
            assert judged.df[row] == pytest.approx(df)


def test_residuals_within_subjects_are_those_of_least_squares():
    readings = with_slopes()
    for subject in np.flatnonzero(readings.counts > 5)[:20]:
        own = readings.owner == subject
        time, r = readings.cohort.time[own], readings.r[own]
        assert readings.within.residual[own] == pytest.approx(r - np.polyval(np.polyfit(time, r, 1), time), abs=1e-3)
        assert readings.within.df[subject] == pytest.approx(own.sum() - 2, abs=1e-3)


def test_risk_sets_are_counted_within_strata_and_from_entry():
    visits, subjects = records.cohort(200, 2, rate=0.1)
    subjects = records.coarse_exits(subjects, 0.5).with_columns(
        entry=(pl.col("exit") * (pl.col("id") % 4) / 2).floor() / 2, site=pl.col("id") % 3
    )
    fitted = checked(visits, subjects, model={"hazard": "Surv(entry, exit, cause) ~ strata(site)"}, se="none").fitted
    cohort = encode(fitted.encoding, visits, subjects)
    with Shard(cohort, fitted.features, fitted.solution.layout, 1) as shard:
        sets = RiskSets.of(shard, fitted.solution.jumps)
    expected = []
    for site, time in subjects.filter(pl.col("cause") > 0).select("site", "exit").unique().sort(pl.all()).rows():
        entry, exit_, cause = subjects.filter(site=site).select("entry", "exit", "cause").to_numpy().T
        counted = (exit_ == time) & (cause > 0), (entry < time) & (time <= exit_), entry >= time
        expected.append((time, *map(np.sum, counted)))
    assert list(zip(sets.time, sets.events, sets.at_risk, sets.later, strict=True)) == expected
