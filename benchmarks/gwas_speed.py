"""The speed and memory of a genome-wide study with four traits. It takes a few minutes, and 2 GB of disk."""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import bgen
import cohorts
import machine
import numpy as np
import polars as pl
from genotyped_cohort import MODEL, cohort, write
from measures import _peak_gib
from simulations.pages import put_between_markers

import jmh_polars as jmh
from jmh_polars.genetics import run
from jmh_polars.threads import thread_count

DISTINCT = 128  # variants, which are repeated to fill the files
VARIANTS = {"bed": 8192, "pgen": 8192, "bgen": 4096}


def write_files(folder: Path, n: int, kinds: list[str]) -> None:
    """In the BGEN, a tenth of the carriers and as many others have a dosage between two genotypes."""
    visits, subjects, calls = cohort(n, 4 + DISTINCT, seed=1, scale=0.1)
    visits.write_parquet(folder / "visits.parquet")
    subjects.write_parquet(folder / "subjects.parquet")
    ids, calls, rng = subjects["id"].cast(pl.String).to_list(), calls[4:], np.random.default_rng(1)
    if "bed" in kinds:
        body = write(folder / "g.bed", calls, ids).read_bytes()
        with (folder / "g.bed").open("ab") as file:
            file.writelines([body[3:]] * (VARIANTS["bed"] // DISTINCT - 1))
        (folder / "g.bim").write_text((folder / "g.bim").read_text() * (VARIANTS["bed"] // DISTINCT))
    if "pgen" in kinds:
        write(folder / "g.pgen", list(calls) * (VARIANTS["pgen"] // DISTINCT), ids)
    if "bgen" in kinds:
        unsure = [(row > 0) | (rng.random(n) < np.mean(row > 0)) for row in calls]
        dosages = [
            np.where(doubt & (row >= 0) & (rng.random(n) < 0.1), np.abs(row - rng.random(n) / 2), row)
            for row, doubt in zip(calls, unsure, strict=True)
        ]
        with (
            bgen.BgenReader(write(folder / "few.bgen", dosages, ids)) as few,
            bgen.BgenWriter(folder / "g.bgen", n, ids, compression="zlib") as file,
        ):
            for variant in list(few) * (VARIANTS["bgen"] // DISTINCT):
                file.add_variant_direct(variant)


def read_alone(path: Path) -> None:
    with bgen.BgenReader(path) as file:
        for variant in file:
            _ = variant.alt_dosage


def rate_of_grab(program: str, folder: Path, scores: pl.DataFrame, threads: int) -> tuple[float, float]:
    """SPACox on the same scores, covariates and .bed: its variants a second, and its seconds before the first."""
    count, traits = 4 * 256, {name: f"trait{j}" for j, name in enumerate(scores.columns[1:])}
    table = scores.rename(traits).join(pl.read_parquet(folder / "subjects.parquet"), on="id")
    table.select(pl.col("id").alias("#IID"), *traits.values(), "age", "pc").write_csv(folder / "pheno", separator="\t")
    with (folder / "g.bed").open("rb") as bed:
        (folder / "few.bed").write_bytes(bed.read(3 + count * -(-len(scores) // 4)))
    (folder / "few.bim").write_text("".join((folder / "g.bim").read_text().splitlines(keepends=True)[:count]))
    (folder / "few.fam").write_text((folder / "g.fam").read_text())
    options = f"--method SPACox --bfile few --pheno pheno --resid-name {','.join(traits.values())} --covar-name age,pc"
    options += f" --out grab --threads {threads} --chunk-size 256"
    start = first = time.perf_counter()
    with subprocess.Popen([program, *options.split()], cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        for line in process.stderr or ():
            first = time.perf_counter() if "Start chunk-level" in line else first
            print(line, end="", file=sys.stderr, flush=True)
    if process.returncode or first == start:
        raise RuntimeError("GRAB2 failed, or did not say when it began on the variants.")
    return count / (time.perf_counter() - first), first - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=500_000)
    parser.add_argument("--only", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--grab", metavar="PROGRAM", help="time this grab2 on the .bed too")
    parser.add_argument("--write", action="store_true", help="put the table in docs/evidence/genome-wide.md")
    given, seconds, test = parser.parse_args(), {}, run._test

    def timed(name: str, work: Callable[..., Any], *arguments: Any) -> Any:
        start, result = time.perf_counter(), work(*arguments)
        seconds[name] = time.perf_counter() - start
        return result

    with tempfile.TemporaryDirectory() as name:
        folder, control = Path(name), jmh.Control(progress=False)
        writer = multiprocessing.get_context("spawn").Process(
            target=write_files, args=(folder, given.subjects, given.only)
        )
        writer.start()  # in another process, so that the peak of memory is the fit's own
        writer.join()
        tables = [pl.read_parquet(folder / f"{table}.parquet") for table in ("visits", "subjects")]
        fit = timed("fit", lambda: jmh.JointModel(**MODEL).fit(*tables, control=control))
        peak, lines = _peak_gib(), ["| File | Variants a second | Before the first | Memory beyond the fit's |"]
        lines.append("| --- | --: | --: | --: |")
        for kind in given.only:
            path, count = folder / f"g.{kind}", VARIANTS[kind]
            with mock.patch.object(run, "_test", lambda *arguments: timed("variants", test, *arguments)):
                timed("all", lambda p: jmh.gwas(fit, *tables, p, output=folder / "out.parquet", progress=False), path)
            rate = f"{count / seconds['variants']:,.0f}"
            if kind == "bgen":
                timed("reader", read_alone, path)
                rate += f", and the reader alone {count / seconds['reader']:,.0f}"
            before = seconds["all"] - seconds["variants"]
            lines.append(f"| .{kind} | {rate} | {before:.0f} s | {_peak_gib() - peak:.2f} GiB |")
        if given.grab and "bed" in given.only:
            theirs, before = rate_of_grab(given.grab, folder, fit.scores(*tables), thread_count(None))
            lines.append(f"| .bed, by GRAB2's SPACox | {theirs:,.0f} | {before:.0f} s | |")
    lines.append(
        f"\n{given.subjects:,} subjects, whose fit takes {seconds['fit']:.0f} s and {peak:.1f} GiB. Measured on "
        f"{machine.description()}."
    )
    print(text := "\n".join(lines))
    if given.write:
        put_between_markers(cohorts.ROOT / "docs/evidence/genome-wide.md", "speed", text)


if __name__ == "__main__":
    main()
