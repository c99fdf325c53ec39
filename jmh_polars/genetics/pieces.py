"""The work on one run of a file's variants, and how such pieces are spread over threads or Dask's workers."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jmh_polars.distributed.client import Parcel, Tasks
from jmh_polars.errors import ModelError
from jmh_polars.genetics.effects import Groups, effects_of
from jmh_polars.genetics.genotypes import GenotypeFile
from jmh_polars.genetics.null import Null
from jmh_polars.genetics.p_values import log_p_of
from jmh_polars.genetics.sums import Sums, sums_of
from jmh_polars.threads import thread_count

PIECE = 2048  # variants
CONSTANT, EXPLAINED = "with no variation", "that the covariates all but determine"
_MOST_INFLATION = 50  # of an effect's variance by the covariates, as in PLINK
_ROUNDING = 1e-9


class Piece(NamedTuple):
    number: int
    file: int
    start: int
    stop: int
    listed: pl.DataFrame | None


def pieces_of(files: list[GenotypeFile]) -> Iterator[Piece]:
    numbers = count()
    for place, file in enumerate(files):
        for start, listed in zip(range(0, file.count, PIECE), file.listed(PIECE), strict=False):
            yield Piece(next(numbers), place, start, min(start + PIECE, file.count), listed)


@dataclass(frozen=True)
class Limits:
    """PLINK's --maf, --mac and --geno. A variant that lies on a limit is kept."""

    min_maf: float
    min_mac: float
    max_missing: float

    def __post_init__(self) -> None:
        for name, most in {"min_maf": 0.5, "min_mac": np.inf, "max_missing": 1}.items():
            if not (isinstance(value := getattr(self, name), Real) and 0 <= float(value) <= most):
                span = "of 0 or more" if np.isinf(most) else f"from 0 to {most}"
                raise ModelError(f"{name}= takes a number {span}, not {value!r}.")

    def reasons(self, sums: Sums, subjects: int) -> Any:
        """Why each variant is skipped, or empty text."""
        called, copies = sums.counts.sum(axis=1).round(), sums.powers[:, 0]
        minor = np.minimum(copies, 2 * called - copies) + _ROUNDING
        broken = {
            f"with over {100 * self.max_missing:g}% of calls missing": (
                subjects - called > self.max_missing * subjects + _ROUNDING
            ),
            f"with a minor allele frequency below {self.min_maf:g}": minor < 2 * called * self.min_maf,
            f"with a minor allele count below {self.min_mac:g}": minor < self.min_mac,
            CONSTANT: sums.powers[:, 1] - copies**2 / np.maximum(called, 1) < 1e-4,
        }
        return np.select(list(broken.values()), list(broken), "").astype(object)


@dataclass(frozen=True)
class Tester:
    null: Null
    files: list[GenotypeFile]
    limits: Limits
    only: frozenset[str] | None

    def __call__(self, piece: Piece) -> pl.DataFrame:
        """A row for each variant and trait, and one with its reason in `skip` for a variant that is not tested."""
        null, frames, batches = self.null, [], []
        for frame, dosages in self.files[piece.file].read(piece.start, piece.stop, piece.listed, self.only):
            frames.append(frame)
            batches.append(sums_of(dosages, null.rows, null.total))
        variants, sums = pl.concat(frames), Sums(*map(np.concatenate, zip(*batches, strict=True)))
        reasons = self.limits.reasons(sums, null.subjects)
        within = np.flatnonzero(reasons == "")
        groups = Groups.of(sums.take(within), null)
        free = (_MOST_INFLATION * np.einsum("vtt->vt", groups.left) > groups.squares[:, None]).all(axis=1)
        reasons[within[~free]] = EXPLAINED
        read = np.flatnonzero(variants["skip"].is_null().to_numpy())
        skip = variants["skip"].clone().scatter(read, pl.Series(reasons.tolist(), dtype=pl.String)).replace("", None)
        variants = variants.with_columns(skip, file=pl.lit(piece.file, pl.UInt32))
        tested = variants[np.repeat(read[within[free]], len(null.traits))]
        tested = tested.hstack(_results(sums.take(within[free]), groups.take(free), null))
        return pl.concat([tested, variants.drop_nulls("skip")], how="diagonal")


def _results(sums: Sums, groups: Groups, null: Null) -> pl.DataFrame:
    effects, errors = effects_of(groups, null)
    log_p, called, traits = log_p_of(sums, groups, null).ravel(), sums.counts.sum(axis=1).round(), len(null.traits)
    frequency = sums.powers[:, 0] / (2 * called)
    return pl.DataFrame(
        {
            "frequency": np.where(sums.flipped, 1 - frequency, frequency).repeat(traits),
            "n": called.astype(np.int64).repeat(traits),
            "trait": pl.Series(null.traits).gather(np.tile(np.arange(traits), len(called))),
            "estimate": (np.where(sums.flipped[:, None], -effects, effects) * null.units).ravel(),
            "std_error": (errors * null.units).ravel(),
            "p_value": np.maximum(np.exp(log_p), np.finfo(float).tiny),
            "neg_log10_p": np.abs(log_p) / np.log(10),
        }
    )


Done = Generator[tuple[Piece, pl.DataFrame], None, None]


def on_threads(tester: Tester, pieces: Iterable[Piece], threads: int | None) -> Done:
    pool = ThreadPoolExecutor(size := thread_count(threads), thread_name_prefix="jmh_polars")
    try:
        yield from _in_order(pieces, lambda piece: pool.submit(tester, piece), lambda one: one.result(), 2 * size)
    finally:
        pool.shutdown(cancel_futures=True)  # it waits, since the readers are closed next


def on_workers(tester: Tester, pieces: Iterable[Piece], client: Any) -> Done:
    """Each worker reads the files itself."""
    with Tasks(client) as tasks:
        common, ahead = tasks.deliver(Parcel(tester)), max(4 * sum(client.nthreads().values()), 64)
        yield from _in_order(
            pieces,
            lambda piece: tasks.submit(_variants, common, Parcel(piece), near=piece.number),
            lambda future: tasks.results([future])[0].open(),
            ahead,
        )


def _variants(tester: Parcel, piece: Parcel) -> Parcel:
    return Parcel(tester.open()(piece.open()))


def _in_order(
    pieces: Iterable[Piece], submit: Callable[[Piece], Any], result: Callable[[Any], Any], ahead: int
) -> Done:
    """No more than `ahead` results wait in memory."""
    running = deque[tuple[Piece, Any]]()
    for piece in pieces:
        running.append((piece, submit(piece)))
        if len(running) > ahead:
            yield running[0][0], result(running.popleft()[1])
    while running:
        yield running[0][0], result(running.popleft()[1])
