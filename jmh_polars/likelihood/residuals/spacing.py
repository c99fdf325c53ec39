"""How a subject's visits are spaced, which sets what the correlation of its residuals can be."""

import itertools
from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.checking.input_rules import offence

_BINS_AN_OCTAVE, _OCTAVES = 4, 128  # on either side of 1


class Spacing(NamedTuple):
    """Of successive visits. The counts add up over shards."""

    gaps: Ints  # a histogram of those of time, where they differ, by `size_of` a bin
    differences: tuple[int, int]  # of values at one time: how many differ at all, and how many by the least step
    span: float  # the longest time from a subject's first visit to its last
    duplicates: pl.Series  # the id of each visit that has the time and the value of the one before


def spacing(whole: Cohort, biomarker: int) -> Spacing:
    cohort = whole.of_biomarker(biomarker)
    owner = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))
    gaps, same = np.diff(cohort.time), owner[1:] == owner[:-1]
    tied = np.flatnonzero(same & (gaps == 0))
    rows = np.union1d(tied, tied + 1)
    rows = rows[np.lexsort((cohort.y[rows], cohort.time[rows], owner[rows]))]
    together = (np.diff(owner[rows]) == 0) & (np.diff(cohort.time[rows]) == 0)
    ranks = np.unique(cohort.y[rows], return_inverse=True)[1]  # so that a rounding step is one under any transform
    differences, who = np.diff(ranks)[together], owner[rows][1:][together]
    seen = np.flatnonzero(np.diff(cohort.offsets))
    span = (cohort.time[cohort.offsets[seen + 1] - 1] - cohort.time[cohort.offsets[seen]]).max(initial=0)
    duplicates = cohort.ids.gather(who[differences == 0])
    return Spacing(
        _histogram(gaps[same]), (int(np.sum(differences > 0)), int(np.sum(differences == 1))), float(span), duplicates
    )


def refuse_duplicates(parts: list[Spacing]) -> None:
    """Rounded readings agree by chance too, but about half as often as they differ by the least that they can."""
    ids = pl.concat([part.duplicates for part in parts])
    if len(ids) > 2 * sum(part.differences[1] for part in parts):
        raise offence(
            "Visits are exact duplicates, with the time and the value of another visit of that subject",
            "visit",
            ids,
            "With correlation= they drive a single reading's variance to zero, and the likelihood to infinity. "
            "Remove them with jmh.clean_visits().",
        )


def read_apart(cohort: Cohort) -> pl.Series:
    """The id of each time at which two biomarkers were read, but never in one row."""
    found = []
    owner = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))
    first = np.flatnonzero((np.diff(owner, prepend=-1) != 0) | (np.diff(cohort.time, prepend=np.nan) != 0))
    read = ~np.isnan(cohort.readings)
    for one, other in itertools.combinations(read, 2) if len(first) < len(owner) else ():
        either, second, both = (np.logical_or.reduceat(flags, first) for flags in (one, other, one & other))
        found.append(first[either & second & ~both])
    return cohort.ids.gather(owner[np.unique(np.concatenate([first[:0], *found]))])


def read_together(cohort: Cohort) -> list[bool]:
    """For each pair of biomarkers, as in a lower triangle by rows, whether some visit has both."""
    read = ~np.isnan(cohort.readings)
    return [bool((one & earlier).any()) for m, one in enumerate(read) for earlier in read[:m]]


def size_of(bin_: int) -> float:
    return 2.0 ** (bin_ / _BINS_AN_OCTAVE - _OCTAVES)


def _histogram(values: Floats) -> Ints:
    bins = np.rint((np.log2(values[values > 0]) + _OCTAVES) * _BINS_AN_OCTAVE)
    count = 2 * _OCTAVES * _BINS_AN_OCTAVE
    return np.bincount(np.clip(bins, 0, count - 1).astype(np.int64), minlength=count)
