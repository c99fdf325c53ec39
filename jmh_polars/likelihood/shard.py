"""A cohort, or one worker's part of it, packed and ready for the iteration's questions.

Each answer depends on the request alone. What a shard remembers only saves it work, so a lost one can be rebuilt.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.association.channels import Features
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.kernels.nodes import Rule
from jmh_polars.kernels.placement import Placement
from jmh_polars.likelihood.loadings import Predictors
from jmh_polars.likelihood.packing.packer import Chunk, Packer
from jmh_polars.likelihood.packing.timegrid import TimeGrid
from jmh_polars.likelihood.parameters import Layout
from jmh_polars.likelihood.products import total
from jmh_polars.likelihood.quadrature import Accuracy, Integrand
from jmh_polars.threads import Threads

Value = TypeVar("Value")


@dataclass(frozen=True)
class State:
    """The parameters and baselines. Within a fit, equal serial numbers mean equal states."""

    serial: int
    predictors: Predictors
    grid: TimeGrid
    jumps: Floats
    scans: Floats  # the jumps' forward scans
    shifts: Floats | None = None  # (sites, `Layout.sited`)


@dataclass(frozen=True)
class Request:
    """Nodes are placed for `anchor` and held still, so that the likelihood is smooth near it."""

    state: State
    anchor: State
    accuracy: Accuracy

    @property
    def key(self) -> Hashable:
        return self.state.serial, self.anchor.serial, self.accuracy


class Backend(Protocol):
    """Where the subjects are."""

    def run(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call one of `questions` on every shard, and return the answers in a fixed order."""


@dataclass(frozen=True)
class Sample:
    """The Backend of every so many of another's subjects. They are in order of exit, so all times are represented."""

    whole: Backend
    stride: int
    first: int = 0
    with_events: bool = True

    def run(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.whole.run(_of_sample, (self.stride, self.first, self.with_events), question, *arguments)


def _of_sample(shard: "Shard", which: tuple[int, int, bool], question: Callable[..., Any], *arguments: Any) -> Any:
    return question(shard.sample(*which), *arguments)


class _Latest(Generic[Value]):
    """A value, kept until one with another key is wanted."""

    def __init__(self) -> None:
        self._kept: tuple[Hashable, Value] | None = None

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        if self._kept is None or self._kept[0] != key:
            self._kept = key, make()
        return self._kept[1]


class Shard:
    """Gives each question what it needs of the subjects. It is also the Backend of a local fit."""

    def __init__(self, cohort: Cohort, features: Features | None, layout: Layout, threads: int | None) -> None:
        self.packer = Packer(cohort, features, layout)
        self.threads = Threads(threads)
        self._chunks: dict[int, list[Chunk]] = {}  # by the grid's number of pieces
        self._sample, self._integrand = _Latest[Shard](), _Latest[Integrand]()
        self._placements, self._rules = _Latest[list[Placement]](), _Latest[list[Rule]]()
        self._hazard_moments: tuple[Hashable, list[Floats] | None] = None, None

    def __enter__(self) -> "Shard":
        return self

    def __exit__(self, *_: object) -> None:
        self.threads.close()

    def run(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [question(self, *arguments)]

    def sample(self, stride: int, first: int = 0, with_events: bool = True) -> "Shard":
        """Every so many of the subjects, as if there were no sites and perhaps no hazard."""

        def make() -> Shard:
            cohort, features, layout = self.packer.cohort, self.packer.features, replace(self.packer.layout, sited=())
            if not with_events:
                cohort, features, layout = replace(cohort, follow_up=None), None, layout.without_hazard()
            cohort = cohort.take(np.arange(first % len(cohort), len(cohort), stride)) if stride > 1 else cohort
            shard = Shard(cohort, features, layout, 1)
            shard.threads = self.threads
            return shard

        return self._sample.get((stride, first, with_events), make)

    def levels(self, request: Request) -> list[tuple["Shard", Request, int]]:
        """Whose sums to add, under which rule and times what; see `Accuracy`."""
        accuracy = request.accuracy
        if accuracy.sampled is None:
            return [(self, request, 1)]
        sample, base = self.sample(accuracy.stride), replace(request, accuracy=replace(accuracy, sampled=None))
        finer = replace(request, accuracy=accuracy.sampled)
        return [(self, request, 1), (sample, finer, accuracy.stride), (sample, base, -accuracy.stride)]

    def chunks(self, grid: TimeGrid) -> list[Chunk]:
        if grid.pieces not in self._chunks:
            self._chunks = dict(list(self._chunks.items())[-1:])  # the working grid stays while a finer one checks it
            other, who = next(iter(self._chunks.values()), None), self.packer.chunks
            self._chunks[grid.pieces] = self.threads.map(
                lambda i: self.packer.pack(who[i], grid, other[i].visits if other else None), range(len(who))
            )
        return self._chunks[grid.pieces]

    def keep_only(self, grid: TimeGrid) -> None:
        """Give back the memory of the latest pass, and of any other grid."""
        self._chunks, self._hazard_moments = {grid.pieces: self.chunks(grid)}, (None, None)

    def integrand(self, state: State) -> Integrand:
        return self._integrand.get(
            state.serial, lambda: Integrand(self.packer, state.predictors, state.scans, state.shifts)
        )

    def placements(self, anchor: State) -> list[Placement]:
        return self._placements.get(
            anchor.serial, lambda: self.threads.map(self.integrand(anchor).place, self.chunks(anchor.grid))
        )

    def rules(self, request: Request) -> list[Rule]:
        anchor, accuracy = request.anchor, request.accuracy
        return self._rules.get(
            (anchor.serial, accuracy), lambda: self.threads.map(accuracy.rule, self.placements(anchor))
        )

    def keep_hazard_moments(self, request: Request, moments: list[Floats] | None) -> None:
        self._hazard_moments = request.key, moments

    def hazard_moments(self, request: Request) -> list[Floats] | None:
        key, moments = self._hazard_moments
        return moments if key == request.key else None


def add_up(answers: list[Any]) -> Any:
    """The sums of like tuples, place by place."""
    return [total(parts) for parts in zip(*answers, strict=True)]
