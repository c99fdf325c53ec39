"""The strongest variants as covariates of the whole model, each in a fit of its own."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats
from jmh_polars.cohort.ids import ABSENT, locate
from jmh_polars.derivation import derive
from jmh_polars.distributed.tasks import map_tasks
from jmh_polars.errors import ConvergenceWarning, DataError, JMHWarning, warn
from jmh_polars.files.frames import InputTable, has_column
from jmh_polars.formula import editing
from jmh_polars.genetics.genotypes import VARIANTS, GenotypeFile
from jmh_polars.genetics.null import Null
from jmh_polars.genetics.shifts import positions
from jmh_polars.inference import Fitted
from jmh_polars.inference.refit import refit

KEYS = ["file", "index", "trait"]


class Study(NamedTuple):
    model: Any
    fitted: Fitted
    visits: Any
    subjects: Any
    ids: pl.Series  # of the samples
    events: dict[str, Bools]  # by cause, which samples had one


def strongest(frames: list[pl.DataFrame], count: int) -> pl.DataFrame:
    """For each of so many variants, the row of its smallest p-value."""
    rows = pl.concat(frames).sort("neg_log10_p", descending=True, maintain_order=True)
    return rows.unique(["file", "index"], keep="first", maintain_order=True).head(count)


def refitted(study: Study, hits: pl.DataFrame, files: list[GenotypeFile], null: Null, client: Any) -> pl.DataFrame:
    """`KEYS`, exact_estimate and exact_std_error. The errors allow for relatives as the tests' own do."""
    hits = hits.sort("file", "index")
    dosages = [_dosage(hit, files) for hit in hits.iter_slices(1)]
    found = map_tasks(_refit, study, dosages, client=client, label="refits", progress=study.fitted.control.progress)
    if failed := [(name, one) for name, one in zip(hits["variant"], found, strict=True) if isinstance(one, str)]:
        names = ", ".join(name for name, _ in failed[:5]) + ", ..." * (len(failed) > 5)
        warn(
            f"There is no exact estimate for {names}. The refit of {failed[0][0]} says: {failed[0][1]}",
            ConvergenceWarning,
        )
    rows = [
        (file, index, *row)
        for (file, index), one in zip(hits["file", "index"].rows(), found, strict=True)
        if not isinstance(one, str)
        for row in zip(null.traits, one[0], one[1] * np.sqrt(null.kinship), strict=True)
    ]
    schema = {key: hits.schema[key] for key in KEYS} | {"exact_estimate": pl.Float64, "exact_std_error": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row").fill_nan(None)


def _dosage(hit: pl.DataFrame, files: list[GenotypeFile]) -> Any:
    file, index = hit["file", "index"].row(0)
    return np.concatenate([read for _, read in files[file].read(index, index + 1, hit[VARIANTS.names()], None)])[0]


def _refit(study: Study, dosage: Any) -> tuple[Floats, Floats] | str:
    """Each trait's estimate and standard error, or why there are none. A subject without a call is left out."""
    fitted, tables, name = study.fitted, [study.visits, study.subjects], "dosage"
    while any(table is not None and has_column(table, "the table", name) for table in tables):
        name += "_"
    place, id = int(study.subjects is not None), fitted.encoding.spec.id
    table = tables[place]
    sample = locate(InputTable(table, "subjects", None).load([id])[id], study.ids)
    known = (sample != ABSENT) & (dosage[sample] >= 0)
    tables[place] = table.with_columns(
        pl.Series(name, np.where(known, dosage[sample], np.nan), pl.Float64).fill_nan(None)
    )
    model, causes = _with_variant(study, name, dosage)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JMHWarning)  # those of the first fit, or else its failure is reported
            control = replace(fitted.control, progress=False, checks=False)
            exact = refit(fitted, model, *tables, control=control).fitted
    except DataError as error:
        return str(error)
    solution, encoding = exact.solution, exact.encoding
    if not (solution.converged or solution.boundary) or solution.covariance is None:
        return solution.message
    layout, places = solution.layout, positions(exact, name)
    for k, cause in enumerate(encoding.causes):
        places.append(layout.gamma[k, encoding.u_names.index(name)] if cause in causes else -1)
    estimates, variances = (
        np.append(one, np.nan) for one in (solution.parameters.vector(), solution.covariance.diagonal())
    )
    return estimates[places], np.sqrt(variances[places])


def _with_variant(study: Study, name: str, dosage: Any) -> tuple[Any, list[str]]:
    """The model, and the causes that have the variant. One that no carrier had would get an infinite estimate."""
    called = dosage >= 0
    ends = dosage[called].min(), dosage[called].max()
    causes = [cause for cause, had in study.events.items() if all((dosage[had & called] != end).any() for end in ends)]
    spec = editing.add(editing.add(study.model.spec, "mean", name), "variance", name)
    spec = editing.add(spec, "within_visit", name) if spec.within_visit else spec
    if causes and len(causes) == len(study.events):
        return derive(study.model, editing.add(spec, "hazard", name)), causes
    for cause in causes:
        spec = editing.add(editing.split_by_cause(spec, study.events), "hazard", name, cause=cause)
    return derive(study.model, spec), causes
