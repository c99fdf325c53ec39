"""PLINK's .bed and .pgen, through PLINK's own reader."""

import os
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.errors import DataError
from jmh_polars.genetics.genotypes import MULTIALLELIC, NOT_DIPLOID, GenotypeFile, needed, not_diploid
from jmh_polars.genetics.sums import Dosages
from jmh_polars.genetics.text import lines_of, words

_FIELDS = {"variant": "ID", "chromosome": "CHROM", "position": "POS", "effect_allele": "ALT", "other_allele": "REF"}
_BED = b"\x6c\x1b\x01"


class PlinkFile(GenotypeFile):
    """The effect allele is ALT, which in a .bim is the fifth column."""

    def __init__(self, path: Path, samples: Path | None) -> None:
        needed("pgenlib")
        super().__init__(path)
        endings = ((".psam", ".fam"), (".pvar", ".pvar.zst", ".bim"))
        of_samples, of_variants = (own[::-1] if path.suffix == ".bed" else own for own in endings)
        samples, self._variants = samples or self._beside(of_samples), self._beside(of_variants)
        self.samples, self._alleles = _sample_ids(samples), dict[int, int]()
        self.count = 0
        for listed in self.listed(2**16):
            commas = listed["effect_allele"].str.count_matches(",").to_numpy()
            self._alleles |= {self.count + int(j): 2 + int(commas[j]) for j in np.flatnonzero(commas)}
            self.count += len(listed)
            self.digest.update(listed.write_csv().encode())
        self._in_file = len(self.samples)
        self._check_sizes(samples)
        # A .pgen whose records' types take four bits holds no dosages.
        plain = self.head[2] <= 2 or (self.head[2] == 0x10 and self.head[11] & 15 < 4)
        self.dtype = np.int8 if plain else np.float32
        with self.reading(), self._open(None) as reader:
            reader.read_dosages(self.count - 1, np.empty(self._in_file, np.float32))

    def _beside(self, endings: tuple[str, ...]) -> Path:
        paths = [self.path.with_suffix(ending) for ending in endings]
        if (found := next(filter(Path.is_file, paths), None)) is None:
            raise DataError(f"There is no file {paths[0]}, which must lie beside {self.path.name}. Put it there.")
        return found

    def _check_sizes(self, samples: Path) -> None:
        if self.head[:2] != _BED[:2] or len(self.head) < 4 or not self.head[2]:
            raise DataError(
                f"{self.path} does not begin as a .bed or .pgen does, or is of the oldest kind. Copy it again, or "
                "rewrite it with plink2 --make-pgen."
            )
        if self.head[:3] == _BED:
            held, agree = f"{self.size:,} bytes", self.size == (size := 3 + self.count * -(-self._in_file // 4))
            held += f", not {size:,}"
            if agree and self._calls_in_padding():
                held, agree = "calls of further samples", False
        else:
            variants, people = (int.from_bytes(self.head[at : at + 4], "little") for at in (3, 7))
            held, agree = f"{variants:,} and {people:,}", (variants, people) == (self.count, self._in_file)
        if not agree:
            raise DataError(
                f"{self._variants.name} lists {self.count:,} variants and {samples.name} {self._in_file:,} samples, "
                f"but {self.path} has {held}. One is cut short, or they do not belong together. Copy all three again."
            )

    def _calls_in_padding(self) -> bool:
        """A .bed holds four samples a byte, so its size does not show a .fam that lacks one. Padding is constant."""
        width, used = -(-self._in_file // 4), 2 * (self._in_file % 4 or 4)
        with self.reading(), self.path.open("rb") as file:
            spare = set()
            for variant in range(0, self.count, max(self.count // 200, 1)):
                file.seek(2 + (variant + 1) * width)
                spare.add(file.read(1)[0] >> used)
        return len(spare) > 1

    def _open(self, subset: Any) -> Any:
        offsets = None
        if self._alleles:
            alleles = np.full(self.count + 1, 2, np.uintp)
            alleles[0], alleles[1 + np.array(list(self._alleles))] = 0, list(self._alleles.values())
            offsets = np.cumsum(alleles, dtype=np.uintp)
        return needed("pgenlib").PgenReader(os.fsencode(self.path), self._in_file, self.count, subset, offsets)

    def listed(self, size: int) -> Iterator[pl.DataFrame]:
        lines = lines_of(self._variants)
        first = next(lines, "")
        names = first.lstrip("#").split()
        if not first.startswith("#"):
            lines, names = chain([first], lines), ["CHROM", "ID", *["CM"] * (len(names) > 5), "POS", "ALT", "REF"]
        if lacking := [name for name in _FIELDS.values() if name not in names]:
            raise DataError(f"{self._variants} has no column {lacking[0]}. Make it again with plink2 --make-pgen.")
        while len(rows := words(lines, size)):
            found = pl.DataFrame({ours: rows.list.get(names.index(n), null_on_oob=True) for ours, n in _FIELDS.items()})
            found = found.with_columns(pl.col("position").cast(pl.Int64, strict=False))
            if (broken := found.select(pl.any_horizontal(pl.all().is_null())).to_series()).any():
                line = " ".join(rows.filter(broken)[0])[:80]
                raise DataError(f"{self._variants} has the line {line!r}, which is no variant. Copy or make it again.")
            skip = pl.when(not_diploid(pl.col("chromosome"))).then(pl.lit(NOT_DIPLOID))
            yield found.with_columns(
                skip=skip.when(pl.col("effect_allele").str.contains(",")).then(pl.lit(MULTIALLELIC))
            )

    def read(
        self, start: int, stop: int, listed: pl.DataFrame | None, only: frozenset[str] | None
    ) -> Iterator[tuple[pl.DataFrame, Dosages]]:
        assert listed is not None
        listed = listed.with_row_index("index", start)
        if only is not None:
            listed = listed.filter(np.array([name in only for name in listed["variant"]], bool))
        rising = bool((np.diff(self.wanted) > 0).all())
        subset, place = (self.wanted, None) if rising else np.unique(self.wanted, return_inverse=True)
        with self.reading():
            reader = self.borrow() or self._open(None if len(subset) == self._in_file else subset.astype(np.uint32))
            buffer, read = self.buffer(), reader.read_list if self.dtype == np.int8 else reader.read_dosages_list
            for batch in listed.iter_slices(len(buffer)) if len(listed) else [listed]:
                index = batch["index"].to_numpy()[batch["skip"].is_null().to_numpy()].astype(np.uint32)
                if len(index):
                    read(index, buffer[: len(index)])
                yield batch, buffer[: len(index)] if place is None else buffer[: len(index)].take(place, axis=1)
        self.give_back(reader)


def _sample_ids(path: Path) -> pl.Series:
    rows, place = words(lines_of(path)), 1
    if len(rows) and rows[0][0] in ("#FID", "#IID"):
        rows, place = rows[1:], int(rows[0][0] == "#FID")
    ids = rows.list.get(place, null_on_oob=True)
    if not len(ids) or ids.has_nulls():
        raise DataError(f"{path} does not give an IID for every sample, as a .fam or .psam does. Copy it again.")
    return ids
