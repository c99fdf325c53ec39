"""The biomarkers at a schedule's visits, on the scale of each formula's left side."""

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.cohort.design.covariates import Covariates, evaluate
from jmh_polars.cohort.history import History
from jmh_polars.inference import Fitted
from jmh_polars.likelihood.loadings import cholesky
from jmh_polars.likelihood.residuals import Distribution
from jmh_polars.likelihood.residuals.components import unit_lower
from jmh_polars.likelihood.residuals.distribution import opens_time
from jmh_polars.simulate.fitted.schedule import BORROWED, Schedule
from jmh_polars.simulate.residuals import colour


def visit_covariates(fitted: Fitted, cohort: Cohort, schedule: Schedule) -> dict[str, Floats]:
    """The columns that the biomarkers' formulas read. A borrowed visit has the subject's own latest values."""
    spec, data = fitted.encoding.spec, {}
    real, own = Covariates.of_visits(cohort, spec.time), schedule.visit != BORROWED
    history = History(cohort, schedule.source[schedule.owner], schedule.time, inclusive=True)
    for key, covariate in cohort.covariates.items():
        if key.role == "biomarker" and key.name not in (*spec.measured, spec.time):
            data[key.name] = history(covariate)
            if covariate.layout == "visit":  # it may differ between the readings of one time
                data[key.name][own] = real.data[key.name][schedule.visit[own]]
    return data | {spec.time: schedule.time}


def draw_readings(
    rng: np.random.Generator,
    fitted: Fitted,
    cohort: Cohort,
    schedule: Schedule,
    data: dict[str, Floats],
    effects: Floats,
    shifts: Floats,
) -> Floats:
    """(biomarkers, visits), with NaN where one is not read or lacks a covariate. `shifts` are the sites'."""
    encoding, layout, law = fitted.encoding, fitted.solution.layout, fitted.solution.residuals
    shape = layout.biomarkers, len(schedule.time)
    normal = rng.standard_normal(shape)
    if law.across:
        lower = unit_lower(np.array(law.across))
        normal = np.einsum("mk,kv->mv", cholesky(lower + np.tril(lower, -1).T), normal)
    means, log_variances = _predictors(fitted, cohort, schedule, data, effects)
    if layout.sited:
        means += shifts.T[: shape[0], schedule.owner]
        log_variances[: shape[0]] += shifts.T[shape[0] : 2 * shape[0], schedule.owner]
    if not (law.in_time or layout.within_visit):
        residuals = normal * _tails(rng, law, shape[1:] if law.across else shape) * np.exp(log_variances / 2)
    readings = np.full(shape, np.nan)
    for m in range(layout.biomarkers):
        columns = (one for letter in "xzwv" for one in encoding.columns[letter] if one.biomarker % shape[0] == m)
        known = [~np.isnan(data[name]) for name in {name for column in columns for name in column.reads}]
        read = np.flatnonzero(np.all([schedule.read[:, m], *known], axis=0))
        if law.in_time or layout.within_visit:
            sds = np.exp(log_variances[m :: layout.biomarkers, read] / 2)
            own = _by_visit(rng, law, schedule.owner[read], schedule.time[read], normal[m, read], sds)
        else:
            own = residuals[m, read]
        readings[m, read] = means[m, read] + own
    return readings


def _predictors(
    fitted: Fitted, cohort: Cohort, schedule: Schedule, data: dict[str, Floats], effects: Floats
) -> tuple[Floats, Floats]:
    """The means and the log variances, by `Layout.owner`."""
    encoding, layout, parameters = fitted.encoding, fitted.solution.layout, fitted.solution.parameters
    at = Covariates(data, frozenset(), cohort.ids, np.empty(0, np.int64), "visit", schedule.source[schedule.owner])
    values = evaluate((one for letter in "xzwv" for one in encoding.columns[letter]), at, encoding.coders["biomarker"])
    theta = effects.T[:, schedule.owner]
    means, log_variances = (np.zeros((count, len(schedule.time))) for count in (layout.biomarkers, layout.n_variances))
    coefficients = parameters.beta, theta[: layout.n_b], parameters.tau, theta[layout.omega]
    for letter, own, total in zip("xzwv", coefficients, (means, means, log_variances, log_variances), strict=True):
        for column, coefficient in zip(encoding.columns[letter], own, strict=True):
            total[column.biomarker] += coefficient * values.get(column, 1.0)
    return means, log_variances


def _by_visit(
    rng: np.random.Generator, law: Distribution, owner: Ints, time: Floats, normal: Floats, sds: Floats
) -> Floats:
    """Residuals as each visit's mean and the deviations from it. A second row of `sds` is that within visits."""
    opens = opens_time(owner, time)
    visit = np.cumsum(opens) - 1
    counts = np.bincount(visit)
    average = np.bincount(visit, normal) / counts
    innovations = average * np.sqrt(counts) * _tails(rng, law, counts.shape)
    deviations = (normal - average[visit]) * _tails(rng, law, counts.shape)[visit]
    if len(sds) == 2:
        return np.sqrt(sds[0] ** 2 + sds[1] ** 2 / counts[visit]) * innovations[visit] + sds[1] * deviations
    own, shares = max(law.own, 0.0), (law.serial, law.same_time, law.range)
    means = colour(innovations, np.bincount(owner[opens]), time[opens], shares, own / counts)
    return sds[0] * (means[visit] + np.sqrt(own) * deviations)


def _tails(rng: np.random.Generator, law: Distribution, shape: tuple[int, ...]) -> Floats:
    """What turns normal variables into t variables."""
    return np.sqrt(law.df / rng.chisquare(law.df, shape)) if law.heavy_tailed else np.ones(shape)
