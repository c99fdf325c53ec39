"""Where the pieces' results wait, and the files that are made of them."""

import contextlib
import gzip
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import polars as pl

from jmh_polars.errors import WriteError
from jmh_polars.files.atomic import atomic_write, check_writable
from jmh_polars.files.write import _for_spreadsheets
from jmh_polars.genetics.genotypes import bare

FileName = str | os.PathLike[str]

_PART = re.compile(r"([0-9a-f]{16})-([0-9]+)\.parquet")
_UNFINISHED = re.compile(r"\.[0-9a-f]{16}-[0-9]+\.parquet\.[0-9a-f]+\.tmp")  # as `atomic_write` names them
_ROW_GROUP = 200_000
_PAIRED_WITH_Y = ["XY", "PAR1", "PAR2", "25"]


class Parts:
    """The pieces' results: in memory, or as a file each, whole or absent, in a folder beside the output.

    A file's name has the digest of its run, so that no other run takes it for its own.
    """

    def __init__(self, output: Path | None, digest: str) -> None:
        self._folder = output and output.with_name(f"{output.name}.parts")
        self._digest, self._done = digest[:16], dict[int, pl.DataFrame | Path]()
        if self._folder is None:
            return
        try:
            self._folder.mkdir(exist_ok=True)
            found = [name for path in self._folder.iterdir() if (name := _PART.fullmatch(path.name))]
        except OSError as error:
            raise WriteError(
                f"Cannot use the folder {self._folder}: {error.strerror}. Choose another output."
            ) from None
        for name in found:
            if name[1] != self._digest:
                raise WriteError(
                    f"{self._folder} holds an unfinished run with another model, other data or other limits. Repeat "
                    "that run to finish it, or delete the folder, or choose another output."
                )
            with contextlib.suppress(OSError, pl.exceptions.PolarsError):  # a damaged piece is done again
                pl.read_parquet(self._folder / name[0], glob=False)
                self._done[int(name[2])] = self._folder / name[0]

    def has(self, number: int) -> bool:
        return number in self._done

    def add(self, number: int, frame: pl.DataFrame) -> None:
        if self._folder is None:
            self._done[number] = frame
            return
        with atomic_write(path := self._folder / f"{self._digest}-{number}.parquet") as file:
            frame.write_parquet(file)
        self._done[number] = path

    def __iter__(self) -> Iterator[pl.DataFrame]:
        for number in sorted(self._done):
            part = self._done[number]
            yield pl.read_parquet(part, glob=False) if isinstance(part, Path) else part

    def remove(self) -> None:
        """Only what we wrote."""
        assert self._folder is not None
        with contextlib.suppress(OSError):
            for path in list(self._folder.iterdir()):
                if _PART.fullmatch(path.name) or _UNFINISHED.fullmatch(path.name):
                    path.unlink()
            self._folder.rmdir()


def parquet_path(output: FileName) -> Path:
    path = check_writable(output)
    if not os.fspath(output).lower().endswith(".parquet"):
        raise WriteError(f"output= is a Parquet file, so end {output} with .parquet. For text files, use catalog=.")
    return path


def write_parquet(frames: Iterable[pl.DataFrame], path: Path) -> None:
    import pyarrow.parquet as pq

    with atomic_write(path) as file, contextlib.ExitStack() as stack:
        writer = None
        for group in _row_groups(frames):
            table = group.to_arrow(compat_level=pl.CompatLevel.oldest())
            writer = writer or stack.enter_context(pq.ParquetWriter(file, table.schema, compression="zstd"))
            writer.write_table(table)


def _row_groups(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    waiting: list[pl.DataFrame] = []
    for frame in frames:
        if sum(map(len, waiting)) >= _ROW_GROUP:
            yield pl.concat(waiting)
            waiting = []
        waiting.append(frame)
    yield pl.concat(waiting)


def catalog_paths(pattern: FileName, traits: tuple[str, ...]) -> dict[str, Path]:
    name = os.fspath(pattern) if isinstance(pattern, str | os.PathLike) else ""
    if "{trait}" not in name or not name.endswith((".tsv", ".tsv.gz")):
        raise WriteError(f"catalog= names a file for each trait, such as 'bp_{{trait}}.tsv.gz', not {pattern!r}.")
    paths = {trait: Path(name.replace("{trait}", re.sub(r"[^\w.]+", "_", trait))).expanduser() for trait in traits}
    if len({str(check_writable(path)).casefold() for path in paths.values()}) < len(traits):
        raise WriteError(f"Two of the traits {', '.join(traits)} would share a file. Rename a cause, and refit.")
    return paths


def write_catalog(frames: Iterable[pl.DataFrame], paths: dict[str, Path]) -> None:
    """GWAS-SSF, the format of the GWAS Catalog."""
    with contextlib.ExitStack() as stack:
        files: dict[str, Any] = {trait: stack.enter_context(atomic_write(path)) for trait, path in paths.items()}
        for trait, path in paths.items():
            if path.suffix == ".gz":
                files[trait] = stack.enter_context(gzip.GzipFile("", "wb", 4, files[trait], mtime=0))
        for number, frame in enumerate(frames):
            for trait, file in files.items():
                table = _for_spreadsheets(_as_in_catalog(frame.filter(trait=trait)))
                file.write(table.write_csv(separator="\t", null_value="#NA", include_header=not number).encode())


def _as_in_catalog(frame: pl.DataFrame) -> pl.DataFrame:
    """The p-value is spelt from its logarithm, so it can be as small as it is."""
    chromosome, log = bare(pl.col("chromosome")), -pl.col("neg_log10_p")
    mantissa = (10 ** (log - log.floor())).round(5)
    return frame.select(
        chromosome=chromosome.replace(_PAIRED_WITH_Y, "23"),
        base_pair_location="position",
        effect_allele="effect_allele",
        other_allele="other_allele",
        beta="estimate",
        standard_error="std_error",
        effect_allele_frequency="frequency",
        p_value=pl.format("{}e{}", mantissa, log.floor().cast(pl.Int64)),
        rsid=pl.when(pl.col("variant").str.contains(r"^rs[0-9]+$")).then("variant"),
        n="n",
    )
