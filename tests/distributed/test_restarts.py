"""A cluster on loopback that loses every worker. They run in this process, so they start at once."""

import logging
import threading

import pytest
from distributed import Client, LocalCluster

import jmh_polars as jmh
from jmh_polars.distributed import client as client_module
from jmh_polars.distributed import watch
from jmh_polars.distributed.tasks import map_tasks
from jmh_polars.estimation.progress import Progress

TABLES = jmh.simulate(200, seed=1)
MODEL = jmh.JointModel("y ~ time + (1 | id)", hazard="Surv(event_time, cause) ~ x1")


@pytest.fixture
def lone(monkeypatch):
    monkeypatch.setattr(watch, "_INTERVAL", 0.05)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL, "protocol": "tcp"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def after_a_pass(monkeypatch, act):
    left = [act]
    monkeypatch.setattr(Progress, "passed", lambda self: left and left.pop()())


def empty(client):
    """Without handing over their results, as in a crash."""
    cluster = client.cluster
    for name in list(cluster.workers):
        cluster.worker_spec.pop(name)
        cluster.sync(cluster.workers.pop(name).close)


def test_a_fit_goes_on_when_a_worker_comes_back(lone, monkeypatch):
    undisturbed = MODEL.fit(*TABLES, client=lone)
    back = threading.Timer(0.5, lone.cluster.scale, [1])
    after_a_pass(monkeypatch, lambda: (empty(lone), back.start()))
    assert MODEL.fit(*TABLES, client=lone).tidy().equals(undisturbed.tidy())
    assert back.finished.wait(5)


def test_a_fit_ends_if_none_does(lone, monkeypatch):
    monkeypatch.setattr(client_module, "_WAIT", 0.5)
    after_a_pass(monkeypatch, lambda: empty(lone))
    with pytest.raises(jmh.ModelError, match=r"lost all its workers, and none came back.*checkpoint="):
        MODEL.fit(*TABLES, client=lone)


def test_many_fits_end_too(lone, monkeypatch):
    monkeypatch.setattr(client_module, "_WAIT", 0.5)
    deliver = client_module.Tasks.deliver
    monkeypatch.setattr(client_module.Tasks, "deliver", lambda *arguments: empty(lone) or deliver(*arguments))
    with pytest.raises(jmh.ModelError, match="lost all its workers"):
        map_tasks(max, 1, [2, 3], client=lone)


def test_a_closed_client_is_named(lone, monkeypatch):
    after_a_pass(monkeypatch, lone.close)
    with pytest.raises(jmh.ModelError, match="closed or restarted"):
        MODEL.fit(*TABLES, client=lone)


def test_an_adaptive_cluster_that_starts_empty_gets_a_worker(lone):
    empty(lone)
    adaptive = lone.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=1000)
    try:
        assert map_tasks(max, 1, [2, 3], client=lone) == [2, 3]
    finally:
        adaptive.stop()
