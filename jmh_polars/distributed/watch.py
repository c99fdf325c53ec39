"""Sees tasks through a time in which the cluster has no worker at all."""

import threading
import time
from collections.abc import Callable
from typing import Any

_INTERVAL = 1.0  # seconds between looks


class Watch(threading.Thread):
    """Calls `give_up` at each look once the cluster has been empty for `patience` seconds."""

    def __init__(self, client: Any, patience: float, give_up: Callable[[], None]) -> None:
        super().__init__(name="jmh_polars watch", daemon=True)
        self._client, self._patience, self._give_up = client, patience, give_up
        self.done, self.deserted = threading.Event(), False

    def run(self) -> None:
        seen = time.monotonic()
        while not self.done.wait(_INTERVAL) and self._client.status == "running":
            try:
                if _revive(self._client):
                    seen = time.monotonic()
            except Exception:  # whoever waits for a result hears of a scheduler that has gone
                continue
            self.deserted |= time.monotonic() - seen > self._patience
            if self.deserted:
                self._give_up()


def _revive(client: Any) -> bool:
    """Whether there is a worker, after handing it our stranded tasks.

    When a worker joins an empty cluster, Dask passes over the tasks that preferred a dead one, although any worker is
    allowed. It has no public way to make it look again.
    """

    def on_scheduler(dask_scheduler: Any) -> bool:  # a local function travels whole, so the scheduler imports nothing
        stranded = [task.key for task in dask_scheduler.unrunnable if str(task.key).startswith("jmh_")]
        if stranded and dask_scheduler.running:
            dask_scheduler.transitions(dict.fromkeys(stranded, "processing"), f"jmh-revive-{time.time()}")
        return bool(dask_scheduler.workers)

    return client.run_on_scheduler(on_scheduler)
