"""Confidence limits from an estimate and its standard error, each kept within its quantity's range."""

from numbers import Real
from statistics import NormalDist

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.errors import ModelError


def normal_quantile(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def wald_limits(estimate: Floats, error: Floats, level: float) -> tuple[Floats, Floats]:
    reach = normal_quantile(level) * error
    return estimate - reach, estimate + reach


def variance_limits(variance: Floats, error: Floats, level: float) -> tuple[Floats, Floats]:
    """Symmetric in the logarithm.

    That upper limit would run to infinity as the variance nears zero, so past e^2 times the variance it goes on as
    the parabola of the same height and slope, which is linear on the scale of the SD.
    """
    with np.errstate(all="ignore"):
        reach = normal_quantile(level) * error / variance
        return variance * np.exp(-reach), variance * np.where(reach > 2, (np.e * reach / 2) ** 2, np.exp(reach))


def correlation_limits(correlation: Floats, error: Floats, level: float) -> tuple[Floats, Floats]:
    """Symmetric in Fisher's z."""
    inside = np.clip(correlation, -1 + 1e-15, 1 - 1e-15)
    low, high = wald_limits(np.arctanh(inside), error / (1 - inside**2), level)
    return np.tanh(low), np.tanh(high)


def share_limits(share: Floats, error: Floats, level: float) -> tuple[Floats, Floats]:
    """Symmetric in the log odds."""
    low, high = correlation_limits(2 * share - 1, 2 * error, level)
    return (1 + low) / 2, (1 + high) / 2


def df_limits(df: Floats, error: Floats, level: float) -> tuple[Floats, Floats]:
    """Symmetric in 1 / df. The upper one is infinite where normal tails are within reach."""
    low, high = wald_limits(1 / df, error / df**2, level)
    with np.errstate(divide="ignore"):
        return 1 / high, 1 / np.maximum(low, 0)
