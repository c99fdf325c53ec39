"""A checked cohort: contiguous arrays on the user's scale, with subjects sorted by exit time."""

from dataclasses import dataclass

import polars as pl

from jmh_polars.arrays import Floats, Ints


@dataclass(frozen=True)
class Design:
    """Named, finite model columns.

    A column that is constant within subjects (the intercept too) holds one value a subject, and any
    other holds one a row. A term that stands in several designs of a cohort is one shared array.
    """

    names: tuple[str, ...]
    columns: tuple[Floats, ...]
    per_subject: tuple[bool, ...]


@dataclass(frozen=True)
class FollowUp:
    """Time at risk as rows (start, stop], in time order within each subject."""

    offsets: Ints  # subject i owns rows offsets[i]:offsets[i + 1], at least one
    start: Floats  # -inf where the formula has no entry time
    stop: Floats
    stratum: Ints  # a row's index into the encoding's strata; zeros without strata()
    u: Design  # the hazard's covariates, without an intercept
    cause: Ints  # one a subject, at its last stop: 0 censored, k for the encoding's causes[k - 1]


@dataclass(frozen=True)
class Cohort:
    """Subjects with their visits in time order, and their follow-up."""

    ids: pl.Series
    offsets: Ints  # subject i owns visits offsets[i]:offsets[i + 1], perhaps none
    time: Floats
    y: Floats
    x: Design  # fixed effects in the mean
    z: Design  # random effects in the mean
    w: Design  # fixed effects in the log variance
    v: Design  # random effects in the log variance
    follow_up: FollowUp | None  # None for the location-scale model alone
    weights: Floats | None  # one a subject, positive
    cluster: pl.Series | None  # one label a subject

    def __len__(self) -> int:
        return len(self.offsets) - 1
