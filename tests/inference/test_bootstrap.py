import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from fitted_models import MODEL, QUIET, TIDY, fit_of, tables
from numpy.testing import assert_allclose

import jmh_polars as jmh
from jmh_polars.cohort import encode
from jmh_polars.inference.bootstrap import resample


@pytest.mark.parametrize("options", [{}, {"weights": "weight"}, {"association": "value"}])
def test_a_replicate_is_a_cold_fit_to_the_drawn_subjects(options):
    fit = fit_of(**options)
    ids = encode(fit.fitted.encoding, *tables()).ids.gather(resample(np.arange(240), 7, 1))
    drawn = pl.DataFrame({"id": ids}).with_row_index("new")
    sample = (drawn.join(table, on="id").drop("id").rename({"new": "id"}) for table in tables())
    cold = fit.model.fit(*sample, weights=options.get("weights"), control=QUIET).tidy()
    draws = fit.bootstrap(*tables(), replicates=2, seed=7).draws().filter(replicate=2)
    assert draws["submodel", "cause", "term"].equals(cold["submodel", "cause", "term"])
    assert ((draws["estimate"] - cold["estimate"]).abs() / cold["std_error"]).max() < 0.03


def test_errors_agree_with_the_sandwich_and_limits_are_percentiles():
    fit = fit_of(hazard=None, se="robust")
    result = fit.bootstrap(*tables(), replicates=59, seed=1)
    table, draws = result.tidy(level=0.9), result.draws()["estimate"].to_numpy().reshape(59, -1)
    assert dict(table.schema) == TIDY and result.failures == 0
    assert_allclose(table["std_error"], fit.tidy()["std_error"], rtol=3.5 / np.sqrt(2 * 59))
    assert_allclose(table["conf_low", "conf_high"], np.sort(draws, axis=0)[[2, 56]].T)
    assert table["estimate"].equals(fit.tidy()["estimate"])
    with pytest.warns(jmh.ModelWarning, match="at least 199 replicates"):
        assert result.tidy(level=0.99)["conf_low"].null_count() == len(table)


def test_the_seed_alone_decides_the_draws():
    fit, (visits, subjects) = fit_of(hazard=None), tables()
    first = fit.bootstrap(visits, subjects, replicates=2)
    again = fit.bootstrap(visits.reverse(), subjects.reverse().lazy(), replicates=3, seed=first.seed)
    assert again.draws().filter(pl.col("replicate") < 3).equals(first.draws())
    assert not fit.bootstrap(visits, subjects, replicates=2, seed=first.seed + 1).draws().equals(first.draws())
    assert pickle.loads(pickle.dumps(first)).draws().equals(first.draws())  # noqa: S301


def test_clusters_are_drawn_whole():
    unit = np.random.default_rng(0).permutation(np.repeat(np.arange(20), np.arange(20) % 4 + 1))
    drawn = resample(unit, 3, 0)
    times = np.bincount(drawn, minlength=len(unit))
    assert (np.diff(drawn) >= 0).all()
    assert all(len(set(times[unit == cluster])) == 1 for cluster in range(20))
    assert sum(times[unit == cluster][0] for cluster in range(20)) == 20


def test_twins_in_one_cluster_count_as_one_subject():
    model = replace(MODEL, hazard=None)
    twice = [pl.concat(t.with_columns(pl.col("id") + suffix, pair="id") for suffix in ("", "+")) for t in tables()]
    twins = model.fit(*twice, cluster="pair", control=QUIET).bootstrap(*twice, replicates=2, seed=4)
    single = fit_of(hazard=None).bootstrap(*tables(), replicates=2, seed=4)
    assert "by pair" in repr(twins)
    errors = np.tile(fit_of(hazard=None).tidy()["std_error"], 2)
    assert_allclose(twins.draws()["estimate"] / errors, single.draws()["estimate"] / errors, atol=0.03)


def test_replicates_that_lose_a_rare_level_are_counted_and_explained():
    visits, subjects = tables()
    subjects = subjects.with_columns(rare=pl.col("id") == "patient-1")
    fit = jmh.JointModel("y ~ time + rare + (1 | id)").fit(visits, subjects, control=QUIET)
    with pytest.warns(jmh.ConvergenceWarning, match=r"\d of 12 bootstrap replicates failed.*rare"):
        result = fit.bootstrap(visits, subjects, replicates=12, seed=1)
    status = result.status()
    assert status.columns == ["replicate", "status", "message"] and len(status) == 12
    assert len(status.filter(status="failed")) == result.failures == 12 - result.draws()["replicate"].n_unique() > 0
    assert f"{result.failures} failed" in repr(result)


@pytest.mark.parametrize(
    "change",
    [
        lambda visits, subjects: (visits[1:], subjects),
        lambda visits, subjects: (visits, subjects[1:]),
        lambda visits, subjects: (visits.with_columns(pl.col("y") + 1), subjects),
        lambda visits, subjects: (visits, subjects.with_columns(pl.col("x3").reverse())),
        lambda visits, subjects: (visits, subjects.with_columns(pl.col("x3") * 10)),
    ],
)
def test_other_data_are_refused(change):
    with pytest.raises(jmh.DataError, match="not the fit's data"):
        fit_of().bootstrap(*change(*tables()), replicates=2, seed=1)


@pytest.mark.parametrize("options", [{"replicates": 1}, {"replicates": 2.5}, {"seed": -1}, {"seed": "one"}])
def test_bad_arguments_are_named(options):
    with pytest.raises(jmh.ModelError, match=next(iter(options))):
        fit_of().bootstrap(*tables(), **options)


def test_a_fit_that_did_not_converge_is_refused():
    with pytest.raises(jmh.ModelError, match="did not reach a maximum"):
        fit_of(control=jmh.Control(max_iterations=1, progress=False)).bootstrap(*tables())


def test_a_cluster_of_workers_gives_the_same_draws():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        remote = fit_of().bootstrap(*tables(), replicates=2, seed=2, client=client)
    assert remote.draws().equals(fit_of().bootstrap(*tables(), replicates=2, seed=2).draws())
