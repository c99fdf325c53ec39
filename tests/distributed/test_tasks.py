"""Independent tasks give on a cluster what they give in order."""

import os
import signal

import numpy as np
import pytest

import jmh_polars as jmh
from jmh_polars.distributed.tasks import map_tasks
from jmh_polars.errors import DataError, DataWarning, warn

VISITS, SUBJECTS = jmh.simulate(400, scenario="linear", seed=2)
MODEL = jmh.JointModel("y ~ x1 + time + (1 | id)", "~ x1 + (1 | id)", "Surv(event_time, cause) ~ x1")


def test_results_warnings_and_the_first_error_come_in_order(client):
    def task(shared, item):
        if item[0] > 3:
            raise DataError(f"item {item[0]}")
        warn(f"item {item[0]}", DataWarning)
        return {item: shared[item[0]]}

    items = [(j, "key") for j in range(6)]
    for where in (None, client):
        with pytest.warns(DataWarning) as caught:
            assert map_tasks(task, "abcd", items[:4], client=where) == [{(j, "key"): "abcd"[j]} for j in range(4)]
        assert [str(warning.message) for warning in caught] == [f"item {j}" for j in range(4)]
        with pytest.raises(DataError, match="item 4"):
            map_tasks(task, "abcd", items[4:], client=where)
        assert map_tasks(task, "abcd", [], client=where) == []


def test_what_is_shared_is_opened_once_a_worker(client):
    places = map_tasks(lambda shared, _: (os.getpid(), shared.ctypes.data), np.zeros(10**5), range(8), client=client)
    assert len(set(places)) == len({process for process, _ in places})


def test_a_worker_may_die(client, tmp_path):
    def task(flag, item):
        if item == 2 and not flag.exists():
            flag.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return item**2

    assert map_tasks(task, tmp_path / "died", range(6), client=client) == [0, 1, 4, 9, 16, 25]
    assert (tmp_path / "died").exists()


def test_progress_goes_to_stderr_when_asked_for(capsys):
    assert map_tasks(pow, 2, [1, 2], label="folds", progress=True) == [2, 4]
    out, err = capsys.readouterr()
    assert not out and "folds" in err
    map_tasks(pow, 2, [1, 2], progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_cross_validation(client):
    def run(where):
        return jmh.cross_validate(MODEL, VISITS, SUBJECTS, landmark=1, horizons=[3], folds=2, seed=1, client=where)

    found = run(client)
    assert found.equals(run(None)) and found["value"].is_finite().any()


@pytest.mark.slow
def test_the_bootstrap(client):
    fit = MODEL.fit(VISITS, SUBJECTS)
    found, local = (fit.bootstrap(VISITS, SUBJECTS, replicates=4, seed=1, client=where) for where in (client, None))
    assert found.draws().equals(local.draws()) and len(found.draws())


def test_a_grid_of_landmarks(client):
    found, local = (jmh.landmark(MODEL, VISITS, SUBJECTS, at=[0.5, 1], client=where) for where in (client, None))
    assert found.tidy().equals(local.tidy()) and len(found.fits) == 2
