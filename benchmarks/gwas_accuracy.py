"""The error rates of a genome-wide study's tests, and its effects beside exact refits. About ten minutes."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cohorts
import numpy as np
import polars as pl
from genotyped_cohort import MODEL, TRUTH, cohort, draw, write
from scipy import fft
from simulations.pages import put_between_markers

import jmh_polars as jmh
from jmh_polars.genetics.effects import Groups
from jmh_polars.genetics.null import Null
from jmh_polars.genetics.p_values import log_p_of
from jmh_polars.genetics.relatives import pairs_of
from jmh_polars.genetics.sums import Sums
from jmh_polars.publication.analysis import read

N, COHORTS = 20_000, 5
CONTROL = jmh.Control(threads=1, progress=False, checks=False)
SIBLINGS = pl.DataFrame({"id1": range(1, N, 2), "id2": range(2, N + 1, 2), "relationship": 0.5})


def turned(null: Null, pc: Any, siblings: bool, carriers: int | None, rng: np.random.Generator) -> Iterator[Sums]:
    """Sums of variants that do nothing, without end.

    Moving a variant's genotypes on by any number of families, within each population, gives another such variant. One
    Fourier transform has the sums of them all, which is what makes ten million tests affordable.
    """
    families = [np.flatnonzero(pc == population).reshape(-1, 1 + siblings) for population in (0, 1)]
    rows, count = null.rows.transpose(0, 2, 1).reshape(-1, N), min(map(len, families))
    spectra = [fft.rfft(rows[:, own.T]) for own in families]
    while True:
        calls = draw(rng, rng.uniform(0.05, 0.5), pc, siblings)
        if carriers:
            calls = np.isin(np.arange(N), rng.choice(N, carriers, replace=False)).astype(np.int8)
        sums, counts = np.zeros((count, 3, len(rows))), np.bincount(calls, minlength=3).astype(float)
        for copies in range(1, calls.max() + 1):
            for own, spectrum in zip(families, spectra, strict=True):
                products = (spectrum * fft.rfft(calls[own.T] == copies).conj()).sum(axis=1)
                sums[:, copies] += fft.irfft(products, len(own))[:, :count].T
        sums[:, 0] = null.total - sums.sum(axis=1)
        powers = counts[1] + counts[2] * np.array([2, 4, 8])
        yield Sums(np.zeros(count, bool), np.tile(counts, (count, 1)), np.tile(powers, (count, 1)), sums)


def rate(tests: float, alpha: float, siblings: bool = False, relatives: Any = None, carriers: int | None = None) -> str:
    below, done = np.zeros(len(TRUTH)), 0
    for seed in range(1, COHORTS + 1):
        visits, subjects, _ = cohort(N, 4, seed, siblings=siblings, scale=0.0)
        fitted = jmh.JointModel(**MODEL).fit(visits, subjects, control=CONTROL).fitted
        people = read(fitted, visits, subjects)
        null = Null.of(fitted, people, people.ids.arg_sort().to_numpy(), pairs_of(relatives, people.ids))
        for sums in turned(null, subjects["pc"].to_numpy(), siblings, carriers, np.random.default_rng(100 + seed)):
            below += (log_p_of(sums, Groups.of(sums, null), null) < np.log(alpha)).sum(axis=0)
            if (done := done + len(sums.counts)) >= tests * seed / COHORTS:
                break
    return f"{tests:,.0f} | {np.format_float_positional(alpha)} | " + " | ".join(
        f"{x:.2f}" for x in below / done / alpha
    )


def rates(share: float) -> str:
    rows = {
        "Common": lambda: rate(share * 1e7, 1e-5),
        "20 carriers": lambda: rate(share * 1e7, 1e-5, carriers=20),
        "Common, in siblings, with `relatives=`": lambda: rate(share * 1e6, 1e-3, True, SIBLINGS),
        "The same without it": lambda: rate(share * 1e6, 1e-3, True),
    }
    lines = ["| Variants | Tests | p below | Level | Variability | Cause 1 | Cause 2 |", "| --- |" + " --: |" * 6]
    return "\n".join([*lines, *(f"| {name} | {row()} |" for name, row in rows.items())])


def studies(count: int, n: int, refit: int = 0, **options: Any) -> pl.DataFrame:
    """The four variants that act, in so many cohorts. `own` marks the trait that each acts on."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(count):
            visits, subjects, calls = cohort(n, 4, 1000 + seed, **options)
            fit = jmh.JointModel(**MODEL).fit(visits, subjects, control=CONTROL)
            path = write(Path(folder, "g.bed"), calls, subjects["id"])
            table = jmh.gwas(fit, visits, subjects, path, refit=refit, progress=False)
            found.append(table.with_columns(own=np.eye(4, dtype=bool).ravel()))
    return pl.concat(found).with_columns(z=pl.col("estimate") / pl.col("std_error"))


def effects(share: float) -> str:
    lines = ["| Subjects | Effects | Largest z | Largest gap | Largest gap where z is at most 8 |", "|" + " --: |" * 5]
    for n, scale in ((N, 0.7), (4000, 1.5)):
        found = studies(round(10 * share), n, refit=4, scale=scale)
        gap = ((found["estimate"] - found["exact_estimate"]) / found["exact_std_error"]).abs()
        size = found["z"].abs().to_numpy()
        lines.append(f"| {n:,} | {len(gap)} | {size.max():.1f} | {gap.max():.2f} | {gap.filter(size <= 8).max():.2f} |")
    return "\n".join(lines)


def leaks(share: float) -> str:
    lines = [
        "| A variant acts on | Its mean z there | Other traits' largest mean z | Their p below 0.05 | Below 0.01 |"
    ]
    lines.append("| --- |" + " --: |" * 4)
    found, rising = (
        studies(round(300 * share), 4000, scale=1.5),
        studies(round(50 * share), 4000, scale=1.5, rising=True),
    )
    rows = {
        name: found.filter(variant=f"rs{j}") for j, name in enumerate(["Level", "Variability", "Cause 1", "Cause 2"])
    }
    for name, table in (rows | {"Level, and the variance rises with it": rising.filter(variant="rs0")}).items():
        own, others = table.filter("own"), table.filter(~pl.col("own"))
        largest = max(others.group_by("trait").agg(pl.mean("z"))["z"], key=abs)
        shares = " | ".join(f"{(others['p_value'] < alpha).mean():.1%}" for alpha in (0.05, 0.01))
        lines.append(f"| {name} | {own['z'].mean():.1f} | {largest:.2f} | {shares} |")
    return "\n".join(lines)


def main() -> None:
    tables = {table.__name__: table for table in (rates, effects, leaks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--share", type=float, default=1.0, help="of the tests and cohorts, for a quicker run")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/evidence/genome-wide.md")
    given = parser.parse_args()
    for name in given.only:
        print(text := tables[name](given.share), end="\n\n", flush=True)
        if given.write:
            put_between_markers(cohorts.ROOT / "docs/evidence/genome-wide.md", name, text)


if __name__ == "__main__":
    main()
