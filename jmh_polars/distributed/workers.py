"""The host of a fit whose subjects are on Dask workers, and its backend."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jmh_polars.association import BoundFeatures, identifiable
from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.cohort.cohort import Cohort, concatenate
from jmh_polars.cohort.digests import checksum
from jmh_polars.distributed.client import Tasks
from jmh_polars.distributed.division import Division
from jmh_polars.distributed.messages import sum_thinned, thinned
from jmh_polars.distributed.remote_parts import RemoteParts
from jmh_polars.errors import DataError
from jmh_polars.files.frames import TableLike
from jmh_polars.likelihood.parameters import Layout
from jmh_polars.likelihood.questions.curvature import curvature
from jmh_polars.likelihood.questions.risk_sets import risk_moments
from jmh_polars.likelihood.questions.value import evaluate
from jmh_polars.likelihood.shard import Shard

_SAMPLE = 50_000  # subjects on which features are judged; as many rows as `identifiable` looks at
_MARKED = (evaluate, risk_moments, curvature)  # questions whose answers are sums with an entry for every jump


class Workers:
    """See `hosts.Host`."""

    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks

    def divide(self, selection: Selection, visits: TableLike, subjects: TableLike | None) -> RemoteParts:
        division = Division(selection, visits, subjects)
        return RemoteParts.of(self._tasks, division, division.ranges(self._tasks))

    def identifiable(self, features: BoundFeatures, cohorts: RemoteParts) -> tuple[str, ...]:
        if features.random_effects or not features.names:
            return features.names
        stride = max(sum(cohorts.ask(len)) // _SAMPLE, 1)
        return cohorts.then(_sample, stride).together(_identifiable, features)

    def backend(
        self, cohorts: RemoteParts, features: BoundFeatures | None, layout: Layout, threads: int | None
    ) -> "_Shards":
        return _Shards(cohorts.then(_settle, set(cohorts.ask(checksum)), features, layout, threads))


def _sample(cohort: Cohort, stride: int) -> Cohort:
    """Every so many of the subjects, and of those with an event, however rare they are."""
    assert cohort.follow_up is not None
    return cohort.take(np.union1d(np.arange(0, len(cohort), stride), np.flatnonzero(cohort.follow_up.cause)[::stride]))


def _identifiable(samples: Sequence[Cohort], features: BoundFeatures) -> tuple[str, ...]:
    cohort = concatenate(samples)
    assert cohort.follow_up is not None
    exits = cohort.follow_up.stop[cohort.follow_up.offsets[1:] - 1]
    return identifiable(features, cohort.take(np.argsort(exits, kind="stable")))


class _Shards:
    """The Backend. Marks are added up as they are, so the driver never holds an array of jumps for each worker."""

    def __init__(self, residents: RemoteParts) -> None:
        self._residents = residents

    def run(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        marked = any(asked in _MARKED for asked in (question, *arguments) if callable(asked))  # or relayed
        answers = self._residents.ask(_Resident.answer, question, arguments, marked)
        return [sum_thinned(answers)] if marked else answers


class _Resident:
    """A worker's shard. Should Dask move it or spill it to disk, only the cohort goes, and it is packed again."""

    def __init__(self, cohort: Cohort, features: BoundFeatures | None, layout: Layout, threads: int | None) -> None:
        self._arguments = cohort, features, layout, threads
        self._lock = threading.Lock()  # a cancelled or repeated task may still be running

    def __reduce__(self) -> tuple[Any, ...]:
        return _Resident, self._arguments

    def __sizeof__(self) -> int:
        """The visits, as read and as packed. This keeps Dask from moving a shard to its question."""
        cohort = self._arguments[0]
        designs = (cohort.x, cohort.z, cohort.w, cohort.v)
        arrays = {id(array): array for design in designs for array in (cohort.time, *cohort.readings, *design.columns)}
        return 2 * sum(array.nbytes for array in arrays.values())

    @cached_property
    def _shard(self) -> Shard:
        from distributed import get_worker

        cohort, features, layout, threads = self._arguments
        return Shard(cohort, features, layout, threads or get_worker().state.nthreads)

    def answer(self, question: Callable[..., Any], arguments: tuple[Any, ...], marked: bool) -> Any:
        with self._lock:
            answer = question(self._shard, *arguments)
        return thinned(answer) if marked else answer


def _settle(cohort: Cohort, expected: set[tuple[int, int]], *arguments: Any) -> _Resident:
    if checksum(cohort) not in expected:
        raise DataError(
            "A worker was lost, and its subjects were not the same when they were read again. Leave the files "
            "unchanged during a fit, and give a seed to any sampling in the lazy query."
        )
    return _Resident(cohort, *arguments)
