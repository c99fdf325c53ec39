"""Run independent tasks on a few threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from jmh_polars.estimation.control import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")


class Threads:
    """A pool whose results come back in order, so that sums over them do not depend on its size."""

    def __init__(self, threads: int | None) -> None:
        count = thread_count(threads)
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="jmh_polars") if count > 1 else None

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Ctrl-C cancels the tasks that have not started. NumPy's error state is the caller's."""
        if self._pool is None or len(items) < 2:
            return [task(item) for item in items]
        return list(self._pool.map(np.errstate(**np.geterr())(task), items))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)
