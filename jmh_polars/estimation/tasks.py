"""Run independent fits one after another, or on a Dask cluster."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, TypeVar

from jmh_polars.errors import JMHWarning, warn
from jmh_polars.estimation.cluster import Sealed, Tasks
from jmh_polars.estimation.progress import _PATIENCE

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

# A fit uses every core, and catching warnings is not safe between threads. So a worker runs one task at a time.
_ONE_AT_A_TIME = threading.Lock()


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

    On a cluster too, the library's warnings and the first error reach the caller in the order of the items.
    """
    results = (task(shared, item) for item in items) if client is None else _on_cluster(task, shared, items, client)
    with closing(results):
        return list(_counted(results, len(items), label, progress))


def _counted(results: Iterator[Result], total: int, label: str, show: bool | None) -> Iterator[Result]:
    """The results, with a progress line on stderr: by default, once they have taken a while."""
    if show is False:
        return results
    from tqdm import tqdm

    return iter(tqdm(results, label, total, leave=False, file=sys.stderr, unit="", delay=0 if show else _PATIENCE))


def _on_cluster(task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item], client: Any) -> Any:
    with Tasks(client) as tasks:
        common = tasks.submit(_share, Sealed((task, shared)))
        futures = [tasks.submit(_task, common, Sealed(item), near=j) for j, item in enumerate(items)]
        for future in futures:
            result, cautions = tasks.result(future).open()
            tasks.release([future])
            for message, category in cautions:
                warn(message, category)
            yield result


class _Shared:
    """Travels between workers sealed, and is opened once on each."""

    def __init__(self, sealed: Sealed) -> None:
        self.sealed, self.value = sealed, sealed.open()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shared, (self.sealed,)


def _share(sealed: Sealed) -> _Shared:
    return _Shared(sealed)


def _task(common: _Shared, item: Sealed) -> Sealed:
    task, shared = common.value
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JMHWarning)
        result = task(shared, item.open())
    return Sealed((result, [(str(c.message), c.category) for c in caught if issubclass(c.category, JMHWarning)]))
