"""What every use of a Dask client shares: checking it, placing tasks, and leaving nothing on the workers."""

import contextlib
import pickle
import uuid
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jmh_polars.errors import ModelError

_WAIT = 60  # seconds for a cluster's first worker


def workers_of(client: Any) -> list[str]:
    """The addresses of a client's workers, after checking that it can be used."""
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("client= needs Dask. Install the extra: pip install 'jmh-polars[dask]'.") from None
    if not isinstance(client, Client):
        raise ModelError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.asynchronous or client.status != "running":
        state = "asynchronous" if client.asynchronous else client.status
        raise ModelError(f"The Dask client is {state}. Give a running, synchronous Client(...).")
    try:
        client.wait_for_workers(1, timeout=_WAIT)
    except TimeoutError:
        raise ModelError(f"The Dask cluster has had no worker for {_WAIT} seconds. Start or scale it.") from None
    return sorted(client.nthreads())


class Sealed:
    """A value that only the worker which uses it opens.

    Dask would look inside a bare one for keys, and its scheduler would unpickle it, for which it needs its classes.
    """

    def __init__(self, value: Any) -> None:
        import cloudpickle

        try:
            self.data: bytes = cloudpickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL)
        except Exception as problem:
            raise ModelError(
                f"The model or its tables cannot be sent to the workers: {problem}. Keep open files, locks and "
                "connections out of plugins and lazy queries."
            ) from problem

    def open(self) -> Any:
        return pickle.loads(self.data)


class Tasks:
    """Submits tasks whose inputs the scheduler keeps, so that it can run them again when a worker dies.

    Leaving the block, by an error or Ctrl-C too, cancels them all and frees their results.
    """

    def __init__(self, client: Any) -> None:
        self.client, self.workers = client, workers_of(client)
        self._held: dict[str, Any] = {}

    def __enter__(self) -> "Tasks":
        return self

    def __exit__(self, *_: object) -> None:
        held, self._held = list(self._held.values()), {}
        with contextlib.suppress(Exception):  # a cluster that has gone must not hide the error that says so
            if self.client.status == "running":
                self.client.cancel(held)

    def submit(self, function: Callable[..., Any], *arguments: Any, near: int | None = None) -> Any:
        """Run on the worker numbered `near` while it lives, or else wherever the arguments are."""
        key = f"jmh_{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        place = {}
        if near is not None:
            place = {"workers": [self.workers[near % len(self.workers)]], "allow_other_workers": True}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # its advice, to scatter, would lose the data
            self._held[key] = self.client.submit(function, *arguments, key=key, pure=False, **place)
        return self._held[key]

    def result(self, future: Any) -> Any:
        with _explained():
            return future.result()

    def results(self, futures: list[Any]) -> list[Any]:
        with _explained():
            return self.client.gather(futures)

    def release(self, futures: list[Any]) -> None:
        for future in futures:
            self._held.pop(future.key).release()


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as problem:
        raise ModelError(
            "Workers died again and again on the same task, most likely for lack of memory. Add workers or give each "
            "more memory; their logs tell more."
        ) from problem
