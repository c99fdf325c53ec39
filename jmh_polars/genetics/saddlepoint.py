"""The tails of a sum of the carriers' scores, when the carriers are drawn at random and their number is given.

This is Skovgaard's double saddlepoint. With frequency f, the alleles' joint cumulant function of that sum and that
number is K(t, u) = sum log(1 - f + f exp(t r + u)). The scores r are binned once, so a variant costs nothing in n.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine.compile import kernel, routine

_BINS = 200
_NORMAL = 2.0  # below this |z|, the normal law serves
_EDGE = 0.999  # of the most that the sum can be


class Histogram(NamedTuple):
    scores: Floats  # rising, with mean 0 and variance 1
    alleles: Floats  # two for each subject


def histogram(scores: Floats) -> Histogram:
    """Bins are narrow near zero, and wider in the tails. Each stands at its mean."""
    place = np.arcsinh(scores / scores.std())
    index = (_BINS * (place - place.min()) / np.ptp(place)).astype(np.int64)
    counts = np.bincount(index)
    means, counts = np.bincount(index, scores - scores.mean())[counts > 0] / counts[counts > 0], counts[counts > 0]
    return Histogram(means / np.sqrt(np.average(means**2, weights=counts)), 2 * counts.astype(np.float64))


def log_p_values(z: Floats, skewness: Floats, law: Histogram) -> Floats:
    """Of both tails. A dosage is taken for the binomial of its skewness, which for plain calls is their own."""
    found, far = math.log(2) + log_ndtr(-np.abs(z)), np.abs(z) > _NORMAL
    z, skewness = (z * np.copysign(1, skewness))[far], skewness[far]
    frequency = np.maximum((1 - np.abs(skewness) / np.sqrt(2 + skewness**2)) / 2, 1 / law.alleles.sum())
    tails = []
    for sign, order in ((1, np.s_[:]), (-1, np.s_[::-1])):
        roots = np.empty((2, len(z)))
        _upper_tails(sign * law.scores[order], law.alleles[order].copy(), sign * z, frequency, roots)
        tails.append(np.fmin(log_ndtr(-roots[1]), -(roots[0] ** 2) / 2))  # Chernoff's bound holds at the very edge too
    found[far] = np.minimum(np.logaddexp(*tails), 0)
    return found


@routine
def _cumulants(scores: Floats, alleles: Floats, f: float, t: float, u: float) -> tuple[float, ...]:
    """K, then its derivatives by t, u, tt, tu and uu."""
    k = kt = ku = ktt = ktu = kuu = 0.0
    for b in range(len(scores)):
        r = scores[b]
        tilt = t * r + u
        odds = f * math.exp(min(tilt, 300.0))
        share = odds / (1 - f + odds)
        spread = alleles[b] * share * (1 - f) / (1 - f + odds)
        k += alleles[b] * (math.log1p(odds - f) + max(tilt - 300.0, 0.0))
        kt, ku = kt + alleles[b] * share * r, ku + alleles[b] * share
        ktt, ktu, kuu = ktt + spread * r * r, ktu + spread * r, kuu + spread
    return k, kt, ku, ktt, ktu, kuu


@kernel
def _upper_tails(scores: Floats, alleles: Floats, z: Floats, frequency: Floats, roots: Floats) -> None:
    """The root of the deviance at |z|, and its corrected value. They are infinite where the sum cannot reach |z|,
    unless z is positive: what was seen is possible, and only an adjustment can have put it beyond the edge.
    """
    total = alleles.sum()
    for j in range(len(z)):
        f = frequency[j]
        count, variance = total * f, total * f * (1 - f)
        x, left, most = abs(z[j]) * math.sqrt(variance), count, 0.0
        for b in range(len(scores) - 1, -1, -1):
            most, left = most + min(left, alleles[b]) * scores[b], max(left - alleles[b], 0.0)
        if x > most and z[j] < 0:
            roots[0, j] = roots[1, j] = math.inf
            continue
        x, t, u, value = min(x, _EDGE * most), 0.0, 0.0, 0.0
        kt, ku, ktt, ktu, kuu = 0.0, count, variance, 0.0, variance
        for _ in range(200):  # Newton's method on t x + u count - K, which is concave
            determinant = ktt * kuu - ktu * ktu
            dt = (kuu * (x - kt) - ktu * (count - ku)) / determinant
            du = (ktt * (count - ku) - ktu * (x - kt)) / determinant
            if not dt * (x - kt) + du * (count - ku) > 1e-9 * (1 + value):
                break
            step = min(
                1.0, (3 + abs(t) * max(scores[-1], -scores[0])) / (abs(dt) * max(scores[-1], -scores[0]) + 1e-300)
            )
            for _ in range(30):
                at = _cumulants(scores, alleles, f, t + step * dt, u + step * du)
                reached = (t + step * dt) * x + (u + step * du) * count - at[0]
                if reached > value:
                    break
                step /= 2
            if not reached > value:
                break
            t, u, value = t + step * dt, u + step * du, reached
            _, kt, ku, ktt, ktu, kuu = at
        w = math.sqrt(2 * value)
        roots[0, j] = w
        roots[1, j] = w + math.log(t * math.sqrt((ktt * kuu - ktu * ktu) / variance) / w) / w
