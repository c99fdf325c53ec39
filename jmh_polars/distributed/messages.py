"""Keep the bytes of a round few: send nothing twice, nothing that a worker can derive, and no zeros."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.distributed.client import Parcel, Tasks
from jmh_polars.likelihood.baselines import Jumps
from jmh_polars.likelihood.packing.timegrid import TimeGrid
from jmh_polars.likelihood.shard import State

_ENCLOSED = 1 << 13  # bytes; a smaller parcel goes with each task, which is quicker than a task of its own


class _Sent(NamedTuple):
    original: weakref.ref
    token: str
    futures: list[Any]  # its own parcel and those that it refers to


class Messenger:
    """Jumps, grids and states stay on the workers for as long as the driver keeps them."""

    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks
        self._sent: dict[int, _Sent] = {}

    def send(self, value: Any) -> list[Any]:
        """Arguments for a task, which finds the value as first.open(*rest)."""
        self._sent = {key: sent for key, sent in self._sent.items() if sent.original() is not None}
        parcel, needed = self._wrap(value)
        return [parcel if len(parcel.data) < _ENCLOSED else self._tasks.deliver(parcel), *needed]

    def _wrap(self, value: Any) -> tuple[Parcel, list[Any]]:
        needed: dict[str, Any] = {}

        def refer(part: Any) -> str | None:
            if not isinstance(part, Jumps | TimeGrid | State):
                return None
            if id(part) not in self._sent:
                parcel, futures = self._wrap(_recipe(part))
                self._sent[id(part)] = _Sent(weakref.ref(part), parcel.token, [self._tasks.deliver(parcel), *futures])
            needed.update({future.key: future for future in self._sent[id(part)].futures})
            return self._sent[id(part)].token

        return Parcel(value, refer), list(needed.values())


class _Call:
    """Unpickles as the result of a call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def _recipe(part: Jumps | TimeGrid | State) -> _Call:
    if isinstance(part, TimeGrid):
        return _Call(TimeGrid, part.jumps, part.knots, part.pieces)
    if isinstance(part, Jumps):
        return _Call(type(part), *(getattr(part, name) for name in part.__dataclass_fields__))
    return _Call(_state, {name: value for name, value in vars(part).items() if name != "scans"})


def _state(fields: dict[str, Any]) -> State:
    return State(**fields, scans=fields["grid"].accumulate(fields["jumps"][None]))


class Sparse(NamedTuple):
    """An array by the places on its last axis that are not all zero. A shard marks only its own subjects' times."""

    length: int
    places: np.ndarray
    values: Floats


def thinned(answer: Any) -> Any:
    """An array, or a tuple of arrays and numbers, with the mostly empty arrays made sparse."""
    if isinstance(answer, tuple):
        return [thinned(part) for part in answer]
    if np.ndim(answer) == 0 or answer.nbytes < _ENCLOSED:
        return answer
    places = np.flatnonzero(answer.reshape(-1, answer.shape[-1]).any(axis=0)).astype(np.uint32)
    values = answer[..., places]
    return Sparse(answer.shape[-1], places, values) if places.nbytes + values.nbytes < answer.nbytes else answer


def sum_thinned(answers: list[Any]) -> Any:
    """The sum of thinned answers, in their order, without expanding any."""
    first = answers[0]
    if isinstance(first, list):
        return tuple(sum_thinned(list(parts)) for parts in zip(*answers, strict=True))
    out = np.zeros((*first.values.shape[:-1], first.length) if isinstance(first, Sparse) else np.shape(first))
    for answer in answers:
        if isinstance(answer, Sparse):
            out[..., answer.places] += answer.values
        else:
            out += answer
    return out[()]
