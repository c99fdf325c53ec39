"""The model without any variant: all that the tests need of the subjects."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort import Cohort, Encoding
from jmh_polars.cohort.cohort import Design
from jmh_polars.cohort.design.rank import design_moments
from jmh_polars.cohort.preparation import check_designs
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.genetics.relatives import Pairs
from jmh_polars.genetics.saddlepoint import Histogram, histogram
from jmh_polars.genetics.shifts import Shifts, of_biomarkers, shifts_of
from jmh_polars.genetics.sums import in_lanes
from jmh_polars.inference import Fitted
from jmh_polars.likelihood.long_rows import LongRows
from jmh_polars.publication.analysis import read
from jmh_polars.threads import Threads

_MOST_STRATA = 32  # or sites, that are regressed out of a genotype: the largest
_LARGE_SITE = 30  # subjects. A smaller one's shift is shrunk too much to count as a covariate's coefficient


def traits_of(fitted: Fitted) -> tuple[str, ...]:
    """Their names, after checking that the fit can serve."""
    encoding, solution = fitted.encoding, fitted.solution
    if not (solution.converged or solution.boundary):
        raise ModelError(f"This fit did not reach a maximum, so its scores test nothing. {solution.message}")
    own = of_biomarkers(encoding, "Intercept")
    if any(term not in encoding.names(letter) for letter, term in own.values()):
        raise ModelError("Scores need an intercept in the mean and in the variance. Take 0 or -1 out of the formula.")
    traits = (*own, *encoding.causes)
    if twice := [name for name in traits if (*traits, encoding.spec.id).count(name) > 1]:
        raise ModelError(
            f"The name {twice[0]!r} would stand for two things. Rename that cause or id column, and refit."
        )
    return traits


def scores(fitted: Fitted, visits: TableLike, subjects: TableLike | None, joint: bool) -> pl.DataFrame:
    fitted.encoding.spec.course.refuse("scores")
    traits, cohort = traits_of(fitted), read(fitted, visits, subjects)
    shifts = _checked_shifts(fitted, cohort)
    found = shifts.scores
    if joint:
        inverse = np.linalg.inv(shifts.information.sum(axis=0))
        found = np.einsum("it,tu->iu", found, inverse / np.diag(inverse))
    columns = {fitted.encoding.spec.id: cohort.ids} | dict(zip(traits, (found / shifts.units).T, strict=True))
    return pl.DataFrame(columns).sort(pl.nth(0))


def events_of(fitted: Fitted, cohort: Cohort) -> dict[str, Bools]:
    """By cause, which subjects had an event."""
    if (rows := cohort.follow_up) is None:
        return {}
    causes = enumerate(fitted.encoding.causes, start=1)
    return {cause: np.logical_or.reduceat(rows.event == k, rows.offsets[:-1]) for k, cause in causes}


def _checked_shifts(fitted: Fitted, cohort: Cohort) -> Shifts:
    """A part of the fit's subjects can lack a rare cause or a rare level."""
    try:
        if cohort.site is not None and cohort.site.max() >= len(fitted.encoding.sites):
            raise DataError("Some are of a site that the fit did not have.")
        for cause, had in events_of(fitted, cohort).items():
            if not had.any():
                raise DataError(f"There is no event of cause {cause}.")
        for m, own in enumerate(cohort.by_biomarker()):
            if not own.offsets[-1]:
                raise DataError("A biomarker has no reading.")
            check_designs(fitted.encoding.spec, design_moments(own), m)
    except DataError as error:
        raise DataError(
            f"The model cannot be fitted to the {len(cohort):,} subjects that are left, so fit one to them. {error}"
        ) from None
    return shifts_of(fitted, cohort)


class Columns(NamedTuple):
    """Sums of the subjects' rows."""

    scores: Floats  # (..., traits)
    information: Floats  # (..., traits, traits)
    covariates: Floats  # (..., covariates), which are centred and orthonormal


@dataclass(frozen=True)
class Null:
    traits: tuple[str, ...]
    units: Floats  # all else counts shifts in these
    rows: Floats  # for `sums`: each subject's scores, information and covariates, in the order of the samples
    total: Floats  # their sum
    third: Floats  # as in `Shifts`
    projections: Floats  # (traits, covariates, covariates): on those of each trait's own formula
    products: Floats  # (traits, traits): the sum of the scores' products, over pairs of relatives too
    kinship: Floats  # (traits,): how many times those pairs raise a test's variance
    spread: Floats  # (covariates, traits): the regression of each joint score's square over its mean
    by_information: Floats  # (traits, 1 + covariates, 1 + covariates): the sum of H_tt (1, x) (1, x)'
    by_spread: Floats  # (traits, covariates, covariates): the sum of (spread_t' x) x x'
    histograms: tuple[Histogram, ...]  # of the joint scores

    @property
    def subjects(self) -> int:
        return self.rows.shape[1]

    def columns(self, sums: Floats) -> Columns:
        count = len(self.traits)
        place = np.zeros((count, count), np.int64)
        place[np.tril_indices(count)] = count + np.arange(count * (count + 1) // 2)
        covariates = sums[..., place.max() + 1 :][..., : len(self.spread)]
        return Columns(sums[..., :count], sums[..., np.maximum(place, place.T)], covariates)

    @property
    def information(self) -> Floats:
        return self.columns(self.total).information

    @classmethod
    def of(cls, fitted: Fitted, cohort: Cohort, order: Ints, pairs: Pairs) -> "Null":
        """`order` is the subject of each sample, and `pairs` are of the cohort's subjects."""
        traits, shifts = traits_of(fitted), _checked_shifts(fitted, cohort)
        basis, projections = _orthonormal(_covariates(fitted.encoding, cohort), len(cohort))
        explained = np.einsum("tab,bi,it->ta", projections, basis, shifts.scores, optimize=True)
        found = shifts.scores - shifts.scores.mean(axis=0) - np.einsum("ta,ai->it", explained, basis)
        inverse = np.linalg.inv(shifts.information.sum(axis=0))
        own = np.einsum("it,iu->tu", found, found)
        between = np.einsum("i,it,iu->tu", pairs.relationship, found[pairs.first], found[pairs.second])
        products, joint = own + between + between.T, np.einsum("it,tu->ui", found, inverse)
        kinship = np.diag(inverse @ products @ inverse) / np.diag(inverse @ own @ inverse)
        if not ((kinship > 0).all() and (np.linalg.eigvalsh(inverse) > 0).all()):
            raise ModelError("A trait's test would have no positive variance. Check relatives=, or simplify the model.")
        spread = np.einsum("ai,ti->at", basis, joint**2) / np.mean(joint**2, axis=1)
        lower = zip(*np.tril_indices(len(traits)), strict=True)
        rows = in_lanes([*found.T, *(shifts.information[:, t, u] for t, u in lower), *basis], order)
        total, laws = rows.sum(axis=1).ravel(), tuple(map(histogram, joint))
        sums, wider = LongRows(Threads(1)).products, np.vstack([np.ones(len(cohort)), basis])
        by_information = np.array([sums(wider, wider, h.copy()) for h in np.einsum("itt->ti", shifts.information)])
        by_spread = np.array([sums(wider, wider, q)[1:, 1:] for q in np.einsum("at,ai->ti", spread, basis)])
        moments = spread, by_information, by_spread
        return cls(traits, shifts.units, rows, total, shifts.third, projections, products, kinship, *moments, laws)


def _covariates(encoding: Encoding, cohort: Cohort) -> list[dict[str, Floats]]:
    """For each trait, the columns of its formula that are constant within subjects, and its strata and sites."""

    def constant(design: Design, letter: str) -> dict[str, Floats]:
        columns = zip(design.names, design.columns, design.per_subject, strict=True)
        return {f"{letter} {name}": column for name, column, one in columns if one}

    def largest(name: str, group: Ints) -> dict[str, Floats]:
        return {f"{name} {j}": group == j for j in np.argsort(-np.bincount(group), kind="stable")[:_MOST_STRATA]}

    found, count = [], len(encoding.spec.biomarkers)
    parts = [(letter, m, m + count * (letter == "w")) for m in range(count) for letter in "xw"]
    parts += [("w", count + m, -1) for m in range(count if encoding.spec.within_visit else 0)]
    sites = {} if cohort.site is None else largest("site", cohort.site)
    sites = {name: own for name, own in sites.items() if own.sum() >= _LARGE_SITE}
    for letter, m, shift in parts:
        design = getattr(cohort, letter)
        own = {f"{letter} {n}" for n, owner in zip(design.names, encoding.owners(letter), strict=True) if owner == m}
        found.append({name: column for name, column in constant(design, letter).items() if name in own})
        found[-1] |= sites if shift in encoding.shifts else {}
    if (rows := cohort.follow_up) is not None:
        for k, cause in enumerate(encoding.causes):
            own = {f"u {name}" for name in encoding.of_cause(cause).u_names}
            found.append({name: column for name, column in constant(rows.u, "u").items() if name in own})
            stratum = encoding.shared_strata[k][rows.stratum] if encoding.strata else rows.stratum
            first = stratum[rows.offsets[:-1]]
            if (np.repeat(first, np.diff(rows.offsets)) == stratum).all():
                found[-1] |= largest("stratum", first)
            found[-1] |= sites if 2 * count + k in encoding.shifts else {}
    return found


def _orthonormal(covariates: list[dict[str, Floats]], subjects: int) -> tuple[Floats, Floats]:
    """A centred basis (covariates, subjects) of all these columns, and in it each trait's projection."""
    basis: list[Floats] = []
    coordinates: list[list[Floats]] = []
    for own in covariates:
        coordinates.append([])
        for column in own.values():
            if column.min() == column.max():
                continue
            left, along = (column - column.mean()) / (column.std() * np.sqrt(subjects)), []
            for unit in basis:
                along.append(np.einsum("i,i", unit, left))
                left -= along[-1] * unit
            if (length := np.sqrt(np.einsum("i,i", left, left))) > 1e-7:
                basis.append(left / length)
                along.append(length)
            coordinates[-1].append(np.array(along))
    projections = np.zeros((len(covariates), len(basis), len(basis)))
    for projection, columns in zip(projections, coordinates, strict=True):
        if columns:
            design = np.array([np.pad(along, (0, len(basis) - len(along))) for along in columns])
            projection[:] = np.linalg.pinv(design, 1e-7) @ design
    return np.reshape(basis, (len(basis), subjects)), projections
