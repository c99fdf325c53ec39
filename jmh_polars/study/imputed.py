"""A study's imputed data sets: several files, or one long file with a column that numbers them."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import polars as pl

from jmh_polars.errors import ConvergenceWarning, DataError, JMHWarning, ModelError
from jmh_polars.study.keys import Mistakes
from jmh_polars.study.plan import Plan

Frames = dict[str, pl.DataFrame]  # by section
Given = TypeVar("Given")
Made = TypeVar("Made")
_ORIGINAL = 0  # as mice, Stata and SPSS number the data before imputation


def data_sets(plan: Plan, read: dict[str, list[pl.DataFrame]], mistakes: Mistakes) -> list[Frames]:
    """From the frames of each section's files. A section that is not imputed serves every set."""
    sets = {name: _numbered(plan, name, read[name], mistakes) for name in plan.imputed}
    mistakes.stop()
    if any(map(_has_original, sets.values())):
        sets = {name: {n: frame for n, frame in some.items() if n != _ORIGINAL} for name, some in sets.items()}
    counts = {name: len(some) for name, some in sets.items()}
    for name in (name for name, count in counts.items() if count < 2):
        mistakes.add(f"{name}.imputation", "Pooling needs two or more imputed sets, and this column numbers fewer.")
    if len(set(counts.values())) > 1:
        found = " and ".join(f"[{name}] has {count}" for name, count in counts.items())
        mistakes.add("visits.file", f"The numbers of imputed sets differ: {found}.")
    mistakes.stop()
    common = {name: frames[0] for name, frames in read.items()}
    imputed = zip(*(some.values() for some in sets.values()), strict=True)
    return [common | dict(zip(sets, frames, strict=True)) for frames in imputed] or [common]


def for_each(work: Callable[[Given], Made], sets: Sequence[Given]) -> Iterator[Made]:
    """Messages name their set. A warning that differs from an earlier set's only in its numbers is not repeated."""
    if len(sets) == 1:
        yield work(sets[0])
        return
    told: set[str] = set()
    for number, one in enumerate(sets, start=1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JMHWarning)
            try:
                made = work(one)
            except (DataError, ModelError) as error:
                raise type(error)(f"In imputed set {number}: {error}") from None
        worded = [(re.sub(r"[-+.,0-9]", "", str(warning.message)), warning) for warning in caught]
        for words, warning in worded:
            if words not in told or warning.category is ConvergenceWarning:
                warnings.warn(f"In imputed set {number}: {warning.message}", warning.category, stacklevel=2)
        told |= {words for words, _ in worded}
        yield made


def _numbered(plan: Plan, section: str, frames: list[pl.DataFrame], mistakes: Mistakes) -> dict[float, pl.DataFrame]:
    column, id = plan[section].get("imputation"), plan.model.id_column
    sets: dict[float, pl.DataFrame] = dict(enumerate(frames, start=1))
    if column is not None:
        if frames[0][column].has_nulls():
            mistakes.add(
                f"{section}.imputation", f"{column!r} is missing in some rows. Give each the number of its set."
            )
            return {}
        parts = frames[0].sort(column, maintain_order=True).partition_by(column, as_dict=True, include_key=False)
        sets = {number: part for (number,), part in parts.items()}
    ids = {number: frame[id].cast(pl.String).sort() for number, frame in sets.items()}
    if odd := [number for number in ids if not ids[number].equals(ids[min(ids)])]:
        mistakes.add(
            f"{section}.{'imputation' if column else 'file'}",
            f"The sets {min(ids):g} and {odd[0]:g} differ in their ids, with {len(ids[min(ids)]):,} and "
            f"{len(ids[odd[0]]):,} rows. Each must hold the whole cohort; in Stata, use `mi convert flong`.",
        )
    return sets


def _has_original(sets: dict[float, pl.DataFrame]) -> bool:
    """A set 0 without gaps of its own is an imputed one, numbered as in Python."""
    gaps = {number: sum(frame.fill_nan(None).null_count().row(0)) for number, frame in sets.items()}
    return _ORIGINAL in gaps and all(gaps[_ORIGINAL] > count for number, count in gaps.items() if number != _ORIGINAL)
