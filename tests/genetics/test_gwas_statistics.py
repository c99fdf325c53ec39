"""The sums, effects and p-values, against plain sums, exact refits and exact laws."""

import itertools
import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from genotyped import CONTROL, made, study
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jmh_polars as jmh
from jmh_polars.genetics.saddlepoint import histogram, log_p_values
from jmh_polars.genetics.sums import in_lanes, sums_of

TRAITS = list(made.TRUTH)


@given(st.integers(1, 2100), st.integers(1, 20), st.floats(0, 1), st.booleans(), st.integers(0, 99))
def test_the_sums_by_genotype_are_the_plain_ones(subjects, columns, frequency, imputed, seed):
    rng = np.random.default_rng(seed)
    values, dosages = rng.normal(size=(subjects, columns)), rng.binomial(2, frequency, (3, subjects)).astype(np.int8)
    if imputed:
        dosages = np.where(rng.random(dosages.shape) < 0.2, rng.uniform(0, 2, dosages.shape), dosages).astype("f4")
    dosages[rng.random(dosages.shape) < 0.05] = np.nan if imputed and seed % 2 else -9
    rows = in_lanes(list(values.T), np.arange(subjects))
    sums = sums_of(dosages, rows, rows.sum(axis=1).ravel())
    for j, row in enumerate(dosages.astype(float)):
        called = row >= 0
        copies = 2 - row[called] if sums.flipped[j] else row[called]
        shares = np.maximum(1 - np.abs(copies - np.arange(3)[:, None]), 0)
        assert np.allclose(sums.counts[j], shares.sum(axis=1))
        assert np.allclose(sums.powers[j], [np.sum(copies**power) for power in (1, 2, 3)])
        assert np.allclose(sums.rows[j, :, :columns], shares @ values[called], atol=1e-5)


def test_the_saddlepoint_follows_the_exact_law_of_a_few_carriers():
    """Skewed scores on a lattice, whose sum over 12 carriers is found by convolution."""
    values = np.round(20 * stats.lognorm.ppf((np.arange(20_000) + 0.5) / 20_000, 0.7)).astype(int)
    law = np.ones(1)
    for _ in range(12):
        law = np.convolve(law, np.bincount(values) / len(values))
    z = (np.arange(len(law)) - 12 * values.mean()) / (values.std() * math.sqrt(12))
    at, f = np.array([2.5, -2.5, 4, 6, 8]), 12 / 40_000
    exact = np.array([law[np.abs(z) >= abs(one)].sum() for one in at])
    skewness = np.full(5, (1 - 2 * f) / math.sqrt(2 * f * (1 - f)))
    assert np.exp(log_p_values(at, skewness, histogram(1.0 * values))) == pytest.approx(exact, rel=0.2)
    assert exact[-1] > 1e6 * 2 * stats.norm.sf(8)


def test_p_values_do_not_underflow():
    law = histogram(stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000))
    z = np.array([10.0, 45.0, 60.0])
    assert log_p_values(z, np.zeros(3), law) == pytest.approx(math.log(2) + stats.norm.logsf(z), rel=0.02)


@pytest.fixture(scope="module")
def hits(tmp_path_factory):
    s = study(3000, 12, scale=2.0)
    return s.gwas(s.write(tmp_path_factory.mktemp("hits") / "g.bed"), refit=4)


def test_effects_are_those_of_exact_refits_and_near_the_truth(hits):
    causal = hits.drop_nulls("exact_estimate")
    assert causal["variant", "trait"].rows() == list(itertools.product(["rs0", "rs1", "rs2", "rs3"], TRAITS))
    assert ((causal["estimate"] - causal["exact_estimate"]) / causal["exact_std_error"]).abs().max() < 0.2
    assert causal["std_error"].to_numpy() == pytest.approx(causal["exact_std_error"].to_numpy(), rel=0.05)
    truth = 2 * np.diag(list(made.TRUTH.values())).ravel()
    assert ((causal["estimate"] - truth) / causal["std_error"]).abs().max() < 3
    assert ((causal["p_value"] < 1e-4).to_numpy() == (truth > 0)).all()
    assert hits["neg_log10_p"].to_numpy() == pytest.approx(-np.log10(hits["p_value"].to_numpy()))


def test_a_refit_is_the_fit_that_a_user_would_write(hits):
    s = study(3000, 12, scale=2.0)
    model = jmh.add_terms(s.fit.model, mean="g", variance="g", hazard="g")
    own = model.fit(s.visits, s.subjects.with_columns(g=s.genotypes[2]), control=CONTROL).tidy().filter(term="g")
    found = hits.filter(variant="rs2")["exact_estimate", "exact_std_error"]
    assert found.to_numpy() == pytest.approx(own["estimate", "std_error"].to_numpy())


def test_a_strong_effect_on_one_trait_shows_in_no_other(tmp_path):
    s = study(3000, 4, scale=(8.0, 0.0, 0.0, 0.0))
    found = s.gwas(s.write(tmp_path / "g.bed")).filter(variant="rs0")
    assert found["neg_log10_p"][0] > 100 and found["p_value"][1:].min() > 0.01
    z = {
        joint: np.corrcoef(s.genotypes[0], s.fit.scores(s.visits, s.subjects, joint=joint)["variability"])[0, 1] * 55
        for joint in (True, False)
    }
    assert abs(z[True]) < 3 < abs(z[False])


def test_scores_are_the_slopes_of_a_subjects_log_likelihood():
    """With a constant variance and no link, they are those of a normal law and Cox's martingale residuals."""
    s = study()
    fit = replace(s.fit.model, variance="~ 1", association="none").fit(s.visits, s.subjects, control=CONTROL)
    found, p = fit.scores(s.visits, s.subjects, joint=False), fit.solution.parameters
    assert found.columns == ["id", *TRAITS] and found["id"].equals(s.subjects["id"])
    for cause in "12":
        residuals = fit.martingale_residuals(s.visits, s.subjects).filter(cause=cause).sort("id")["residual"]
        assert found[cause].to_numpy() == pytest.approx(residuals.to_numpy(), abs=1e-3)
    for id in range(1, 6):
        own = s.visits.filter(id=id).join(s.subjects, "id")
        residual = own["sbp"].to_numpy() - p.beta[0] - own["age", "pc", "years"].to_numpy() @ p.beta[1:]

        def value(mean, log_variance, r=residual):
            covariance = p.sigma[0, 0] + np.exp(p.tau[0] + log_variance) * np.eye(len(r))
            return stats.multivariate_normal.logpdf(r - mean, cov=covariance)

        slopes = [(value(*step) - value(*-step)) / 2e-4 for step in 1e-4 * np.eye(2)]
        assert found.row(id - 1)[1:3] == pytest.approx(slopes, abs=1e-3)


def test_a_missing_call_leaves_its_subject_out(tmp_path):
    s = study(3000, 12, scale=2.0)
    calls = np.where(np.arange(3000) % 10 == 0, -9, s.genotypes[:1]).astype(np.int8)
    found = s.gwas(s.write(tmp_path / "g.bed", calls), refit=1)
    assert set(found["n"]) == {2700} and found["frequency"][0] == pytest.approx(calls[calls >= 0].mean() / 2)
    assert ((found["estimate"] - found["exact_estimate"]) / found["exact_std_error"]).abs().max() < 0.2
    assert found["std_error"].to_numpy() == pytest.approx(found["exact_std_error"].to_numpy(), rel=0.04)


@pytest.mark.slow
def test_imputed_dosages_give_the_effects_of_their_refit(tmp_path):
    s = study(3000, 12, scale=2.0)
    blurred = np.clip(0.6 * s.genotypes[:3] + np.random.default_rng(1).uniform(0, 0.5, (3, 3000)), 0, 2)
    found = s.gwas(s.write(tmp_path / "g.pgen", blurred), refit=3)
    assert ((found["estimate"] - found["exact_estimate"]) / found["exact_std_error"]).abs().max() < 0.2
    assert found["std_error"].to_numpy() == pytest.approx(found["exact_std_error"].to_numpy(), rel=0.08)


def test_relatives_take_away_the_inflation_that_siblings_cause(tmp_path):
    s, rng = study(1000, 4, siblings=True, scale=0.0), np.random.default_rng(2)
    path = s.write(tmp_path / "g.bed", [made.draw(rng, 0.3, s.subjects["pc"].to_numpy(), True) for _ in range(3000)])
    pairs = pl.DataFrame({"id1": range(1, 1000, 2), "id2": range(2, 1001, 2), "relationship": 0.5})
    found = [s.gwas(path, relatives=one).filter(trait="level") for one in (None, pairs)]
    before, after = (stats.chi2.isf(one["p_value"], 1).mean() for one in found)
    assert before > 1.12 and after == pytest.approx(1, abs=0.07)
    assert (found[1]["estimate"] / found[1]["std_error"]).var() == pytest.approx(1, abs=0.07)

    both_ways = pl.concat([pairs, pairs.rename({"id1": "id2", "id2": "id1"})], how="diagonal")
    king = both_ways.select(ID1="id1", ID2="id2", HetHet=0.1, Kinship=0.25)
    king.write_csv(tmp_path / "pairs.kin0", separator=" ")
    assert s.gwas(path, relatives=tmp_path / "pairs.kin0", variants="rs0").head(1).equals(found[1].head(1))


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ({"id1": [1], "id2": [2], "share": [0.5]}, "either relationship"),
        ({"id1": ["a"], "id2": ["b"], "kinship": [0.25]}, "No id in relatives"),
        ({"id1": [1], "id2": ["b"], "kinship": [0.25]}, "in the column 'id2'"),
        ({"family": [1], "one": [1], "other": [2], "kinship": [0.25]}, "Name the two"),
        ({"id1": [1], "id2": [2], "relationship": [50]}, "missing or too large"),
        ({"id1": [1, 2], "id2": [2, 1], "kinship": [0.25, 0.1]}, "two values"),
    ],
)
def test_a_wrong_table_of_relatives_is_refused(tmp_path, pairs, words):
    with pytest.raises(jmh.DataError, match=words):
        study().gwas(study().write(tmp_path / "g.bed"), relatives=pl.DataFrame(pairs))


def test_a_cluster_is_no_table_of_relatives(tmp_path):
    s = study()
    fit = s.fit.model.fit(s.visits, s.subjects, cluster="family", control=CONTROL)
    with pytest.warns(jmh.ModelWarning, match="give relatives="):
        jmh.gwas(fit, s.visits, s.subjects, s.write(tmp_path / "g.bed"), progress=False)


def test_a_variant_that_is_a_covariate_is_skipped(tmp_path):
    s = study()
    subjects = s.subjects.with_columns(g=s.genotypes[0])
    fit = jmh.add_terms(s.fit.model, mean="g").fit(s.visits, subjects, control=CONTROL)
    with pytest.warns(jmh.DataWarning, match="Skipped: 1 that the covariates all but determine"):
        assert "rs0" not in jmh.gwas(fit, s.visits, subjects, s.write(tmp_path / "g.bed"), progress=False)["variant"]


@pytest.mark.parametrize("spared", [[1], [1, 2]])
def test_a_cause_that_no_carrier_had_has_no_exact_estimate(tmp_path, spared):
    s = study()
    calls = (~s.subjects["cause"].is_in(spared) & (s.subjects["id"] < 40)).cast(pl.Int8).to_numpy()[None]
    found = s.gwas(s.write(tmp_path / "g.bed", calls), refit=1)
    assert found["exact_estimate"].is_null().to_list() == [False, False, True, 2 in spared]
    assert found["estimate"].is_finite().all() and found["estimate"][2] < 0


def test_a_refit_that_fails_is_told_of_and_loses_nothing(tmp_path):
    s = study()
    fit = replace(s.fit, fitted=replace(s.fit.fitted, control=replace(CONTROL, max_iterations=3)))
    with pytest.warns(jmh.ConvergenceWarning, match="no exact estimate for rs0.*iterations"):
        found = jmh.gwas(fit, s.visits, s.subjects, s.write(tmp_path / "g.bed"), variants="rs0", refit=1)
    assert found["exact_estimate"].is_null().all() and found["estimate"].is_finite().all()


def test_a_model_without_events_has_two_traits(tmp_path):
    s = study()
    visits = s.visits.join(s.subjects, "id")
    fit = replace(s.fit.model, hazard=None).fit(visits, control=CONTROL)
    found = jmh.gwas(fit, visits, None, s.write(tmp_path / "g.bed"), variants=["rs1"], refit=1, progress=False)
    assert found["trait"].to_list() == TRAITS[:2]
    assert ((found["estimate"] - found["exact_estimate"]) / found["exact_std_error"]).abs().max() < 0.1


@pytest.mark.slow
def test_an_effect_on_falling_ill_shows_in_no_later_transition(tmp_path):
    """The ill have four times the allele's frequency, so carriers hold more than their share of the later deaths."""
    s, rng = study(3000, 12, scale=2.0), np.random.default_rng(3)
    first = s.subjects.with_columns(start=0.0, event=pl.col("cause").replace_strict({0: "no", 1: "dead", 2: "ill"}))
    ill = first.filter(event="ill")
    later = {"start": "exit", "exit": pl.col("exit") + rng.exponential(3, len(ill)), "event": pl.lit("dead")}
    rows = pl.concat([first, ill.with_columns(**later)])
    changes = {"hazard": "Surv(start, exit, event) ~ age", "censored": "no", "association": "none"}
    model = replace(s.fit.model, **changes, transitions={"well": ["ill", "dead"], "ill": ["dead"]})
    calls = rng.binomial(2, np.where(first["event"] == "ill", 0.2, 0.05), (600, 3000))
    fit = model.fit(s.visits, rows, control=CONTROL)
    found = jmh.gwas(fit, s.visits, rows, s.write(tmp_path / "g.bed", calls), progress=False)
    assert found.filter(trait="well->ill")["p_value"].max() < 1e-8
    assert stats.chi2.isf(found.filter(trait="ill->dead")["p_value"], 1).mean() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_variant_of_a_group_at_high_risk_is_not_inflated(tmp_path):
    """Only the oldest sixth have it, and their events are three times as common."""
    s = study(3000, 12, scale=2.0)
    subjects = s.subjects.with_columns(old=pl.col("age") > 1)
    fit = jmh.add_terms(s.fit.model, mean="old", variance="old", hazard="old").fit(s.visits, subjects, control=CONTROL)
    calls = np.random.default_rng(4).binomial(2, 0.1 * subjects["old"].to_numpy(), (1500, 3000))
    found = jmh.gwas(fit, s.visits, subjects, s.write(tmp_path / "g.bed", calls), progress=False)
    means = [stats.chi2.isf(found.filter(trait=trait)["p_value"], 1).mean() for trait in TRAITS]
    assert min(means) > 0.7 and max(means) < 1.15


@pytest.mark.slow
@pytest.mark.parametrize("association", ["shared", "value"])
def test_small_sites_give_the_effects_of_a_refit(tmp_path, association):
    """A site of 20 takes up a twentieth of each effect, which is half a standard error here if it is forgotten."""
    s, rng = study(3000, 12, scale=2.0), np.random.default_rng(5)
    (shift, noise), site = rng.normal(size=(2, 150)), (s.visits["id"].to_numpy() - 1) // 20
    noisier = pl.col("sbp") + 12 * shift[site] + 8 * np.exp(noise[site] / 2) * rng.normal(size=len(site))
    tables = s.visits.with_columns(noisier), s.subjects.with_columns(site=(pl.col("id") - 1) // 20)
    model = jmh.add_terms(replace(s.fit.model, association=association), mean="(1 | site)", variance="(1 | site)")
    fit, path = model.fit(*tables, control=CONTROL), s.write(tmp_path / "g.bed", s.genotypes[:2])
    found = jmh.gwas(fit, *tables, path, refit=2, progress=False)
    assert ((found["estimate"] - found["exact_estimate"]) / found["exact_std_error"]).abs().max() < 0.2
    if association == "value":  # a cause's error leaves out that of the association, as docs/reference/genes.md says
        found = found.filter(pl.col("trait").is_in(TRAITS[:2]))
    assert found["std_error"].to_numpy() == pytest.approx(found["exact_std_error"].to_numpy(), rel=0.08)
    with pytest.warns(jmh.JMHWarning), pytest.raises(jmh.DataError, match="a site that the fit did not have"):
        fit.scores(tables[0], tables[1].with_columns(pl.col("site") + 1))
