"""Where a fit's subjects are kept: in this process, or on the workers of a Dask cluster."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

from jmh_polars.association import BoundFeatures, identifiable
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.checking.bare_cohort import Tables
from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.cohort.parts import Parts, Whole
from jmh_polars.files.frames import TableLike
from jmh_polars.likelihood.parameters import Layout
from jmh_polars.likelihood.shard import Backend, Shard


class Host(Protocol):
    """`cohorts` are what became of the parts that the same host's `divide` gave."""

    def divide(self, selection: Selection, visits: TableLike, subjects: TableLike | None) -> Parts[Tables]:
        """The tables in parts that share no subject."""

    def identifiable(self, features: BoundFeatures, cohorts: Any) -> tuple[str, ...]:
        """`association.identifiable`, for the whole cohort."""

    def backend(self, cohorts: Any, features: BoundFeatures | None, layout: Layout, threads: int | None) -> Backend:
        """A shard for each part."""


@contextmanager
def host_of(client: Any) -> Iterator[Host]:
    """Whatever the host holds is freed when the block ends, by an error or Ctrl-C too."""
    with ExitStack() as stack:
        if client is None:
            yield _ThisProcess(stack)
        else:
            from jmh_polars.distributed.client import Tasks
            from jmh_polars.distributed.workers import Workers

            yield Workers(stack.enter_context(Tasks(client)))


class _ThisProcess:
    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack

    def divide(self, selection: Selection, visits: TableLike, subjects: TableLike | None) -> Parts[Tables]:
        return Whole((visits, subjects))

    def identifiable(self, features: BoundFeatures, cohorts: Whole[Cohort]) -> tuple[str, ...]:
        return identifiable(features, cohorts.value)

    def backend(
        self, cohorts: Whole[Cohort], features: BoundFeatures | None, layout: Layout, threads: int | None
    ) -> Backend:
        return self._stack.enter_context(Shard(cohorts.value, features, layout, threads))
