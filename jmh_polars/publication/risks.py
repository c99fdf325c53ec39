"""Absolute risks with every subject's variability set to a percentile, averaged over the cohort.

Setting it is a change of the fit: that direction leaves Sigma, and the features are raised by a constant. The risks are
then those that `prediction` gives for subjects without visits.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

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
from jmh_polars.inference.tables.delta import derivatives, standard_errors
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.prediction.landmarks import AskedTimes, Times, just_after
from jmh_polars.prediction.risks import risk_table
from jmh_polars.publication.analysis import FitLike, read, weights_of
from jmh_polars.publication.exposure import LINEAR, Exposure, as_series, crossed, p_values, positive_numbers
from jmh_polars.publication.rises import raised
from jmh_polars.publication.spread import AT_ONE_LEVEL, Typical

_STEP = 0.005  # of the differences by a log baseline
_STRETCHES = 5  # of each cause's baseline, within which a risk is taken to depend alike on each unit of hazard
_MOST_FOR_ERRORS = 2_000  # subjects over whom the derivatives are averaged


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
    held_fixed, shape, converged and the difference's standard error, difference_error.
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
    cohort = cohort.take(cohort.ids.arg_sort().to_numpy())  # the order of the rows of a table of risks
    assert cohort.follow_up is not None
    typical, scores = Typical.of(exposure, cohort, same_level), ndtri(chosen / 100)
    entry = np.maximum(cohort.follow_up.start[cohort.follow_up.offsets[:-1]], 0)
    question = _Question(exposure, typical, scores, _at_entry(cohort, just_after(fitted, entry)), entry, asked)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", ModelWarning)
        risk = question.by_stratum(parameters, fitted.solution.log_jump).sum(axis=0)
        said = {str(warning.message): warning.category for warning in warned}
        error, difference_error = question.sample().errors()
    for message, category in said.items():  # once, and not for each percentile and derivative
        warnings.warn(message, category, stacklevel=2)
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
    return exposure.named(table.with_columns(as_series({"difference_error": difference_error})))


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
    exposure: Exposure
    typical: Typical
    scores: Floats  # the percentiles of a standard normal
    cohort: Cohort
    entry: Floats
    asked: AskedTimes

    @property
    def stratum(self) -> Ints:
        assert self.cohort.follow_up is not None
        return self.cohort.follow_up.stratum

    def sample(self) -> "_Question":
        """Evenly spread over the strata."""
        places = np.linspace(0, len(self.cohort) - 1, min(len(self.cohort), _MOST_FOR_ERRORS)).round().astype(np.int64)
        who = np.sort(np.argsort(self.stratum, kind="stable")[places])
        return replace(self, cohort=self.cohort.take(who), entry=self.entry[who])

    def by_stratum(self, parameters: Parameters, log_jump: Floats) -> Floats:
        """(strata, causes, times, percentiles): each stratum's part of the average risks."""
        fitted, ends = self.exposure.fitted, self.asked.after(self.entry)
        layout, weights = fitted.solution.layout, weights_of(self.cohort)
        pinned = np.eye(layout.n_effects)  # moves omega's intercept so that the subject's departure is zero
        pinned[fitted.encoding.effect_names.index(self.exposure.omega)] -= self.typical.departure_on_effects(parameters)
        fixed = replace(parameters, sigma=_semidefinite(pinned @ parameters.sigma @ pinned.T))
        solution, features = replace(fitted.solution, parameters=fixed, log_jump=log_jump), fitted.features
        assert features is not None
        sums = np.zeros((max(len(fitted.encoding.strata), 1), ends.shape[1], layout.n_causes, len(self.scores)))
        unweighted = replace(self.cohort, weights=None, cluster=None)
        for j, amount in enumerate(self.scores * self.typical.spread(parameters)):
            move = partial(raised, process=self.exposure.process, amount=amount)
            written = {name: move(feature) for name, feature in features.written.items()}
            moved = replace(features, written=written, affine=tuple(map(move, features.affine)))
            changed = replace(fitted, solution=solution, features=moved)
            risk = risk_table(changed, unweighted, self.entry, ends, None)["risk"].to_numpy()
            np.add.at(sums[..., j], self.stratum, risk.reshape(*ends.shape, -1) * weights[:, None, None])
        return sums.swapaxes(1, 2) / weights.sum()

    def errors(self) -> Floats:
        """(2, rows): those of the risks, and of their differences from the first percentile's."""
        fitted = self.exposure.fitted
        solution, error, jumps = fitted.solution, fitted.solution.baseline_error, fitted.solution.jumps
        base = self.by_stratum(solution.parameters, solution.log_jump)
        if solution.covariance is None or (error is None and not len(solution.layout.baseline)):
            return np.full((2, base[0].size), np.nan)
        direct = self._by_parameters()
        if error is None:  # a smooth baseline is among the parameters
            return standard_errors(fitted, direct).reshape(2, -1)
        by_run, own = np.zeros((len(error.own), 2, *base.shape[1:])), np.zeros((2, *base.shape[1:]))
        variance = (error.own**2 * np.bincount(error.run, jumps.events))[error.run] / jumps.events  # of each log jump
        # Strata that a cause does not tell apart have copies of one jump, whose errors are the same.
        source = np.column_stack([jumps.time, np.array(fitted.encoding.shared_strata)[jumps.cause, jumps.stratum]])
        for moved, share in self._stretches():
            change = (self.by_stratum(solution.parameters, solution.log_jump + _STEP * moved) - base) / _STEP
            by_jump = _with_differences(change)[jumps.stratum[moved]] * share[:, None, None, :, None]
            np.add.at(by_run, error.run[moved], by_jump)
            by_source, copy_of = np.zeros_like(by_jump), np.unique(source[moved], axis=0, return_inverse=True)[1]
            np.add.at(by_source, copy_of.ravel(), (by_jump.T * np.sqrt(variance[moved])).T)
            own += np.square(by_source).sum(axis=0)
        by_run = by_run.reshape(len(by_run), -1).T
        total = direct.reshape(len(by_run), -1) + by_run @ error.slope
        variances = standard_errors(fitted, total) ** 2 + np.square(by_run @ error.common).sum(axis=1)
        return np.sqrt(variances + own.ravel()).reshape(2, -1)

    def _by_parameters(self) -> Floats:
        """(2, causes, times, percentiles, parameters): derivatives at fixed jumps, by the parameters that matter."""
        fitted = self.exposure.fitted
        assert fitted.features is not None
        layout, parts = fitted.solution.layout, [part for one in fitted.features.affine for part in walk(one)]
        designs = {part.value[0] for part in parts if part.kind == "design"}
        idle = [j for letter, block in (("x", layout.beta), ("w", layout.tau)) if letter not in designs for j in block]

        def risks(parameters: Parameters) -> Floats:
            return _with_differences(self.by_stratum(parameters, fitted.solution.log_jump)).sum(axis=0)

        return derivatives(fitted, risks, sorted(set(range(layout.size)) - {*idle, *layout.residual}), rough=True)

    def _stretches(self) -> Iterable[tuple[np.ndarray, Floats]]:
        """Which jumps are in each stretch, and (those jumps, times) each one's share of its stratum's derivative.

        The share goes by the jump's size and the weight of the subjects whose risks cover it.
        """
        fitted = self.exposure.fitted
        jumps, weights = fitted.solution.jumps, weights_of(self.cohort)
        bounds = just_after(fitted, np.column_stack([self.entry, self.asked.after(self.entry)]))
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
            needed = np.flatnonzero((jumps.cause == cause) & (jumps.time < bounds.max()))
            for stretch in np.array_split(needed[np.argsort(jumps.time[needed])], _STRETCHES):
                moved = np.isin(np.arange(len(jumps)), stretch)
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
