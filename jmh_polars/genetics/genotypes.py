"""What all files of genotypes share, and how their samples meet the subjects."""

import hashlib
import importlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import polars as pl

from jmh_polars.arrays import Ints
from jmh_polars.cohort.ids import ABSENT, locate, some_ids
from jmh_polars.cohort.notes import counted
from jmh_polars.errors import DataError, DataWarning, ModelError, warn
from jmh_polars.genetics.sums import Dosages

# `skip` is why a variant is not tested, if the file itself shows it.
VARIANTS = pl.Schema(
    {"variant": pl.String, "chromosome": pl.String, "position": pl.Int64}
    | dict.fromkeys(["effect_allele", "other_allele", "skip"], pl.String)
)
MULTIALLELIC, NOT_DIPLOID = "with more than two alleles", "on X, Y or MT, or otherwise not diploid"
_SEXED = ["X", "Y", "M", "MT", "23", "24", "26"]  # the parts of X that pair with Y are called XY, PAR1, PAR2 or 25
_BATCH_BYTES, _MOST_IN_A_BATCH = 2**26, 512


def not_diploid(chromosome: pl.Expr) -> pl.Expr:
    return bare(chromosome).is_in(_SEXED)


def bare(chromosome: pl.Expr) -> pl.Expr:
    """Such as 1 for chr1 or 01."""
    return chromosome.cast(pl.String).str.to_uppercase().str.replace(r"^(CHR)?0?(.)", "${2}")


def needed(package: str, use: str = "Reading these genotypes") -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise ModelError(f"{use} needs {package}. Install it with: pip install {package}") from None


class GenotypeFile(ABC):
    """Checked when it is made. It travels to workers, where each thread borrows a reader of its own."""

    dtype: Any
    samples: pl.Series  # their ids
    count: int  # of variants
    errors: ClassVar = (RuntimeError, ValueError, IndexError, OSError)  # of the readers

    def __init__(self, path: Path) -> None:
        self.path, self.digest = path, hashlib.sha256()
        self.wanted: Ints = np.zeros(0, np.int64)  # the samples to read, in order; `match` sets it
        self._idle: list[Any] = []
        self._lock = threading.Lock()
        with self.reading(), path.open("rb") as file:
            self.size = path.stat().st_size
            self.head = file.read(12)
            for place in range(0, self.size, max(self.size // 64, 4096)):  # tells a resumed run of another file
                file.seek(place)
                self.digest.update(file.read(4096))

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("digest", "samples", "_lock", "_idle")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _idle=[], _lock=threading.Lock())

    @abstractmethod
    def listed(self, size: int) -> Iterator[pl.DataFrame | None]:
        """For each run of so many variants, its `VARIANTS` if they are kept apart from the genotypes."""

    @abstractmethod
    def read(
        self, start: int, stop: int, listed: pl.DataFrame | None, only: frozenset[str] | None
    ) -> Iterator[tuple[pl.DataFrame, Dosages]]:
        """Batches of `VARIANTS` with their `index`, and the dosages of those not skipped, good until the next comes."""

    def buffer(self) -> Dosages:
        rows = _BATCH_BYTES // (len(self.wanted) * np.dtype(self.dtype).itemsize)
        return np.empty((int(np.clip(rows, 4, _MOST_IN_A_BATCH)), len(self.wanted)), self.dtype)

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except DataError:
            raise
        except self.errors as error:
            if not self.path.is_file():
                raise DataError(
                    f"There is no file {self.path}. Check the path; with Dask, every worker must see it."
                ) from None
            raise DataError(
                f"{self.path} cannot be read, and may be cut short or damaged. Copy or make it again. "
                f"The reader says: {str(error).strip()}"
            ) from None

    def borrow(self, suits: Any = lambda reader: True) -> Any:
        """An idle reader, or None."""
        with self._lock:
            found = next((reader for reader in reversed(self._idle) if suits(reader)), None)
            self._idle = [reader for reader in self._idle if reader is not found]
        return found

    def give_back(self, reader: Any) -> None:
        with self._lock:
            self._idle.append(reader)

    def close(self) -> None:
        while (reader := self.borrow()) is not None:
            reader.close()


def match(files: list[GenotypeFile], ids: pl.Series) -> Ints:
    """The subjects who have genotypes, in the first file's order. Each file is told which samples those are."""
    order, extra = np.zeros(0, np.int64), 0
    for file in files:
        subject = locate(file.samples, ids)
        found = np.flatnonzero(subject != ABSENT)
        if not len(found):
            raise DataError(
                f"No sample of {file.path} is a subject: it has {some_ids(file.samples)}, and the subjects have "
                f"{some_ids(ids)}. Samples are matched by their IID. Give the file of the right ids as samples=."
            )
        if (twice := np.bincount(subject[found]) > 1).any():
            raise DataError(
                f"The samples of {file.path} repeat the {some_ids(ids[np.flatnonzero(twice)])}. They are matched by "
                "their IID alone, so make it unique."
            )
        if file is files[0]:
            order = subject[found]
        elif not np.array_equal(np.sort(order), np.sort(subject[found])):
            raise DataError(
                f"{files[0].path} and {file.path} do not hold the same subjects ({len(order):,} and {len(found):,}). "
                "Test each in a run of its own."
            )
        sample = np.empty(len(ids), np.int64)
        sample[subject[found]] = found
        file.wanted, extra = sample[order], max(extra, len(subject) - len(found))
        file.digest.update(file.wanted.tobytes() + order.tobytes())
    if extra or len(order) < len(ids):
        warn(
            f"Matched {counted(len(order), 'subject')} to genotypes. Left out are "
            f"{counted(len(ids) - len(order), 'subject')} with no sample, and "
            f"{counted(extra, 'sample')} with no subject.",
            DataWarning,
        )
    return order
