"""Run independent fits one after another, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, TypeVar

from jmh_polars.distributed.client import Parcel, Tasks, heeding, repeat
from jmh_polars.estimation.progress import PATIENCE, progress_line

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


def map_tasks(
    task: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
    *,
    client: Any = None,
    label: str = "fits",
    progress: bool | None = None,
) -> list[Result]:
    """[task(shared, item) for item in items]. `task` is a module's function, and `shared` is sent once a worker.

    On Dask too, the library's warnings and the first error reach the caller in the order of the items.
    """
    results = (task(shared, item) for item in items) if client is None else _on_workers(task, shared, items, client)
    with closing(results):
        return list(_counted(results, len(items), label, progress))


def _counted(results: Iterator[Result], total: int, label: str, show: bool | None) -> Iterator[Result]:
    """The results, with a progress line on stderr: by default, once they have taken a while."""
    if show is False:
        return results
    return iter(progress_line(results, label, total, unit="", delay=0 if show else PATIENCE))


def _on_workers(task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item], client: Any) -> Any:
    with Tasks(client) as tasks:
        common = tasks.deliver(Parcel((task, shared)))
        futures = deque(tasks.submit(_task, common, Parcel(item), near=j) for j, item in enumerate(items))
        while futures:
            yield repeat(*tasks.results([futures.popleft()])[0].open())


def _task(common: Parcel, item: Parcel) -> Parcel:
    return Parcel(heeding(*common.open(), item.open()))
