"""Constant and collinear columns, found from moments that can be pooled over parts of a cohort."""

from dataclasses import dataclass, replace

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import Cohort, Design, FollowUp
from jmh_polars.cohort.parts import Parts
from jmh_polars.errors import DataError
from jmh_polars.kernels.matrices import row_products

_CONSTANT = 1e-9  # a standard deviation this small beside the column's size is rounding
_COLLINEAR = 1e-11  # and so is this share of a column's variance, left over by the columns before it
_BLOCK = 1 << 15
_TITLES = {
    "x": "the mean",
    "z": "the mean's random effects",
    "w": "the variance",
    "v": "the variance's random effects",
    "u": "the hazard",
}


@dataclass(frozen=True)
class Moments:
    names: tuple[str, ...]
    count: int
    mean: Floats
    scatter: Floats  # sums of products about the mean; in the hazard, about each stratum's mean

    def select(self, names: tuple[str, ...]) -> "Moments":
        chosen = [self.names.index(name) for name in names]
        return Moments(names, self.count, self.mean[chosen], self.scatter[np.ix_(chosen, chosen)])

    def __add__(self, other: "Moments") -> "Moments":
        count, shift = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        scatter = self.scatter + other.scatter + np.outer(shift, shift) * self.count * share
        return Moments(self.names, count, self.mean + share * shift, scatter)


def pooled_moments(cohorts: Parts[Cohort], n_strata: int) -> dict[str, Moments]:
    """The moments of each design over the whole cohort, by letter."""
    means = None
    with np.errstate(over="ignore", invalid="ignore"):  # check_rank names a column that overflows
        if n_strata > 1:
            means = _means(np.sum(cohorts.ask(_stratum_sums, n_strata), axis=0))
        first, *rest = cohorts.ask(design_moments, means)
        moments = {letter: sum((part[letter] for part in rest), first[letter]) for letter in first}
    if means is not None:  # these lie about common means already
        moments["u"] = replace(moments["u"], scatter=sum((part["u"].scatter for part in rest), first["u"].scatter))
    return moments


def design_moments(cohort: Cohort, stratum_means: Floats | None = None) -> dict[str, Moments]:
    """The moments of each design, by letter. A column that stands in several is visited once.

    A part of a cohort is given the hazard's `stratum_means` over the whole.
    """
    designs = {"x": cohort.x, "z": cohort.z, "w": cohort.w, "v": cohort.v}
    columns = {
        n: (c, one) for d in designs.values() for n, c, one in zip(d.names, d.columns, d.per_subject, strict=True)
    }
    union = Design(tuple(columns), tuple(c for c, _ in columns.values()), tuple(one for _, one in columns.values()))
    with np.errstate(over="ignore", invalid="ignore"):  # check_rank names a column that overflows
        together = _moments(union, cohort.offsets)
        moments = {letter: together.select(design.names) for letter, design in designs.items()}
        if cohort.follow_up is not None:
            if stratum_means is None and cohort.follow_up.stratum.any():
                stratum_means = _means(_stratum_sums(cohort, 0))
            moments["u"] = _hazard_moments(cohort.follow_up, stratum_means)
    return moments


def _moments(design: Design, offsets: Ints) -> Moments:
    """Over all rows, without repeating a subject's value for each of its rows."""
    counts, total = np.diff(offsets), int(offsets[-1])
    visited = counts > 0
    weights = counts[visited].astype(np.float64)
    # Split the scatter into that of the subjects' means and, for columns that vary, that about those means.
    means = [
        column[visited] if one else np.add.reduceat(column, offsets[:-1][visited]) / weights
        for column, one in zip(design.columns, design.per_subject, strict=True)
    ]
    mean = np.array([(column * weights).sum() / max(total, 1) for column in means])
    scatter = sums_of_products(means, mean, np.sqrt(weights))
    varying = [j for j, one in enumerate(design.per_subject) if not one]
    scatter[np.ix_(varying, varying)] = sums_of_products([design.columns[j] for j in varying], mean[varying], None)
    return Moments(design.names, total, mean, scatter)


def sums_of_products(columns: list[Floats], mean: Floats, roots: Floats | None) -> Floats:
    """Sums of products about the mean, in blocks that stay in the cache."""
    total = np.zeros((len(columns), len(columns)))
    for start in range(0, len(columns[0]) if columns else 0, _BLOCK):
        block = np.stack([column[start : start + _BLOCK] for column in columns])
        block -= mean[:, None]
        if roots is not None:
            block *= roots[start : start + _BLOCK]
        total += row_products(block, block)
    return total


def hazard_columns(follow_up: FollowUp) -> list[Floats]:
    counts, u = np.diff(follow_up.offsets), follow_up.u
    return [np.repeat(c, counts) if one else c for c, one in zip(u.columns, u.per_subject, strict=True)]


def _stratum_sums(cohort: Cohort, n_strata: int) -> Floats:
    """(1 + columns, strata): the number of rows, then the sums of the hazard's columns."""
    rows = cohort.follow_up
    assert rows is not None
    return np.array([np.bincount(rows.stratum, column, n_strata) for column in (None, *hazard_columns(rows))], float)


def _means(sums: Floats) -> Floats:
    return sums[1:] / np.maximum(sums[0], 1)


def _hazard_moments(follow_up: FollowUp, stratum_means: Floats | None) -> Moments:
    u, stratum = follow_up.u, follow_up.stratum
    if stratum_means is None:
        return _moments(u, follow_up.offsets)
    columns = hazard_columns(follow_up)
    within = [column - means[stratum] for column, means in zip(columns, stratum_means, strict=True)]
    # The mean serves only as the column's size here, so it must not cancel between strata.
    size = np.array([np.abs(column).mean() for column in columns])
    return Moments(u.names, len(stratum), size, sums_of_products(within, np.zeros(len(within)), None))


def check_rank(letter: str, moments: Moments, intercept: bool, stratified: bool) -> None:
    """Raise for the first column that the ones before it determine. Units and origins do not matter."""
    title, within = _TITLES[letter], " within each stratum" if stratified else ""
    if intercept and letter != "u":
        moments = moments.select(moments.names[1:])
    for name, squares in zip(moments.names, np.diag(_gram(moments, intercept)), strict=True):
        if not np.isfinite(squares):
            raise DataError(f"The term {name!r} of {title} is too large to compute with. Rescale its column.")
    if (fault := first_dependent(moments, intercept)) is None:
        return
    (name, others), rows = fault, f"{within} over all {moments.count:,} rows"
    if others:
        baseline = " from each other and from the strata's baseline hazards" if stratified else ""
        raise DataError(
            f"The term {name!r} of {title} is collinear with {', '.join(map(repr, others))}{rows}, so their effects "
            f"cannot be told apart{baseline}. Remove one of them, or centre a column before taking its powers."
        )
    absorbed = " The baseline hazard absorbs it." if letter == "u" else ""
    raise DataError(
        f"The term {name!r} of {title} is constant{rows}, so its effect cannot be estimated.{absorbed} Remove it, or "
        "merge levels if it is a combination that never occurs."
    )


def _gram(moments: Moments, intercept: bool) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        return moments.scatter if intercept else moments.scatter + moments.count * np.outer(moments.mean, moments.mean)


def first_dependent(moments: Moments, intercept: bool) -> tuple[str, tuple[str, ...]] | None:
    """A constant column, or else the first that those before it determine, with some of those."""
    names, gram = moments.names, _gram(moments, intercept)
    squares = np.diag(gram)
    for j, name in enumerate(names):
        if (squares[j] / moments.count) ** 0.5 <= (_CONSTANT * abs(moments.mean[j]) if intercept else 0):
            return name, ()
    correlation = gram / np.outer(np.sqrt(squares), np.sqrt(squares))
    left = correlation.copy()
    for j, name in enumerate(names):
        if left[j, j] < _COLLINEAR:
            weights = np.abs(np.linalg.lstsq(correlation[:j, :j], correlation[:j, j])[0])
            return name, tuple(names[k] for k in np.flatnonzero(weights > 1e-4 * weights.max())[:10])
        left[j + 1 :, j + 1 :] -= np.outer(left[j + 1 :, j], left[j, j + 1 :]) / left[j, j]
    return None
