"""Hazard ratios of variability in the biomarker's own units."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats
from jmh_polars.association.evaluation import Points
from jmh_polars.association.language import AFFINE, dependence
from jmh_polars.cohort import Cohort
from jmh_polars.errors import ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.tables.delta import delta_method
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.prediction.landmarks import Times, just_after
from jmh_polars.publication.analysis import FitLike, read, weights_of
from jmh_polars.publication.exposure import (
    LINEAR,
    Exposure,
    as_series,
    crossed,
    error_last,
    p_values,
    positive_numbers,
    with_ratios,
)
from jmh_polars.publication.spread import AT_ONE_LEVEL, Typical, regression

_MOST_GROUPS = 20
_FAR = 50.0  # a log hazard ratio per SD that no sound fit has


def variability_ratios(
    fit: FitLike,
    *,
    sd: float | Iterable[float],
    reference: float,
    times: Times | None = None,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """Hazard ratios for a within-subject SD of `sd` against one of `reference`, at the same level and covariates.

    times: at which to give a ratio that changes in time; by default early, midway and late among the events.

    Returns cause, time (if it matters), sd, reference, hazard_ratio, conf_low, conf_high, p_value, held_fixed, shape,
    converged, and the std_error of the log ratio.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    """
    exposure = Exposure.of(fit, "variability_ratios", biomarker, times)
    sds, (base,) = positive_numbers(sd, "sd"), positive_numbers(reference, "reference", 1)
    weights, rows = exposure.weights(), crossed(exposure.cases, pl.DataFrame({"sd": sds, "reference": base}))
    found = delta_method(exposure.fitted, lambda moved: np.outer(weights @ moved.vector(), 2 * np.log(sds / base)))
    table = exposure.stated(with_ratios(rows, *found, level))
    if typical := Typical.without_data(exposure):
        typical.warn_of_sds(sds, base)
    return exposure.named(error_last(table))


def variability_quartiles(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    groups: int = 4,
    same_level: bool = False,
    times: Times | None = None,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """Each quartile of true variability against the lowest, as a Cox model with the level would find it.

    The quartiles are those of the model's distribution, so no subject is classified. `groups=3` gives tertiles.

    same_level: form the quartiles among subjects at the same level, so that each level has all four.
    times: as in `variability_ratios`.

    Returns cause, time (if it matters), group, sd_low, sd (the group's median), sd_high, hazard_ratio, conf_low,
    conf_high, p_value, held_fixed, shape, converged and std_error. The SDs are at the average covariates and level.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    """
    exposure = Exposure.of(fit, "variability_quartiles", biomarker, times)
    cohort = read(exposure.fitted, visits, subjects)
    return exposure.named(quartile_table(exposure, cohort, groups, same_level, level))


def quartile_table(exposure: Exposure, cohort: Cohort, groups: int, same_level: bool, level: float) -> pl.DataFrame:
    from scipy.special import ndtri

    if not isinstance(groups, Integral) or not 2 <= groups <= _MOST_GROUPS:
        raise ModelError(f"groups= takes a whole number from 2 to {_MOST_GROUPS}, such as 4, not {groups!r}.")
    fitted, parameters = exposure.fitted, exposure.fitted.solution.parameters
    typical, points = Typical.of(exposure, cohort, same_level), ndtri(np.linspace(0, 1, 2 * groups + 1))
    sds = typical.sd(parameters, typical.spread(parameters) * points)
    rows = {"group": np.arange(1, groups + 1), "sd_low": sds[:-1:2], "sd": sds[1::2], "sd_high": sds[2::2]}
    weights, linear = exposure.weights(), [_linear_terms(exposure, cohort, *case) for case in exposure.cases.rows()]
    of_others = exposure.weights({term: one for term, one in exposure.rises.items() if not _is_linear(exposure, term)})

    def log_ratios(moved: Parameters) -> Floats:
        """Each log hazard is regressed on the score and the held terms: with slopes, no term is the score itself."""
        score, vector, found = typical.departure_on_effects(moved) / typical.spread(moved), moved.vector(), []
        for other, (positions, terms, is_held) in zip(of_others @ vector, linear, strict=True):
            both, log_hazard = np.vstack([score, terms[is_held]]), vector[positions] @ terms + other * typical.v
            among, with_hazard = both @ moved.sigma @ both.T, both @ moved.sigma @ log_hazard
            slope, explained = regression(among, with_hazard)[0], among[0, 1:] @ regression(among[1:, 1:], among[0, 1:])
            found.append(_cox_ratios(slope, with_hazard[0] - slope, min(explained, 1), points[::2]))
        return np.array(found)

    table = with_ratios(crossed(exposure.cases, pl.DataFrame(rows)), *delta_method(fitted, log_ratios), level)
    trend = p_values(*delta_method(fitted, lambda moved: weights @ moved.vector()))
    table = table.with_columns(as_series({"p_value": np.where(np.arange(groups) > 0, trend[:, None], np.nan)}))
    typical.warn_of_percentiles(points[1::2])
    return error_last(exposure.stated(table, LINEAR + f"; {AT_ONE_LEVEL}" * same_level))


def _is_linear(exposure: Exposure, term: str) -> bool:
    assert exposure.fitted.features is not None
    return dependence(exposure.fitted.features.written[term]) == AFFINE


def _linear_terms(
    exposure: Exposure, cohort: Cohort, cause: str, time: float | None = None
) -> tuple[list[int], Floats, Bools]:
    """A cause's linear terms: their positions, what multiplies each random effect on average, and which are held."""
    assert exposure.fitted.features is not None
    fitted, counts = exposure.fitted, np.diff(cohort.offsets)
    owner = np.repeat(np.arange(len(cohort)), counts)
    share, times = (weights_of(cohort) / np.maximum(counts, 1))[owner], cohort.time
    if time is not None:
        owner, share, times = np.arange(len(cohort)), weights_of(cohort), np.full(len(cohort), time)
    points = Points(fitted.encoding, cohort, owner, times, just_after(fitted, times))
    names = [t for t in fitted.association_names if t in exposure.terms_of(cause) and _is_linear(exposure, t)]
    terms = np.zeros((len(names), len(fitted.encoding.effect_names)))
    for row, name in zip(terms, names, strict=True):
        for j, column in points.channel(exposure.fitted.features.written[name]).effects.items():
            row[j] = np.average(np.broadcast_to(column, share.shape), weights=share)
    return [exposure.position(cause, name) for name in names], terms, np.isin(names, list(exposure.held))


def _cox_ratios(slope: float, through_level: float, explained: float, cuts: Floats) -> Floats:
    """The limit, while events are few, of the log ratios of a Cox model with the level and the groups of a score Z.

    Z is standard normal, and `explained` is its R^2 on the level. The true log hazard is slope Z plus a term in the
    level, whose covariance with Z is `through_level`. Among the events Z is then normal about slope + through_level,
    which gives each group's share p of them. The Cox model's term in the level has some covariance t with Z. It
    matches the events' mean level where R^2 slope + through_level = R^2 M(t) + (1 - R^2) t, with M(t) the sum of p
    times the mean of N(t, 1) in each group. A group's hazard is then p over its probability under N(t, 1).
    """
    from scipy.optimize import brentq

    log_share = _log_mass(cuts - slope - through_level)

    def excess(t: float) -> float:
        log_density, log_mass = -((cuts - t) ** 2 + np.log(2 * np.pi)) / 2, _log_mass(cuts - t)
        means = t + np.exp(log_density[:-1] - log_mass) - np.exp(log_density[1:] - log_mass)
        return float(explained * (np.exp(log_share) @ means - slope) + (1 - explained) * t - through_level)

    if not excess(-_FAR) < 0 < excess(_FAR):
        return np.full(len(log_share), np.nan)
    logs = log_share - _log_mass(cuts - brentq(excess, -_FAR, _FAR, xtol=1e-15))
    return logs - logs[0]


def _log_mass(cuts: Floats) -> Floats:
    """Of a standard normal, between each cut and the next."""
    from scipy.special import log_ndtr

    low, high = np.where(cuts[:-1] > 0, [-cuts[1:], -cuts[:-1]], [cuts[:-1], cuts[1:]])
    return log_ndtr(high) + np.log1p(-np.exp(log_ndtr(low) - log_ndtr(high)))
