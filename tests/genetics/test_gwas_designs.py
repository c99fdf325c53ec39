"""Ancestries, sites, small strata and noise within a visit, against exact refits and null variants."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from genotyped import CONTROL, made, study
from scipy import stats

import jmh_polars as jmh

MODEL, N = jmh.JointModel(**made.MODEL), 1200


def cohort():
    s = study(N, 8, scale=2.0)
    return s.visits, s.subjects, s.visits["id"].to_numpy() - 1, np.random.default_rng(2)


def found(folder, fit, visits, subjects, calls, refit=1):
    path = made.write(folder / "g.bed", np.atleast_2d(calls).astype(np.int8), subjects["id"])
    table = jmh.gwas(fit, visits, subjects, path, refit=refit, progress=False)
    gap = (pl.col("estimate") - pl.col("exact_estimate")).abs() / pl.col("exact_std_error")
    return table.with_columns(gap=gap) if refit else table


@pytest.mark.parametrize("weights", [(1.0, 10.0), (10.0, 1.0)])
def test_ancestries_that_differ_in_their_weights(tmp_path, weights):
    visits, subjects, owner, rng = cohort()
    frequency = np.where(subjects["pc"], 0.1, 0.5)
    subjects, calls = subjects.with_columns(w=np.where(subjects["pc"], *weights)), rng.binomial(2, frequency)
    visits = visits.with_columns(pl.col("sbp") + 6 * calls[owner])
    fit = MODEL.fit(visits, subjects, weights="w", control=CONTROL)
    assert found(tmp_path, fit, visits, subjects, calls)["gap"].max() < 0.35
    null = found(tmp_path, fit, visits, subjects, rng.binomial(2, frequency, (4000, N)), refit=0)
    assert all(stats.chi2.isf(own["p_value"], 1).mean() < 1.07 for own in null.partition_by("trait"))


def test_ancestries_that_differ_in_their_hazards(tmp_path):
    (visits, subjects, _), rng = made.cohort(3000, 4, 2), np.random.default_rng(5)
    calls = rng.binomial(2, np.where(subjects["pc"], 0.5, 0.1))
    onset = rng.exponential(1 / (0.008 * 4.0 ** subjects["pc"].to_numpy() * np.exp(0.4 * calls)))
    subjects = subjects.with_columns(
        cause=(pl.col("exit") > onset).cast(pl.Int64), exit=pl.min_horizontal("exit", onset)
    )
    visits = visits.filter(pl.col("years") <= subjects["exit"].gather(visits["id"] - 1))
    assert found(tmp_path, MODEL.fit(visits, subjects, control=CONTROL), visits, subjects, calls)["gap"].max() < 0.3


def test_a_variant_whose_frequency_differs_between_sites(tmp_path):
    visits, subjects, owner, rng = cohort()
    site = np.arange(N) % 30
    calls = rng.binomial(2, np.where(site % 2, 0.1, 0.5))
    visits = visits.with_columns(pl.col("sbp") + (6 * calls + 8 * rng.normal(size=30)[site])[owner])
    subjects = subjects.with_columns(site=site)
    fit = jmh.add_terms(MODEL, mean="(1 | site)").fit(visits, subjects, control=CONTROL)
    assert found(tmp_path, fit, visits, subjects, calls)["gap"].max() < 0.3


@pytest.mark.filterwarnings("ignore::jmh_polars.ConvergenceWarning")
def test_matched_pairs(tmp_path):
    visits, subjects, *_ = cohort()
    subjects = subjects.with_columns(pair=pl.col("id") % (N // 2))
    fit = replace(MODEL, hazard="Surv(exit, cause) ~ age + strata(pair)").fit(visits, subjects, control=CONTROL)
    row = found(tmp_path, fit, visits, subjects, study(N, 8, scale=2.0).genotypes[3]).row(-1, named=True)
    assert row["estimate"] == pytest.approx(row["exact_estimate"], rel=0.15)


def test_a_variant_of_the_noise_within_a_visit_is_none_of_the_variability(tmp_path):
    visits, subjects, owner, rng = cohort()
    calls = rng.binomial(2, 0.3, N)
    noise = np.exp(2.1 + 0.2 * np.tile(calls[owner], 2)) * rng.normal(size=2 * len(owner))
    visits = pl.concat([visits, visits]).with_columns(pl.col("sbp") + noise)
    fit = replace(MODEL, within_visit="~ 1").fit(visits, subjects, control=CONTROL)
    rows = found(tmp_path, fit, visits, subjects, calls).rows_by_key("trait", named=True, unique=True)
    assert rows["variability"]["p_value"] > 0.01 and rows["within_visit"]["p_value"] < 1e-20
    assert rows["within_visit"]["exact_estimate"] == pytest.approx(0.4, abs=0.07)


def test_a_stratum_without_genotypes_under_a_smooth_baseline(tmp_path):
    s = study()
    subjects, model = s.subjects.with_columns(late=pl.col("id") > 500), jmh.add_terms(MODEL, hazard="strata(late)")
    fit = replace(model, baseline="weibull").fit(s.visits, subjects, control=CONTROL)
    path = s.write(tmp_path / "g.bed", s.genotypes[:, :500], subjects["id"][:500])
    with pytest.warns(jmh.DataWarning, match="Matched 500"), pytest.raises(jmh.DataError, match="no event of some"):
        jmh.gwas(fit, s.visits, subjects, path, progress=False)
