"""BGEN, with its .sample file."""

from collections.abc import Iterator
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.errors import DataError
from jmh_polars.genetics.genotypes import MULTIALLELIC, NOT_DIPLOID, VARIANTS, GenotypeFile, needed, not_diploid
from jmh_polars.genetics.sums import Dosages
from jmh_polars.genetics.text import read_words


class _Reader:
    """It goes forwards only, which needs neither an index nor memory. To pass over a variant costs little."""

    def __init__(self, path: Path) -> None:
        class Unindexed(needed("bgen").BgenReader):  # type: ignore[misc]
            def _check_for_index(self, path: str) -> bool:
                """A .bgi is an SQLite file, which only the thread that opened it could close."""
                return False

        self.variants, self.next = Unindexed(str(path), delay_parsing=True), 0
        self.close = self.variants.close


class BgenFile(GenotypeFile):
    """The effect allele is the second."""

    dtype = np.float32

    def __init__(self, path: Path, samples: Path | None) -> None:
        needed("bgen")
        super().__init__(path)
        with self.reading(), _Reader(path).variants as reader:
            header, end = reader.header, 0
            self.count, self._in_file = header.nvariants, header.nsamples
            self.samples = self._sample_ids(samples, pl.Series(reader.samples) if header.has_sample_ids else None)
            chromosomes = set()
            for variant in islice(reader, self.count):
                end = variant.next_variant_offset
                chromosomes.add(variant.chrom)
            if end > self.size:
                raise ValueError("its last variant is not whole")
        found = pl.DataFrame({"chromosome": list(chromosomes)}, {"chromosome": pl.String})
        self._sexed = set(found.filter(not_diploid(pl.col("chromosome")))["chromosome"])

    def _sample_ids(self, given: Path | None, own: pl.Series | None) -> pl.Series:
        path = given or self.path.with_suffix(".sample")
        if given is None and not path.is_file():
            if own is None:
                raise DataError(f"{self.path} holds no ids, and there is no {path.name}. Give that file as samples=.")
            return own
        table = read_words(path)
        if not table.height or table[0, 0] != "0":
            raise DataError(f"{path} is no .sample file, whose second line begins with 0. Give one as samples=.")
        ids = table[1:, int(table.width > 1 and table[0, 1] == "0" and table.columns[1].lower() != "missing")]
        if len(ids) != self._in_file:
            raise DataError(
                f"{path} lists {len(ids):,} samples, but {self.path} has {self._in_file:,}. Give its own as samples=."
            )
        if own is not None and not own.equals(ids) and own.sort().equals(ids.sort()):
            raise DataError(f"{path} lists the samples of {self.path} in another order than that file. Remove it.")
        return ids

    def listed(self, size: int) -> Iterator[None]:
        return repeat(None, -(-self.count // size))

    def read(
        self, start: int, stop: int, listed: pl.DataFrame | None, only: frozenset[str] | None
    ) -> Iterator[tuple[pl.DataFrame, Dosages]]:
        buffer, whole = self.buffer(), np.array_equal(self.wanted, np.arange(self._in_file))
        rows: list[tuple[Any, ...]] = []
        filled, schema = 0, {"index": pl.UInt32} | VARIANTS
        with self.reading():
            reader = self.borrow(lambda reader: reader.next <= start) or _Reader(self.path)
            for index, variant in enumerate(islice(reader.variants, start - reader.next, stop - reader.next), start):
                name = variant.varid if variant.rsid in ("", ".") else variant.rsid
                if only is not None and name not in only:
                    continue
                other, *effect = variant.alleles
                skip = NOT_DIPLOID if variant.chrom in self._sexed else MULTIALLELIC if len(effect) != 1 else None
                if skip is None and not (variant.ploidy == 2).all():
                    skip = NOT_DIPLOID
                rows.append((index, name, variant.chrom, variant.pos, ",".join(effect), other, skip))
                if skip is None:
                    buffer[filled] = variant.alt_dosage if whole else variant.alt_dosage.take(self.wanted)
                    filled += 1
                if filled == len(buffer):
                    yield pl.DataFrame(rows, schema, orient="row"), buffer
                    rows, filled = [], 0
        reader.next = stop
        self.give_back(reader)
        yield pl.DataFrame(rows, schema, orient="row"), buffer[:filled]
