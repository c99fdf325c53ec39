"""The door: from a fit and files of genotypes to a row for each variant and trait."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.cohort import Cohort
from jmh_polars.cohort.digests import checksum
from jmh_polars.cohort.notes import counted
from jmh_polars.distributed.client import workers_of
from jmh_polars.errors import DataError, DataWarning, ModelError, ModelWarning, warn
from jmh_polars.estimation.progress import PATIENCE, progress_line
from jmh_polars.files.frames import TableLike, is_path
from jmh_polars.genetics import exact, pieces, results
from jmh_polars.genetics.genotypes import GenotypeFile, match
from jmh_polars.genetics.null import Null, events_of, traits_of
from jmh_polars.genetics.oxford import BgenFile
from jmh_polars.genetics.pieces import Limits, Tester
from jmh_polars.genetics.plink import PlinkFile
from jmh_polars.genetics.relatives import Pairs, pairs_of
from jmh_polars.genetics.results import FileName
from jmh_polars.publication.analysis import FitLike, collected, fitted_of, read
from jmh_polars.refusals import refuse_together

_READERS = {".bed": PlinkFile, ".pgen": PlinkFile, ".bgen": BgenFile}


def gwas(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None,
    genotypes: FileName | Iterable[FileName],
    *,
    relatives: TableLike | None = None,
    samples: FileName | None = None,
    variants: Iterable[str] | None = None,
    min_maf: float = 0.0,
    min_mac: float = 0,
    max_missing: float = 1.0,
    refit: int = 0,
    output: FileName | None = None,
    catalog: FileName | None = None,
    client: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Test each variant for the level, the variability and each cause, as a covariate of all of them at once.

    Returns variant, chromosome, position, effect_allele, other_allele, frequency, n, trait, estimate, std_error,
    p_value and neg_log10_p. An estimate is per copy of the effect allele: a change in the mean, in the log variance or
    in a log hazard. What is skipped or unmatched is counted in a warning.

    genotypes: a .bed, .pgen or .bgen file, or a list of them.
    relatives: a row for each related pair: id1, id2, and relationship (0.5 for siblings) or kinship (0.25).
    samples: the .fam, .psam or .sample file, if it does not lie beside the genotypes under their name.
    variants: test only those of these names.
    min_maf, min_mac, max_missing: PLINK's --maf, --mac and --geno, among the matched subjects.
    refit: fit the whole model again for so many of the strongest variants. Adds exact_estimate and exact_std_error.
    output: a .parquet file. The results then stay out of memory and come as a LazyFrame, and a run that was stopped
        resumes when it is repeated.
    catalog: also write each trait in the GWAS Catalog's format, to files such as "bp_{trait}.tsv.gz".
    client: a dask.distributed Client, whose workers must see the files at the same paths.
    threads: by default, as for the fit.
    """
    fitted, limits, only = fitted_of(fit, "gwas"), Limits(min_maf, min_mac, max_missing), _names(variants)
    refuse_together(["gwas()", *fit.model._options])
    control = replace(fitted.control, progress=progress, threads=fitted.control.threads if threads is None else threads)
    fitted, traits = replace(fitted, control=control), traits_of(fitted)
    if not isinstance(refit, Integral) or isinstance(refit, bool) or refit < 0:
        raise ModelError(f"refit= is the number of variants to refit, such as 10, not {refit!r}.")
    path = None if output is None else results.parquet_path(output)
    texts = None if catalog is None else results.catalog_paths(catalog, traits)
    if client is not None:
        workers_of(client)
    with ExitStack() as stack:
        files = [stack.enter_context(closing(file)) for file in _opened(genotypes, samples)]
        if refit:
            visits, subjects = collected(fitted, visits, subjects)
        cohort = read(fitted, visits, subjects)
        genotyped, order = np.unique(match(files, cohort.ids), return_inverse=True)
        cohort = cohort.take(genotyped) if len(genotyped) < len(cohort) else cohort
        ids, events = cohort.ids.gather(order), {k: had[order] for k, had in events_of(fitted, cohort).items()}
        pairs = pairs_of(relatives, cohort.ids)
        if relatives is not None:  # so that a refit does not count families twice
            fitted = replace(fitted, cluster=None)
        elif fitted.cluster is not None:
            warn(
                f"The tests do not use the fit's cluster={fitted.cluster!r}: they take the subjects' genotypes to be "
                "independent. If the clusters are families, give relatives=.",
                ModelWarning,
            )
        kept = results.Parts(path, _digest(fit, cohort, pairs, files, limits, only))
        tester = Tester(Null.of(fitted, cohort, order, pairs), files, limits, only)
        del cohort
        _test(tester, kept, client, control.threads, progress)
        hits, found = _review(kept, only, refit), None
        if refit:
            study = exact.Study(fit.model, fitted, visits, subjects, ids, events)
            found = exact.refitted(study, hits, files, tester.null, client)
    if texts is not None:
        results.write_catalog(_finished(kept, None), texts)
    if path is None:
        return pl.concat(_finished(kept, found), rechunk=True)
    results.write_parquet(_finished(kept, found), path)
    kept.remove()
    return pl.scan_parquet(path, glob=False)


def _names(variants: Iterable[str] | None) -> frozenset[str] | None:
    if variants is None:
        return None
    names = [variants] if isinstance(variants, str) or not isinstance(variants, Iterable) else list(variants)
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError("variants= takes the names of one or more variants, such as ['rs429358', 'rs7412'].")
    return frozenset(names)


def _opened(genotypes: Any, samples: FileName | None) -> list[GenotypeFile]:
    given = list(genotypes) if isinstance(genotypes, Iterable) and not is_path(genotypes) else [genotypes]
    if not given or not all(map(is_path, given)) or not (samples is None or is_path(samples)):
        raise ModelError("genotypes must be the path of a file or a list of such paths, and samples= a path too.")
    paths = [Path(path).expanduser().absolute() for path in given]
    for place, path in enumerate(paths):
        if path.suffix not in _READERS:
            raise DataError(f"{path} is no .bed, .pgen or .bgen. Give the whole name, or convert it with plink2.")
        if os.path.realpath(path) in map(os.path.realpath, paths[:place]):
            raise DataError(f"{path} is given twice. Give each file once.")
    return [_READERS[path.suffix](path, None if samples is None else Path(samples).expanduser()) for path in paths]


def _digest(
    fit: FitLike, cohort: Cohort, pairs: Pairs, files: list[GenotypeFile], limits: Limits, only: frozenset[str] | None
) -> str:
    """Of all that a piece's result depends on. The likelihood stands for whatever a plugin does."""
    fitted = fit.fitted
    model = fitted.encoding.spec.to_json(), fit.model._options, fitted.feature_names
    run = pieces.PIECE, list(map(float, vars(limits).values())), sorted(only or ())
    data = checksum(cohort), round(float(fitted.solution.log_likelihood), 1), [file.digest.digest() for file in files]
    return hashlib.sha256(repr((model, run, data)).encode() + b"".join(part.tobytes() for part in pairs)).hexdigest()


def _test(tester: Tester, kept: results.Parts, client: Any, threads: int | None, show: bool | None) -> None:
    total = sum(file.count for file in tester.files)
    settings = {"unit": "", "delay": 0 if show else PATIENCE, "disable": show is False}
    with progress_line(desc="variants", total=total, **settings) as line:

        def wanted() -> Iterator[pieces.Piece]:
            for piece in pieces.pieces_of(tester.files):
                if kept.has(piece.number):
                    line.update(piece.stop - piece.start)
                else:
                    yield piece

        run = (
            pieces.on_threads(tester, wanted(), threads)
            if client is None
            else pieces.on_workers(tester, wanted(), client)
        )
        with closing(run):
            for piece, frame in run:
                kept.add(piece.number, frame)
                line.update(piece.stop - piece.start)


def _review(kept: results.Parts, only: frozenset[str] | None, count: int) -> pl.DataFrame:
    """Warn of the variants that were not tested, and find the strongest of the others."""
    skipped, tested, absent, hits = Counter[str](), 0, set(only or ()), list[pl.DataFrame]()
    for frame in kept:
        skipped.update(frame["skip"].drop_nulls())
        absent.difference_update(frame["variant"] if absent else ())
        frame = frame.filter(pl.col("skip").is_null())
        tested += frame["index"].n_unique()
        hits = [exact.strongest([*hits, frame if count else frame.clear()], count)]
    if absent:
        skipped[f"of variants= that no file has, such as {min(absent)!r}"] = len(absent)
    if skipped:
        reasons = "; ".join(f"{number:,} {reason}" for reason, number in skipped.most_common())
        warn(f"Tested {counted(tested, 'variant')}. Skipped: {reasons}.", DataWarning)
    return hits[0]


def _finished(kept: results.Parts, refits: pl.DataFrame | None) -> Iterator[pl.DataFrame]:
    for frame in kept:
        if refits is not None:
            frame = frame.join(refits, exact.KEYS, "left", maintain_order="left")
        yield frame.filter(pl.col("skip").is_null()).drop("file", "index", "skip")
