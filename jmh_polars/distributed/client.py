"""What every use of a Dask client shares: checking it, placing tasks, and leaving nothing on the workers."""

import contextlib
import io
import pickle
import threading
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from jmh_polars.distributed.watch import Watch
from jmh_polars.errors import JMHWarning, ModelError, warn

Cautions = list[tuple[str, type[JMHWarning]]]

# A fit uses every core, and catching warnings is not safe between threads. So a worker runs one such task at a time.
_ONE_AT_A_TIME = threading.Lock()
_WAIT = 60  # seconds for a cluster's first worker, and for one to come back when all are gone
_RESUME = "With checkpoint=, a fit that is run again resumes where it stopped."


def workers_of(client: Any) -> list[str]:
    """The addresses of a client's workers, after checking that it can be used."""
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("client= needs Dask. Install it with: pip install 'dask[distributed]'") from None
    if not isinstance(client, Client):
        raise ModelError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.asynchronous or client.status != "running":
        state = "asynchronous" if client.asynchronous else client.status
        raise ModelError(f"The Dask client is {state}. Give a running, synchronous Client(...).")
    try:
        if not client.nthreads():  # an adaptive cluster starts a worker only when a task is waiting
            _await_task(client)
    except TimeoutError:
        raise ModelError(f"The Dask cluster has had no worker for {_WAIT} seconds. Start or scale it.") from None
    except (CancelledError, OSError) as problem:
        raise ModelError("The Dask cluster was closed before it had a worker. Give a running one.") from problem
    return sorted(client.nthreads())


def _await_task(client: Any) -> None:
    waiting = client.submit(int, key=f"jmh_first-{uuid.uuid4().hex}")
    try:
        client.wait_for_workers(1, timeout=_WAIT)
    finally:
        waiting.cancel()


class Parcel:
    """A value that travels as bytes and is opened once in each process that uses it.

    Dask would search a bare value for its own keys. `refer` may give, for an object within the value, the token of
    another parcel that holds it.
    """

    def __init__(self, value: Any, refer: Callable[[Any], str | None] | None = None) -> None:
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, part: Any) -> str | None:
                return None if refer is None else refer(part)

        file = io.BytesIO()
        try:
            Pickler(file, pickle.HIGHEST_PROTOCOL).dump(value)
        except (pickle.PicklingError, TypeError, AttributeError) as problem:
            raise ModelError(
                f"The model or its tables cannot be sent to the workers: {problem}. Keep open files, locks and "
                "connections out of plugins and lazy queries."
            ) from problem
        self.token, self.data = uuid.uuid4().hex, file.getvalue()

    def __getstate__(self) -> dict[str, Any]:
        return {"token": self.token, "data": self.data}

    def __sizeof__(self) -> int:
        return len(self.data)

    def open(self, *others: "Parcel") -> Any:
        if "value" not in vars(self):
            self.value = _Unpickler(self.data, others).load()
        return self.value


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, others: tuple[Parcel, ...]) -> None:
        super().__init__(io.BytesIO(data))
        self._others = others

    def persistent_load(self, token: str) -> Any:
        return next(other for other in self._others if other.token == token).open(*self._others)


def heeding(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Cautions]:
    """On a worker: the result of a call, and the library's warnings for `repeat`."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JMHWarning)
        result = function(*arguments)
    return result, [(str(c.message), c.category) for c in caught if issubclass(c.category, JMHWarning)]


def repeat(result: Any, cautions: Cautions) -> Any:
    for message, category in cautions:
        warn(message, category)
    return result


class Tasks:
    """Submits tasks whose inputs the scheduler keeps, so that it can run them again when a worker dies.

    A result is freed when its future is dropped. Leaving the block, by an error or Ctrl-C too, frees the rest.
    """

    def __init__(self, client: Any) -> None:
        self.client, self.workers = client, workers_of(client)
        self._held: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        self._holding = threading.Lock()
        self._watch = Watch(client, _WAIT, self._cancel)

    def __enter__(self) -> "Tasks":
        self._watch.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._watch.done.set()
        self._cancel()

    def _cancel(self) -> None:
        with self._holding:
            futures = list(self._held.values())
        with contextlib.suppress(Exception):  # a cluster that has gone must not hide the error that says so
            if self.client.status == "running":
                self.client.cancel(futures)

    def submit(self, function: Callable[..., Any], *arguments: Any, near: int | None = None) -> Any:
        """Run on the worker numbered `near` while it lives, or else wherever the arguments are."""
        key = f"jmh_{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        place = {}
        if near is not None:
            place = {"workers": [self.workers[near % len(self.workers)]], "allow_other_workers": True}
        with self._explaining_losses(), self._holding, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # its advice, to scatter, would lose the data
            future = self._held[key] = self.client.submit(function, *arguments, key=key, pure=False, **place)
        return future

    def deliver(self, parcel: Parcel) -> Any:
        """Send a parcel once. Workers that need it fetch it from each other."""
        return self.submit(_parcel, parcel)

    def results(self, futures: list[Any]) -> list[Any]:
        with self._explaining_losses():
            return self.client.gather(futures)

    @contextlib.contextmanager
    def _explaining_losses(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker as problem:
            raise ModelError(
                "Workers died again and again on the same task, most likely for lack of memory. Add workers or give "
                "each more memory; their logs tell more."
            ) from problem
        except Exception as problem:
            if self._watch.deserted:
                raise ModelError(
                    f"The Dask cluster lost all its workers, and none came back within {_WAIT} seconds. Their logs "
                    f"tell why. Start or scale it, and run this again. {_RESUME}"
                ) from problem
            if isinstance(problem, CancelledError | CommClosedError) or self.client.status != "running":
                raise ModelError(
                    "The Dask scheduler dropped this work: the cluster was closed or restarted as a whole, or the "
                    f"connection was lost. Run this again on a running cluster. {_RESUME}"
                ) from problem
            raise


def _parcel(parcel: Parcel) -> Parcel:
    return parcel
