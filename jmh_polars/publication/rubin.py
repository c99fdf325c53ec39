"""The mathematics of multiple imputation: Rubin's rules for estimates, and the tests D1 and D2 of several at once."""

import math
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.inference.intervals import normal_quantile


class Pooled(NamedTuple):
    estimate: Floats
    error: Floats
    df: Floats  # Barnard and Rubin's
    fmi: Floats  # the fraction of missing information

    def widened(self, level: float) -> Floats:
        """The error with which the usual limits take the quantile of t, and not of the normal."""
        from scipy.special import stdtrit

        return self.error * stdtrit(self.df, (1 + level) / 2) / normal_quantile(level)

    def p_values(self, tested: Floats) -> Floats:
        from scipy.special import stdtr

        with np.errstate(all="ignore"):
            return 2 * stdtr(self.df, -np.abs(tested / self.error))


class Test(NamedTuple):
    statistic: float  # on the scale of F
    df: int
    df_denominator: float
    p_value: float
    riv: float  # the relative increase in variance that is due to the missing values


def rubin(estimates: Floats, errors: Floats, complete: Floats | float = math.inf) -> Pooled:
    """From (imputations, estimates). `complete` is the degrees of freedom had nothing been missing."""
    count, apart = len(estimates), estimates - estimates[0]  # so that equal estimates stay as they are, to the bit
    between = (1 + 1 / count) * apart.var(axis=0, ddof=1)
    total = np.square(errors).mean(axis=0) + between
    with np.errstate(all="ignore"):
        share = np.where(total == 0, 0, between / total)
        observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
        df = 1 / (share**2 / (count - 1) + 1 / observed)
    return Pooled(estimates[0] + apart.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def d1(estimates: Floats, covariances: Floats, complete: float = math.inf) -> Test:
    """That all k are zero, from (imputations, k) and (imputations, k, k). Li, Raghunathan and Rubin (1991).

    With U the mean covariance and B that between imputations, r = (1 + 1/m) tr(B U^-1) / k and F = q'U^-1 q / k(1 + r).
    """
    count, k = estimates.shape
    within = covariances.mean(axis=0)
    if not (np.isfinite(within).all() and np.isfinite(estimates).all() and (np.diag(within) > 0).all()):
        return Test(math.nan, k, math.nan, math.nan, math.nan)
    scale = np.sqrt(np.diag(within))
    inverse, scaled = np.linalg.pinv(within / np.outer(scale, scale), hermitian=True), estimates / scale
    mean, apart = scaled.mean(axis=0), scaled - scaled.mean(axis=0)
    riv = float((1 + 1 / count) * np.sum(apart @ inverse * apart) / (count - 1) / k)
    return _f_test(float(mean @ inverse @ mean) / k / (1 + riv), k, _d1_df(k, k * (count - 1), riv, complete), riv)


def _d1_df(k: int, t: int, riv: float, complete: float) -> float:
    """Reiter's (2007) where it is defined; otherwise that of a large sample, but no more than the complete data's."""
    most = complete * (1 - 2 / (complete + 3))
    if t <= 4:
        return min(t * (1 + 1 / k) * (1 + 1 / max(riv, 1e-100)) ** 2 / 2, most)
    a = riv * t / (t - 2)
    c1, c2 = most - 2 * (1 + a), most - 4 * (1 + a)
    if not 0 < c2 < math.inf:
        return min(4 + (t - 4) * (1 + 1 / max(a, 1e-100)) ** 2, most)
    terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    terms += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
    return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))


def d2(statistics: Floats, k: int) -> Test:
    """From each imputation's chi-square on k degrees of freedom alone. Li, Meng, Raghunathan and Rubin (1991)."""
    count = len(statistics)
    riv = float((1 + 1 / count) * np.sqrt(statistics).var(ddof=1))
    statistic = (statistics.mean() / k - riv * (count + 1) / (count - 1)) / (1 + riv)
    df = k ** (-3 / count) * (count - 1) * (1 + 1 / max(riv, 1e-100)) ** 2
    return _f_test(float(np.maximum(statistic, 0)), k, df, riv)


def _f_test(statistic: float, k: int, df: float, riv: float) -> Test:
    from scipy.special import chdtrc, fdtrc

    if df > 1e10:
        return Test(statistic, k, math.inf, float(chdtrc(k, k * statistic)), riv)
    return Test(statistic, k, df, float(fdtrc(k, df, statistic)), riv)
