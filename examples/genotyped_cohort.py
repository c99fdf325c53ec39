"""A genotyped cohort with known truth, and writers of the three kinds of genotype file.

The first four variants each act on one trait, per copy of the allele A. All others do nothing.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

MODEL: dict[str, Any] = {
    "mean": "sbp ~ age + pc + years + (1 | id)",
    "variance": "~ age + pc + (1 | id)",
    "hazard": "Surv(exit, cause) ~ age + pc",
    "time": "years",
}
TRUTH = {"level": 2.0, "variability": 0.12, "1": 0.3, "2": 0.3}
MISSING = -9


def cohort(
    n: int, variants: int, seed: int, *, siblings: bool = False, scale: Any = 1.0, rising: bool = False
) -> tuple[pl.DataFrame, pl.DataFrame, Any]:
    """Visits, subjects, and the genotypes as (variants, n).

    Two populations, told apart by `pc`, differ in allele frequencies, level, variability and risk. Frequencies run from
    0.1% to 50%. With `siblings`, subjects 2k - 1 and 2k share their parents and half the variance of their effects.
    `scale` multiplies the four true effects. With `rising`, a variant's shift of the level carries the variance with
    it, as much as any other cause of the level does.
    """
    rng = np.random.default_rng(seed)
    family = np.arange(n) // 2 if siblings else np.arange(n)
    pc, age = rng.integers(0, 2, n)[family], rng.normal(size=n)
    common = np.where(np.arange(variants) < 4, 0.3, np.exp(rng.uniform(np.log(0.001), np.log(0.5), variants)))
    genotypes = np.array([draw(rng, frequency, pc, siblings) for frequency in common])
    shift, spread, first, second = genotypes[:4] * (scale * np.array(list(TRUTH.values())))[:, None]
    level, rest = (rng.normal(size=(2, n))[:, family] + rng.normal(size=(2, n))) / np.sqrt(2)
    b, omega = 13 * level, np.sqrt(0.35) * (0.4 * level + np.sqrt(0.84) * rest)
    spread = spread + rising * shift * np.sqrt(0.35) * 0.4 / 13
    rates = (
        0.006 * np.exp(0.6 * age + 0.3 * pc + first + 0.02 * b + 0.5 * omega),
        0.015 * np.exp(0.8 * age + second + 0.4 * omega),
    )
    ends = np.column_stack([rng.uniform(5, 12, n), *(rng.exponential(1 / rate) for rate in rates)])
    exit, cause = ends.min(1), ends.argmin(1)
    i = np.repeat(np.arange(n), 1 + rng.poisson(rng.gamma(1.2, 0.8, n) * exit))
    t = rng.random(len(i)) * exit[i]
    sd = np.exp((4.9 + 0.1 * age + 0.15 * pc + spread + omega) / 2)
    sbp = (135 + 4 * age + 3 * pc + shift + b)[i] + 0.3 * t + sd[i] * rng.normal(size=len(i))
    for row in genotypes[4:]:
        row[rng.integers(0, n, n // 200)] = MISSING
    visits = pl.DataFrame({"id": i + 1, "years": t, "sbp": sbp}).sort("id", "years")
    subjects = {"id": np.arange(n) + 1, "exit": exit, "cause": cause, "age": age, "pc": pc, "family": family}
    return visits, pl.DataFrame(subjects), genotypes


def draw(rng: np.random.Generator, frequency: float, pc: Any, siblings: bool = False) -> Any:
    """One variant, whose frequency differs between the populations by about a third."""
    n, own = len(pc), np.minimum(frequency * np.exp(rng.normal(0, 0.25, 2)), 0.9).astype(np.float32)[pc]
    if not siblings:
        return (rng.random((2, n), np.float32) < own).sum(0, dtype=np.int8)
    parents = rng.random((2, 2, n), np.float32)[:, :, np.arange(n) // 2] < own
    return np.where(rng.random((2, n)) < 0.5, parents[:, 0], parents[:, 1]).sum(0, dtype=np.int8)


def write(path: Path, genotypes: Any, ids: Iterable[Any], chromosomes: list[str] | None = None) -> Path:
    """A .bed, .pgen or .bgen with the files that go with it. The variants are rs0, rs1, ..., and count the allele A."""
    names, places = [str(id) for id in ids], chromosomes or ["1"] * len(genotypes)
    variants = [(chromosome, f"rs{j}", 1000 * (j + 1)) for j, chromosome in enumerate(places)]
    {".bed": _write_bed, ".pgen": _write_pgen, ".bgen": _write_bgen}[path.suffix](path, genotypes, names, variants)
    return path


def _write_bed(path: Path, genotypes: Any, ids: list[str], variants: list[tuple[str, str, int]]) -> None:
    with path.open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for row in genotypes:
            calls = np.pad(np.where(row < 0, 3, row), (0, -len(row) % 4), constant_values=2)
            codes = np.array([3, 2, 0, 1], np.uint8)[calls]
            file.write((codes[::4] | codes[1::4] << 2 | codes[2::4] << 4 | codes[3::4] << 6).tobytes())
    path.with_suffix(".bim").write_text("".join(f"{c}\t{name}\t0\t{at}\tA\tG\n" for c, name, at in variants))
    path.with_suffix(".fam").write_text("".join(f"{id} {id} 0 0 0 -9\n" for id in ids))


def _write_pgen(path: Path, genotypes: Any, ids: list[str], variants: list[tuple[str, str, int]]) -> None:
    import pgenlib

    dosages = genotypes[0].dtype.kind == "f"
    with pgenlib.PgenWriter(bytes(path), len(ids), len(variants), False, dosage_present=dosages) as file:
        for row in genotypes:
            file.append_dosages(row.astype(np.float32)) if dosages else file.append_biallelic(row.astype(np.int8))
    lines = "".join(f"{c}\t{at}\t{name}\tG\tA\n" for c, name, at in variants)
    path.with_suffix(".pvar").write_text(f"##source=simulation\n#CHROM\tPOS\tID\tREF\tALT\n{lines}")
    path.with_suffix(".psam").write_text("#IID\n" + "".join(f"{id}\n" for id in ids))


def _write_bgen(path: Path, genotypes: Any, ids: list[str], variants: list[tuple[str, str, int]]) -> None:
    import bgen

    with bgen.BgenWriter(path, len(ids), ids, compression="zlib") as file:
        for row, (chromosome, name, at) in zip(genotypes, variants, strict=True):
            chances = np.maximum(1 - np.abs(np.where(row < 0, np.nan, row)[:, None] - np.arange(3)), 0)
            file.add_variant(name, name, chromosome, at, ["G", "A"], chances.astype(np.float64))
