"""A fit on a cluster equals the local one."""

import contextlib
import os
import signal
import sys

import numpy as np
import polars as pl
import pytest
from slow_cases import with_slow

import jmh_polars as jmh
from jmh_polars.errors import DataError, ModelError, ModelWarning
from jmh_polars.estimation.progress import Progress

ID, EXIT = pl.col("id"), pl.col("event_time")
VISITS, SUBJECTS = jmh.simulate(600, scenario="linear", seed=4)
VISITS = VISITS.select("id", "time", "y")
SUBJECTS = SUBJECTS.with_columns(
    weight=1 + ID % 3 / 2,
    family=pl.format("f{}", ID % 70),  # each has members on both workers
    site=pl.when(ID < 100).then(pl.lit("north")).when(ID % 2 == 0).then(pl.lit("east")).otherwise(pl.lit("west")),
    entry=pl.when(ID > 400).then(EXIT / 4).otherwise(0.0),
)
PERIODS = pl.concat(
    [
        SUBJECTS.filter(ID > 350).with_columns(event_time=EXIT / 2, cause=pl.lit(0, pl.Int64), drug=0.0),
        SUBJECTS.with_columns(entry=pl.when(ID > 350).then(EXIT / 2).otherwise("entry"), drug=ID % 2 * 1.0),
    ]
)


def model(hazard="Surv(event_time, cause) ~ x1 + x2", mean="y ~ x1 + time + (1 | id)", **options):
    return jmh.JointModel(mean, "~ x1 + (1 | id)", hazard, **options)


def assert_same(found, local):
    """Nodes are counted for blocks of subjects, which differ, so the two agree to the quadrature's error."""
    assert found.converged and local.converged
    a, b = found.tidy(), local.tidy()
    assert a.select("submodel", "cause", "term").equals(b.select("submodel", "cause", "term"))
    if local.solution.se == "none":
        np.testing.assert_allclose(a["estimate"], b["estimate"], atol=2e-4)
    else:
        assert ((a["estimate"] - b["estimate"]).abs() / b["std_error"]).max() < 2e-3
        np.testing.assert_allclose(a["std_error"], b["std_error"], rtol=1e-3)
    assert found.log_likelihood == pytest.approx(local.log_likelihood, abs=1e-3)
    np.testing.assert_array_equal(found.solution.jumps.time, local.solution.jumps.time)
    np.testing.assert_allclose(found.solution.log_jump, local.solution.log_jump, atol=2e-3)
    assert (found.fitted.notes, found.fitted.fingerprint) == (local.fitted.notes, local.fitted.fingerprint)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Every subject's visits are scattered over the files."""
    folder = tmp_path_factory.mktemp("cohort")
    for name, table in (("visits", VISITS), ("subjects", SUBJECTS)):
        (folder / name).mkdir()
        for j, piece in enumerate(table.sample(fraction=1, shuffle=True, seed=1).iter_slices(len(table) // 3)):
            piece.write_parquet(folder / name / f"{j}.parquet")
    return folder


CASES = {
    "profile": (model(), SUBJECTS, {}),
    "empirical": (model(mean="y ~ scale(x2) + ns(time, df=3) + (1 | id)"), SUBJECTS, {"se": "empirical"}),
    "none": (model(None), SUBJECTS, {"se": "none"}),
    "weights": (model(), SUBJECTS, {"weights": "weight"}),
    "clusters": (model(), SUBJECTS, {"cluster": "family"}),
    "late entry and strata": (model("Surv(entry, event_time, cause) ~ x1 + strata(site)"), SUBJECTS, {}),
    "start-stop": (model("Surv(entry, event_time, cause) ~ drug", association="value"), PERIODS, {"se": "empirical"}),
    "a worker without events": (
        model(),
        SUBJECTS.with_columns(cause=pl.col("cause") * (ID > 320)),
        {"se": "empirical"},
    ),
}


@pytest.mark.parametrize("name", with_slow(CASES, "empirical", "weights", "start-stop", "clusters"))
def test_the_same_estimates_and_errors(client, files, name):
    joint, subjects, options = CASES[name]
    local = joint.fit(VISITS, subjects, **options)  # first, so that the workers find the kernels compiled
    assert_same(joint.fit(files / "visits" / "*.parquet", subjects, client=client, **options), local)


@pytest.mark.slow
def test_a_plugin_that_the_workers_cannot_import(client, files):
    class Spread(jmh.Association):
        def features(self, process):
            return {"sd": (process.log_variance / 2).exp(), "clock": process.time}

    joint = model(association=Spread())
    with pytest.warns(ModelWarning, match="'clock' was dropped"):
        local = joint.fit(VISITS, SUBJECTS, se="empirical")
    with pytest.warns(ModelWarning, match="'clock' was dropped"):
        assert_same(joint.fit(files / "visits", files / "subjects", client=client, se="empirical"), local)


@pytest.mark.slow
def test_one_long_table_and_a_worker_without_visits(client, tmp_path):
    SUBJECTS.join(VISITS.filter(ID > 330), on="id", how="left").write_parquet(tmp_path / "long.parquet")
    long = pl.scan_parquet(tmp_path / "long.parquet").with_columns(id=pl.format("P{}", ID + 1000))
    with pytest.warns(jmh.DataWarning, match="330 visits"):
        found = long.jmh.fit(model(), client=client, se="empirical")
    with pytest.warns(jmh.DataWarning, match="330 visits"):
        assert_same(found, model().fit(long, se="empirical"))


def test_a_worker_without_subjects(client):
    subjects = SUBJECTS.with_columns(x2=pl.when(ID > 320).then("x2")).to_pandas()
    with pytest.warns(jmh.DataWarning, match="320 subjects"):
        found = model().fit(VISITS, subjects, client=client, se="empirical")
    with pytest.warns(jmh.DataWarning, match="320 subjects"):
        assert_same(found, model().fit(VISITS, subjects, se="empirical"))


@contextlib.contextmanager
def at_passes(monkeypatch, actions):
    """Call actions[n]() after the n-th pass over the data, and check that each had its turn."""
    passed, count, left = Progress.passed, iter(range(1, 10**6)), dict(actions)

    def and_act(progress):
        passed(progress)
        left.pop(next(count), lambda: None)()

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "passed", and_act)
        yield
    assert not left


def kill_a_worker(client):
    """One of this cluster's own, and one that holds a shard."""
    held = client.run(lambda dask_worker: (sum("jmh_step" in key for key in dask_worker.data), os.getpid()))
    shards, process = max(held.values())
    assert shards
    os.kill(process, signal.SIGKILL)


def test_a_killed_worker_changes_nothing(client, files, monkeypatch):
    tables = files / "visits", files / "subjects"
    undisturbed = model().fit(*tables, client=client)
    with at_passes(monkeypatch, {4: lambda: kill_a_worker(client)}):
        found = model().fit(*tables, client=client)
    assert found.tidy().equals(undisturbed.tidy())
    assert_same(found, model().fit(VISITS, SUBJECTS))


@pytest.mark.slow
def test_a_condition_and_an_absorbed_term_are_those_of_the_whole_cohort(client):
    chosen = model("Surv(event_time, cause == 2) ~ x1 + strata(site)")
    assert_same(chosen.fit(VISITS, SUBJECTS, client=client), chosen.fit(VISITS, SUBJECTS))
    early = SUBJECTS.with_columns(event_time=EXIT.clip(upper_bound=2), cause=pl.col("cause") * (EXIT <= 2), entry=0.0)
    periods = pl.concat([early, SUBJECTS.filter(EXIT > 2).with_columns(entry=2.0)])
    with pytest.raises(DataError, match=r"'entry' of the hazard.*baseline hazard absorbs"):
        model("Surv(entry, event_time, cause) ~ x1 * entry").fit(VISITS, periods, client=client)


@pytest.mark.slow
def test_files_that_changed_before_a_worker_died_are_refused(client, tmp_path, monkeypatch):
    def change_and_kill():
        VISITS.with_columns(y=pl.col("y") + 1).write_parquet(tmp_path / "visits.parquet")
        kill_a_worker(client)

    VISITS.write_parquet(tmp_path / "visits.parquet")
    with at_passes(monkeypatch, {2: change_and_kill}), pytest.raises(DataError, match=r"not the same|fails"):
        model().fit(tmp_path / "visits.parquet", SUBJECTS, client=client)


def test_an_interrupted_fit_frees_the_workers_and_resumes_anywhere(client, files, tmp_path, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    path, local = tmp_path / "fit.checkpoint", model().fit(VISITS, SUBJECTS, se="empirical")
    with at_passes(monkeypatch, {8: interrupt}), pytest.raises(KeyboardInterrupt) as caught:
        model().fit(files / "visits", SUBJECTS, client=client, checkpoint=path)
    assert caught.traceback and not client.futures  # although the traceback still holds the fit's frames
    for where in (client, None):
        found = model().fit(files / "visits", SUBJECTS, se="empirical", client=where, checkpoint=path)
        assert found.history()["passes"][-1] < local.history()["passes"][-1]
        assert found.log_likelihood == pytest.approx(local.log_likelihood, abs=1e-3)


def test_the_driver_reads_no_rows(client, files, monkeypatch):
    collect, scans = pl.LazyFrame.collect, []

    def noting(frame, **options):
        scans.append("Parquet" in frame.explain(optimized=False))
        return collect(frame, **options)

    monkeypatch.setattr(pl.LazyFrame, "collect", noting)
    model(None).fit(files / "visits", files / "subjects", se="none", client=client)
    assert not any(scans)
    model(None).fit(files / "visits", files / "subjects", se="none")
    assert any(scans)


def test_what_is_not_a_client_is_refused(monkeypatch):
    with pytest.raises(ModelError, match=r"must be a dask\.distributed\.Client, not str"):
        model().fit(VISITS, SUBJECTS, client="cluster")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ModelError, match=r"dask\[distributed\]"):
        model().fit(VISITS, SUBJECTS, client=object())
