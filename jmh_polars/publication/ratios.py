"""Hazard ratios of variability in the biomarker's own units."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort
from jmh_polars.errors import ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.intervals import wald_limits
from jmh_polars.publication.analysis import FitLike, read
from jmh_polars.publication.exposure import (
    Exposure,
    Typical,
    as_series,
    for_each_cause,
    p_values,
    positive_numbers,
    ratio_columns,
    with_errors,
)

_MOST_GROUPS = 20


def variability_ratios(
    fit: FitLike, *, sd: float | Iterable[float], reference: float, level: float = 0.95, biomarker: str | None = None
) -> pl.DataFrame:
    """Hazard ratios for a within-subject SD of `sd` against one of `reference`, at the same level and covariates.

    Returns cause, sd, reference, hazard_ratio, conf_low, conf_high, p_value, held_fixed, shape and converged.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    """
    exposure = Exposure.of(fit, "variability_ratios", biomarker)
    sds, (base,) = positive_numbers(sd, "sd"), positive_numbers(reference, "reference", 1)
    estimate, error = with_errors(
        exposure.fitted, lambda parameters: np.outer(parameters.vector()[exposure.positions], 2 * np.log(sds / base))
    )
    table = for_each_cause(exposure.fitted, pl.DataFrame({"sd": sds, "reference": base}))
    return exposure.named(table).with_columns(*ratio_columns(estimate, error, level), *exposure.statements())


def variability_quartiles(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    groups: int = 4,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """The average hazard in each quartile of true variability against the lowest, at the same level and covariates.

    The quartiles are those of the model's distribution, so no subject is classified. `groups=3` gives tertiles.
    Returns cause, group, sd_low, sd (the group's median), sd_high, hazard_ratio, conf_low, conf_high, p_value,
    held_fixed, shape and converged. The SDs are at the cohort's average covariates.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    """
    exposure = Exposure.of(fit, "variability_quartiles", biomarker)
    cohort = read(exposure.fitted, visits, subjects)
    return exposure.named(quartile_table(exposure, cohort, groups, level, "variability_quartiles"))


def quartile_table(exposure: Exposure, cohort: Cohort, groups: int, level: float, caller: str) -> pl.DataFrame:
    from scipy.special import ndtri

    if not isinstance(groups, Integral) or not 2 <= groups <= _MOST_GROUPS:
        raise ModelError(f"groups= takes a whole number from 2 to {_MOST_GROUPS}, such as 4, not {groups!r}.")
    fitted, parameters = exposure.fitted, exposure.fitted.solution.parameters
    typical, points = Typical.of(exposure, cohort, caller), ndtri(np.linspace(0, 1, 2 * groups + 1))
    sds = typical.sd(parameters, typical.spread(parameters) * points)
    rows = {"group": np.arange(1, groups + 1), "sd_low": sds[:-1:2], "sd": sds[1::2], "sd_high": sds[2::2]}
    # Every ratio rises with the log hazard ratio per SD of the log variance, so its limits give theirs.
    slope, error = with_errors(fitted, lambda moved: moved.vector()[exposure.positions] * typical.spread(moved))
    slopes = zip(("hazard_ratio", "conf_low", "conf_high"), (slope, *wald_limits(slope, error, level)), strict=True)
    columns = {name: _against_lowest(values, points[::2]) for name, values in slopes}
    columns["p_value"] = np.where(np.arange(groups) > 0, p_values(slope, error)[:, None], np.nan)
    return for_each_cause(fitted, pl.DataFrame(rows)).with_columns(*as_series(columns), *exposure.statements())


def _against_lowest(slope: Floats, cuts: Floats) -> Floats:
    """(causes, groups). The mean of exp(a Z) between two cuts is in proportion to the chance that Z + a is there."""
    from scipy.special import ndtr

    low, high = cuts[:-1] - slope[:, None], cuts[1:] - slope[:, None]
    mass = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    with np.errstate(all="ignore"):
        return mass / mass[:, :1]
