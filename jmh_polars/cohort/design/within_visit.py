"""What within_visit= needs of the data: visits with several readings, all under one variance."""

import numpy as np
import polars as pl

from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.cohort.parts import Parts
from jmh_polars.errors import DataError


def check_visits(response: str, between: Parts[Cohort], within: Parts[Cohort]) -> None:
    """Given one biomarker's cohort with the designs of its variance, and with those of within_visit."""
    repeats, differing = np.sum(between.ask(_count_repeats), axis=0)
    if not differing:
        reason = "are always equal" if repeats else "never share a time"
        raise DataError(
            f"A subject's readings of {response!r} {reason}, so there is no variance within a visit to estimate. "
            f"{'Remove the copies with jmh.clean_visits()' if repeats else 'Give the readings of one visit one time'}, "
            "or leave out within_visit=."
        )
    for argument, cohorts in (("variance", between), ("within_visit", within)):
        parts = cohorts.ask(_changing)
        for term in parts[0]:
            if len(ids := pl.concat([part[term] for part in parts])):
                problem = f"The term {term!r} of {argument}= differs between the readings of one visit"
                raise offence(problem, "visit", ids, "A visit has one variance, so keep that term to the mean.")


def _repeats(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """The readings that have the subject and the time of the next, and their subjects."""
    owner = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))
    rows = np.flatnonzero((np.diff(owner) == 0) & (np.diff(cohort.time) == 0))
    return rows, owner[rows]


def _count_repeats(cohort: Cohort) -> tuple[int, int]:
    rows = _repeats(cohort)[0]
    return len(rows), int(np.count_nonzero(cohort.y[rows] != cohort.y[rows + 1]))


def _changing(cohort: Cohort) -> dict[str, pl.Series]:
    rows, owner = _repeats(cohort)
    return {
        name: cohort.ids.gather(owner[:0] if one else owner[column[rows] != column[rows + 1]])
        for design in (cohort.w, cohort.v)
        for name, column, one in zip(design.names, design.columns, design.per_subject, strict=True)
    }
