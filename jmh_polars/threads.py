"""Run independent tasks on a few threads."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count(threads: int | None) -> int:
    """By default, every core that the process may use."""
    if threads is not None:
        return int(threads)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """A pool whose results come back in order, so that sums over them do not depend on its size."""

    def __init__(self, threads: int | None) -> None:
        count = thread_count(threads)
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="jmh_polars") if count > 1 else None
        self._count = count

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Ctrl-C cancels the tasks that have not started. NumPy's error state is the caller's."""
        if self._pool is None or len(items) <= self._count:
            return list(self.stream(task, items))
        return list(self._pool.map(np.errstate(**np.geterr())(task), items))

    def stream(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """`map`, for a caller that uses each result while the next few are made. No more than those wait in memory."""
        if self._pool is None or len(items) < 2:
            yield from map(task, items)
            return
        task, running = np.errstate(**np.geterr())(task), deque[Future[Result]]()
        own = int(len(items) <= self._count)  # then to do the first is quicker than to sleep and be woken
        for item in items[own:]:
            running.append(self._pool.submit(task, item))
            if len(running) > 4 * self._count:
                yield running.popleft().result()
        yield from map(task, items[:own])
        while running:
            yield running.popleft().result()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)


def in_threads(task: Callable[[Item], Result], items: Sequence[Item], threads: int | None) -> list[Result]:
    """`Threads.map` on a pool of its own."""
    with closing(Threads(threads)) as pool:
        return pool.map(task, items)
