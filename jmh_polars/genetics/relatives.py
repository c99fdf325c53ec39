"""The sparse table of relationships."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.ids import ABSENT, locate, some_ids
from jmh_polars.errors import DataError
from jmh_polars.files.frames import InputTable, TableLike, is_path
from jmh_polars.genetics.text import read_words

_FACTORS = {"relationship": 1, "relatedness": 1, "pi_hat": 1, "grm": 1, "value": 1, "kinship": 2}
_SPACED = (".kin", ".kin0", ".dat", ".genome")  # of KING, UK Biobank and PLINK


class Pairs(NamedTuple):
    """Each pair of related subjects once."""

    first: Ints
    second: Ints
    relationship: Floats  # twice the kinship


def pairs_of(relatives: TableLike | None, ids: pl.Series) -> Pairs:
    if relatives is None:
        return Pairs(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    if is_path(relatives) and str(relatives).endswith(_SPACED):
        relatives = read_words(relatives)
    table = InputTable(relatives, "relatives", None)
    names = {name.lstrip("#").lower(): name for name in table.names}
    measure = next((name for name in _FACTORS if name in names), None)
    if measure is None or len(names) < 3:
        raise DataError(
            f"relatives has the columns {table.names[:12]}. Give it id1, id2 and either relationship (0.5 for "
            "siblings) or kinship (0.25 for siblings)."
        )
    named = ([names[f"{stem}{j}"] for j in (1, 2)] for stem in ("iid", "id") if {f"{stem}1", f"{stem}2"} <= set(names))
    both = next(named, [name for name in table.names if name != names[measure]])
    if len(both) != 2:
        raise DataError(
            f"relatives has the columns {table.names[:12]}. Name the two with the subjects' ids id1 and id2."
        )
    *labels, given = table.load([*both, names[measure]]).values()
    values = given.cast(pl.Float64, strict=False).to_numpy() * _FACTORS[measure]
    first, second = (locate(own, ids) for own in labels)
    known = (first != ABSENT) & (second != ABSENT)
    for name, own, found in zip(both, labels, (first, second), strict=True):
        if len(known) and (found == ABSENT).all():
            raise DataError(
                f"No id in relatives is that of a genotyped subject in the column {name!r}: it has "
                f"{some_ids(own)}, and they have {some_ids(ids)}. Use the same ids in both."
            )
    kept = known & (first != second)
    if (wrong := kept & ~(np.abs(values) <= 1.5)).any():
        raise DataError(
            f"The {measure} of {some_ids(labels[0].filter(wrong))} in relatives is missing or too large, such as "
            f"{given.filter(wrong)[0]!r}. Siblings have {0.5 / _FACTORS[measure]}."
        )
    frame = pl.DataFrame({"first": np.minimum(first, second), "second": np.maximum(first, second), "value": values})
    value = pl.col("value")
    frame = frame.filter(kept).group_by("first", "second").agg(value.max(), gap=value.max() - value.min())
    if len(clashes := frame.filter(pl.col("gap") > 1e-4)):
        raise DataError(f"relatives gives two values to a pair of {some_ids(ids[clashes['first']])}. Keep one.")
    return Pairs(*(column.to_numpy() for column in frame.drop("gap").sort("first", "second")))
