"""One real cluster on loopback for all of these tests: two worker processes, which their nannies restart."""

import logging
import time

import dask
import pytest
from distributed import Client, LocalCluster


@pytest.fixture(scope="session")
def cluster_client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    health_page = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}),  # else a slow restart is given up
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=health_page, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(cluster_client):
    """However a test's fits end, they must leave nothing on the scheduler or the workers."""
    cluster_client.wait_for_workers(2, timeout=120)
    yield cluster_client
    for _ in range(600):
        left = [*cluster_client.cluster.scheduler.tasks]
        left += filter(None, cluster_client.run(lambda dask_worker: list(dask_worker.data)).values())
        if not left:
            break
        time.sleep(0.05)
    assert not left
