"""A killed fit resumes, and no other file is ever harmed."""

import subprocess
import sys
from dataclasses import replace

import polars as pl
import pytest

import jmh_polars as jmh
from jmh_polars.errors import ModelError, ModelWarning, SavedFitError, WriteError
from jmh_polars.estimation.progress import Progress

VISITS, SUBJECTS = jmh.simulate(400, scenario="linear", seed=3)
MODEL = jmh.JointModel(**jmh.true_model("linear"))
STALLS = """
import sys, time
import jmh_polars as jmh
from jmh_polars.estimation.progress import Progress

def passed(progress):
    if progress.iteration == 5:
        print("ready", flush=True)
        time.sleep(600)

Progress.passed = passed
jmh.JointModel(**jmh.true_model("linear")).fit(*jmh.simulate(400, scenario="linear", seed=3), checkpoint=sys.argv[1])
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "fit.checkpoint"
    return MODEL.fit(VISITS, SUBJECTS, checkpoint=path), path.read_bytes()


def passes(fit):
    return fit.history()["passes"][-1]


def test_a_killed_fit_resumes_and_reaches_the_same_optimum_sooner(finished, tmp_path):
    path, whole = tmp_path / "fit.checkpoint", finished[0]
    with subprocess.Popen([sys.executable, "-c", STALLS, path], stdout=subprocess.PIPE, text=True) as process:
        line = process.stdout.readline()
        process.kill()
    assert line == "ready\n" and process.returncode != 0
    resumed = MODEL.fit(VISITS, SUBJECTS, checkpoint=path)
    a, b = resumed.tidy(), whole.tidy()
    assert resumed.converged and passes(resumed) < passes(whole)
    assert ((a["estimate"] - b["estimate"]).abs() / b["std_error"]).max() < 2 * jmh.Control().tolerance
    assert (a["std_error"] / b["std_error"] - 1).abs().max() < 1e-3
    assert list(tmp_path.iterdir()) == [path]


def test_keeping_a_checkpoint_changes_no_result(finished):
    assert finished[0].tidy().equals(MODEL.fit(VISITS, SUBJECTS).tidy())


def test_order_ids_and_unused_columns_do_not_make_other_data(finished, tmp_path):
    (path := tmp_path / "c").write_bytes(finished[1])
    tables = (table.reverse().with_columns(id=-pl.col("id"), unused=1) for table in (VISITS, SUBJECTS))
    assert passes(MODEL.fit(*tables, checkpoint=path, se="none")) <= 3


def test_a_model_without_a_hazard_resumes(tmp_path):
    alone = replace(MODEL, hazard=None)
    first, again = (alone.fit(VISITS, SUBJECTS, checkpoint=tmp_path / "c", se="none") for _ in range(2))
    assert passes(again) < passes(first) and again.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-5)


def nudged(table, name):
    return table.with_columns(pl.col(name) + (pl.int_range(pl.len()) == 0) * 0.01)


@pytest.mark.parametrize(
    ("words", "model", "visits", "subjects"),
    [
        ("another model", replace(MODEL, variance="~ 1"), VISITS, SUBJECTS),
        ("another association", replace(MODEL, association="latent"), VISITS, SUBJECTS),
        ("other data", MODEL, nudged(VISITS, "y"), SUBJECTS),
        ("other data", MODEL, nudged(VISITS, "time"), SUBJECTS),
        ("other data", MODEL, VISITS, nudged(SUBJECTS, "x2")),
        ("other data", MODEL, VISITS, nudged(SUBJECTS, "event_time")),
    ],
)
def test_the_checkpoint_of_another_fit_is_refused_and_kept(finished, tmp_path, words, model, visits, subjects):
    (path := tmp_path / "c").write_bytes(finished[1])
    with pytest.raises(SavedFitError, match=words):
        model.fit(visits, subjects, checkpoint=path)
    assert path.read_bytes() == finished[1]


def test_damaged_and_foreign_files_are_refused_and_kept(finished, tmp_path):
    path, (fit, good) = tmp_path / "c", finished
    fit.save(path)
    cases = [
        (path.read_bytes(), "not a checkpoint"),
        (b"id,time,y\n1,0,120\n", "not a checkpoint"),
        (b"", "truncated"),
        (good[:-40], "truncated"),
        (good[:-100] + bytes([good[-100] ^ 1]) + good[-99:], "checksum"),
    ]
    for content, words in cases:
        path.write_bytes(content)
        with pytest.raises(SavedFitError, match=words):
            MODEL.fit(VISITS, SUBJECTS, checkpoint=path)
        assert path.read_bytes() == content


def test_a_path_that_cannot_be_written_is_refused_at_once(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "c"):
        with pytest.raises(WriteError):
            MODEL.fit(None, checkpoint=path)
    with pytest.raises(ModelError, match="path of a file, not bool"):
        MODEL.fit(VISITS, SUBJECTS, checkpoint=True)


def test_a_file_put_there_during_the_fit_is_kept_and_the_fit_goes_on(tmp_path, monkeypatch):
    path = tmp_path / "c"
    monkeypatch.setattr(Progress, "passed", lambda progress: progress.iteration == 2 and path.write_text("notes"))
    with pytest.warns(ModelWarning, match="checkpoint is not being kept") as caught:
        fit = MODEL.fit(VISITS, SUBJECTS, checkpoint=path, se="none")
    assert (fit.converged, len(caught), path.read_text()) == (True, 1, "notes")
