"""Absolute risks with every subject's variability set to a percentile, averaged over the cohort.

Setting it is a change of the fit: that direction leaves Sigma, and the features are raised by a constant. The risks are
then those that `prediction` gives for subjects without visits, and for one subject of each of the `cells`.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.language import walk
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.cohort import Covariate, Design, FollowUp
from jmh_polars.cohort.history import History
from jmh_polars.errors import ModelError, ModelWarning
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.intervals import normal_quantile, wald_limits
from jmh_polars.inference.risk_limits import incidence_limits
from jmh_polars.inference.tables.delta import derivatives, standard_errors, steps
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.prediction.landmarks import AskedTimes, Times, just_after
from jmh_polars.prediction.risks import check_horizons, risks_of
from jmh_polars.prediction.unknown import warn_of_unknown
from jmh_polars.publication.analysis import FitLike, read, weights_of
from jmh_polars.publication.cells import cells, hazard_columns, means, places
from jmh_polars.publication.exposure import LINEAR, Exposure, as_series, crossed, p_values, positive_numbers
from jmh_polars.publication.rises import raised
from jmh_polars.publication.spread import AT_ONE_LEVEL, Typical

# Of the one-sided differences: in standard errors, in a log baseline, or in the log of the spread. It is small because
# the derivatives by correlated parameters, such as an intercept and a slope in age, must cancel to many digits.
_STEP = 1e-6
_STRETCHES = 5  # of each cause's baseline, within which a risk is taken to depend alike on each unit of hazard


class _Precision(NamedTuple):
    digits: float  # of the quadrature
    width: float  # of a cell of subjects, in the log hazard
    few: int  # subjects, up to which each is a cell


_OF_RISKS, _OF_ERRORS = _Precision(4.0, 0.05, 2_000), _Precision(2.5, 0.4, 0)


def standardised_risks(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    horizons: Times | None = None,
    window: Times | None = None,
    percentiles: float | Iterable[float] = (10, 50, 90),
    same_level: bool = False,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """Each cause's risk from the start of follow-up, were everyone's true variability at each of the `percentiles`.

    Subjects keep their covariates at entry, and the level its distribution. Give `horizons`, as times since the origin,
    or `window`, as times since each subject's entry. Returns cause, time (as given), percentile, sd, risk, std_error,
    conf_low and conf_high; the difference from the first percentile, with difference_low, difference_high and p_value;
    held_fixed, shape, converged and the difference's own std_error_difference.
    With `same_level`, each subject's variability is set to that percentile among
    those at its own level, and `sd` is at the average level.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    """
    from scipy.special import ndtri

    exposure, asked = Exposure.of(fit, "standardised_risks", biomarker), AskedTimes("horizons", horizons, window)
    normal_quantile(level)
    fitted, chosen = exposure.fitted, positive_numbers(percentiles, "percentiles")
    if chosen.min() < 1 or chosen.max() > 99:
        raise ModelError(f"percentiles= takes numbers from 1 to 99, such as [10, 90], not {percentiles!r}.")
    cohort, parameters = read(fitted, visits, subjects), fitted.solution.parameters
    assert cohort.follow_up is not None
    typical, scores = Typical.of(exposure, cohort, same_level), ndtri(chosen / 100)
    entry = np.maximum(cohort.follow_up.start[cohort.follow_up.offsets[:-1]], 0)
    cohort, ends = _at_entry(cohort, just_after(fitted, entry)), asked.after(entry)
    check_horizons(fitted, cohort, entry, ends)
    question, place = _Question(typical, scores, cohort, entry, ends), places(fitted, cohort, entry, ends[:, -1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # they are given below, once and of the whole cohort
        some, cell = question.in_cells(place, _OF_RISKS)
        each = some.risks()[0]
        error, difference_error = question.errors(place)
    warn_of_unknown(fitted, cohort, question.stratum, entry, ends, ~each[:, :, -1].any(axis=(1, 2))[cell])
    risk = some.by_stratum(each).sum(axis=0)
    typical.warn_of_percentiles(scores)
    difference = (risk - risk[..., :1]).ravel()
    low, high = wald_limits(difference, difference_error, level)
    rows = pl.DataFrame({"percentile": chosen, "sd": typical.sd(parameters, typical.spread(parameters) * scores)})
    rows = crossed(pl.DataFrame({"time": asked.after(np.zeros(1))[0]}), rows)
    contrasts = {"difference": difference, "difference_low": low, "difference_high": high}
    table = crossed(pl.DataFrame({"cause": fitted.encoding.causes}), rows)
    table = table.with_columns(as_series({"risk": risk, "std_error": error})).with_columns(
        *incidence_limits("risk", level), *as_series(contrasts | {"p_value": p_values(difference, difference_error)})
    )
    table = exposure.stated(table, LINEAR + f"; {AT_ONE_LEVEL}" * same_level)
    return exposure.named(table.with_columns(as_series({"std_error_difference": difference_error})))


def _at_entry(cohort: Cohort, as_of: Floats) -> Cohort:
    """The subjects without visits or outcomes, and with their covariates held as they were at entry."""
    rows, count = cohort.follow_up, len(cohort)
    assert rows is not None
    first, history = rows.offsets[:-1], History(cohort, np.arange(count), as_of)

    def taken(design: Design, kept: Ints) -> Design:
        pairs = zip(design.columns, design.per_subject, strict=True)
        return replace(design, columns=tuple(column if one else column[kept] for column, one in pairs))

    forever, censored = np.full(count, np.inf), np.zeros_like(rows.cause)
    x, z, w, v = (taken(design, first[:0]) for design in (cohort.x, cohort.z, cohort.w, cohort.v))
    return replace(
        cohort,
        offsets=np.zeros(count + 1, np.int64),
        time=cohort.time[:0],
        readings=tuple(y[:0] for y in cohort.readings),
        x=x,
        z=z,
        w=w,
        v=v,
        follow_up=FollowUp(
            np.arange(count + 1), -forever, forever, rows.stratum[first], taken(rows.u, first), censored, censored
        ),
        covariates={key: Covariate("subject", history(covariate)) for key, covariate in cohort.covariates.items()},
    )


@dataclass(frozen=True)
class _Question:
    typical: Typical
    scores: Floats  # the percentiles of a standard normal
    cohort: Cohort
    entry: Floats
    ends: Floats  # (subjects, times)
    digits: float | None = None

    @property
    def exposure(self) -> Exposure:
        return self.typical.exposure

    @property
    def stratum(self) -> Ints:
        assert self.cohort.follow_up is not None
        return self.cohort.follow_up.stratum

    def in_cells(self, place: Floats, precision: _Precision) -> tuple["_Question", Ints]:
        """With one subject for each cell, of the cell's weight; and each subject's cell."""
        everyone = np.arange(len(self.cohort))
        who, cell = cells(self.cohort, place, precision.width) if len(everyone) > precision.few else (everyone,) * 2
        weights: Floats = np.bincount(cell, weights_of(self.cohort)).astype(np.float64)
        cohort = replace(self.cohort.take(who), weights=weights)
        return _Question(self.typical, self.scores, cohort, self.entry[who], self.ends[who], precision.digits), cell

    def risks(self, moves: Sequence[tuple[Parameters, Floats]] = ()) -> Floats:
        """(1 + moves, subjects, causes, times, percentiles). A move leaves each percentile's log variance as it was."""
        fitted, features, found = self.exposure.fitted, self.exposure.fitted.features, []
        assert features is not None
        solution = replace(fitted.solution, parameters=self._pinned(fitted.solution.parameters))
        moves = [(self._pinned(parameters), log_jump) for parameters, log_jump in moves]
        cohort = replace(self.cohort, weights=None, cluster=None)
        for amount in self.scores * self.typical.spread(fitted.solution.parameters):
            move = partial(raised, process=self.exposure.process, amount=amount)
            written = {name: move(feature) for name, feature in features.written.items()}
            moved = replace(features, written=written, affine=tuple(map(move, features.affine)))
            changed = replace(fitted, solution=solution, features=moved)
            found.append(risks_of(changed, cohort, self.entry, self.ends, False, moves, self.digits))
        return np.transpose(found, (4, 1, 3, 2, 0))

    def _pinned(self, parameters: Parameters) -> Parameters:
        """With omega's intercept moved so that the subject's departure is zero, but for a trace that keeps its axis."""
        j, move = self.exposure.fitted.encoding.effect_names.index(self.exposure.omega), np.eye(len(parameters.sigma))
        move[j] -= (1 - 1e-4) * self.typical.departure_on_effects(parameters)
        return replace(parameters, sigma=_semidefinite(move @ parameters.sigma @ move.T))

    def by_stratum(self, each: Floats) -> Floats:
        """(strata, ...): each stratum's part of the average of (subjects, ...)."""
        weights = weights_of(self.cohort)
        sums = np.zeros((max(len(self.exposure.fitted.encoding.strata), 1), *each.shape[1:]))
        np.add.at(sums, self.stratum, (each.T * weights / weights.sum()).T)
        return sums

    def errors(self, place: Floats) -> Floats:
        """(2, rows): those of the risks, and of their differences from the first percentile's."""
        fitted = self.exposure.fitted
        solution, error, jumps = fitted.solution, fitted.solution.baseline_error, fitted.solution.jumps
        layout, shape = solution.layout, (2, solution.layout.n_causes, self.ends.shape[1], len(self.scores))
        if solution.covariance is None or (error is None and not len(layout.baseline)):
            return np.full((2, np.prod(shape[1:])), np.nan)
        stretches = [] if error is None else list(self._stretches())
        direct, by_stretch = self._derivatives(place, [moved for moved, _ in stretches])
        if error is None:  # a smooth baseline is among the parameters
            return standard_errors(fitted, direct).reshape(2, -1)
        by_run, own = np.zeros((len(error.own), *shape)), np.zeros(shape)
        variance = (error.own**2 * np.bincount(error.run, jumps.events))[error.run] / jumps.events  # of each log jump
        # Strata that a cause does not tell apart have copies of one jump, whose errors are the same.
        shared = np.array(fitted.encoding.shared_strata)[jumps.cause, jumps.stratum]
        source = np.unique(jumps.time, return_inverse=True)[1] * (shared.max() + 1) + shared
        for (moved, share), change in zip(stretches, by_stretch, strict=True):
            by_jump = change[jumps.stratum[moved]] * share[:, None, None, :, None]
            np.add.at(by_run, error.run[moved], by_jump)
            by_source, copy_of = np.zeros_like(by_jump), np.unique(source[moved], return_inverse=True)[1]
            np.add.at(by_source, copy_of, (by_jump.T * np.sqrt(variance[moved])).T)
            own += np.square(by_source).sum(axis=0)
        rows = by_run.reshape(len(by_run), -1).T
        total = direct.reshape(len(rows), -1) + rows @ np.where(
            np.isin(np.arange(layout.size), self._moving()), 0, error.slope
        )
        variances = standard_errors(fitted, total) ** 2 + np.square(rows @ error.common).sum(axis=1)
        return np.sqrt(variances + own.ravel()).reshape(2, -1)

    def _derivatives(self, place: Floats, stretches: list[np.ndarray]) -> tuple[Floats, list[Floats]]:
        """Of the risks and their differences: by the parameters, and by each stretch in each stratum.

        Free jumps follow those that are `_moving`, since they may all but cancel a term such as mean:I(time > 5).
        """
        fitted, (some, cell) = self.exposure.fitted, self.in_cells(place, _OF_ERRORS)
        solution, layout, weights = fitted.solution, fitted.solution.layout, weights_of(some.cohort)
        sizes, by = steps(fitted, _STEP), self._moving()
        vectors = solution.parameters.vector() + np.diag(sizes)[by]
        error = solution.baseline_error
        following = (0 if error is None else sizes[j] * error.slope[error.run, j] for j in by)
        moves = [(layout.unpack(one), solution.log_jump + jumps) for one, jumps in zip(vectors, following, strict=True)]
        moves += [(solution.parameters, solution.log_jump + _STEP * moved) for moved in stretches]
        base, *others = some.risks(moves)
        changes = np.array([_with_differences(other - base) for other in others])
        slopes = (changes.T / np.append(sizes[by], [_STEP] * len(stretches))).T  # (moves, cells, 2, ...)
        direct = np.zeros((*slopes.shape[2:], layout.size))
        direct[..., by] = np.einsum("mi...,i->...m", slopes[: len(by)], weights / weights.sum())

        # A covariate's coefficient raises a subject's hazard as a rise of the whole baseline does, times the covariate.
        rises = np.zeros((layout.n_causes, layout.size))
        rises[:, layout.baseline] = [layout.baselines.raised(cause) for cause in np.eye(layout.n_causes)]
        of_cause = [[solution.jumps.cause[moved][0] == k for moved in stretches] for k in range(layout.n_causes)]
        by_level = np.einsum("km,mi...->ki...", np.hstack([rises[:, by], of_cause]), slopes)
        # So the other terms are moved to their cell's mean too. Else smoker:age would not cancel smoker.
        own, everyone = (hazard_columns(fitted, q.cohort, q.entry, q.ends[:, -1]).mean(axis=0) for q in (some, self))
        own[:, : layout.n_gamma] = solution.centre[: layout.n_gamma] * bool(stretches)  # free jumps are the centre's
        away = means(cell, everyone, weights_of(self.cohort)) - own
        direct[..., layout.hazard] += np.einsum("ki...,ij->...kj", by_level, away * (weights / weights.sum())[:, None])
        direct[..., ~layout.estimated] = 0

        wider = replace(some, scores=self.scores * (1 + _STEP)).risks()[0]
        by_spread = some.by_stratum(_with_differences(wider - base)).sum(axis=0) / _STEP
        direct += by_spread[..., None] * derivatives(fitted, lambda moved: np.log([self.typical.spread(moved)]))[0]
        return direct, [some.by_stratum(slope) for slope in slopes[len(by) :]]

    def _moving(self) -> Ints:
        """The parameters that move a risk, but for the covariates' coefficients."""
        fitted = self.exposure.fitted
        assert fitted.features is not None
        layout, parts = fitted.solution.layout, [part for one in fitted.features.affine for part in walk(one)]
        designs = {part.value[0] for part in parts if part.kind == "design"}
        idle = [j for letter, block in (("x", layout.beta), ("w", layout.tau)) if letter not in designs for j in block]
        idle += [*layout.residual, *layout.site, *layout.hazard[:, : layout.n_gamma].ravel()]
        return np.setdiff1d(np.flatnonzero(layout.estimated), idle)

    def _stretches(self) -> Iterable[tuple[np.ndarray, Floats]]:
        """Which jumps are in each stretch, and (those jumps, times) each one's share of its stratum's derivative.

        The share goes by the jump's size and the weight of the subjects whose risks cover it.
        """
        fitted = self.exposure.fitted
        jumps, weights = fitted.solution.jumps, weights_of(self.cohort)
        bounds = just_after(fitted, np.column_stack([self.entry, self.ends]))
        passed = np.zeros((len(jumps), bounds.shape[1]))  # the weight of those whose bound is before each jump
        for stratum in np.unique(self.stratum):
            ours, theirs = jumps.stratum == stratum, self.stratum == stratum
            for column, bound in zip(passed.T, bounds[theirs].T, strict=True):
                order = np.argsort(bound)
                running = np.append(0, np.cumsum(weights[theirs][order]))
                column[ours] = running[np.searchsorted(bound[order], jumps.time[ours])]
        covered = passed[:, :1] - passed[:, 1:]
        covered[covered < 1e-9 * weights.min()] = 0
        guess = covered * np.exp(fitted.solution.log_jump)[:, None]
        for cause in range(fitted.solution.layout.n_causes):
            needed = (jumps.cause == cause) & (jumps.time < bounds.max())
            for times in np.array_split(np.unique(jumps.time[needed]), _STRETCHES):  # a jump's copies stay together
                moved = needed & np.isin(jumps.time, times)
                if not moved.any():
                    continue
                totals = np.zeros((jumps.stratum.max() + 1, guess.shape[1]))
                np.add.at(totals, jumps.stratum[moved], guess[moved])
                total = totals[jumps.stratum[moved]]
                yield moved, np.divide(guess[moved], total, out=np.zeros(total.shape), where=total > 0)


def _semidefinite(sigma: Floats) -> Floats:
    """A step from a Sigma that is nearly singular may leave the covariance matrices, and is put back on their edge."""
    scale = np.sqrt(np.abs(np.diag(sigma)))
    values, vectors = np.linalg.eigh(sigma / np.outer(*[np.where(scale > 0, scale, 1)] * 2))
    return np.outer(scale, scale) * ((vectors * np.maximum(values, 0)) @ vectors.T)


def _with_differences(values: Floats) -> Floats:
    """(any, ..., percentiles) as (any, 2, ..., percentiles)."""
    return np.stack([values, values - values[..., :1]], axis=1)
