"""Turn rows with a fitted correlation into independent ones, as `kernels/residuals/correlation.py` does in a fit."""

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.estimation.solution import Solution

_LEAST_OWN = 1e-9


def law_of(solution: Solution) -> dict[str, float]:
    """The values of those of serial, same_time, range and df that the model has."""
    return dict(zip(solution.layout.residual_terms, solution.parameters.residual.tolist(), strict=True))


def opens_time(owner: Ints, time: Floats) -> Bools:
    """Whether each visit is its subject's first at its time."""
    opens = np.ones(len(owner), dtype=bool)
    opens[1:] = (owner[1:] != owner[:-1]) | (time[1:] != time[:-1])
    return opens


def whitened(rows: Floats, owner: Ints, time: Floats, law: dict[str, float]) -> Floats:
    """`rows` is (columns, visits). A time's first row gets its mean's innovation, and the others Helmert contrasts."""
    serial, same_time = law.get("serial", 0.0), law.get("same_time", 0.0)
    own, first = max(1 - serial - same_time, _LEAST_OWN), np.flatnonzero(opens_time(owner, time))
    sizes, out, sums = np.diff(first, append=len(owner)), np.empty_like(rows), rows[:, first]
    several = np.arange(len(first))
    for k in range(1, sizes.max(initial=0)):
        several = several[sizes[several] > k]
        row = rows[:, first[several] + k]
        out[:, first[several] + k] = (row - sums[:, several] / k) / np.sqrt(own * (k + 1) / k)
        sums[:, several] += row
    means, owner, time = sums / sizes, np.append(owner[first], -1), time[first]
    now = np.flatnonzero(np.diff(owner[:-1], prepend=-1))  # Kalman's filter, on all subjects' k-th times at once
    state, variance = np.zeros((len(rows), len(now))), np.full(len(now), serial)
    while len(now):
        spread, surprise = variance + same_time + own / sizes[now], means[:, now] - state
        out[:, first[now]] = surprise / np.sqrt(spread)
        gain, more = variance / spread, owner[now + 1] == owner[now]
        state, variance, now = (state + gain * surprise)[:, more], (variance * (1 - gain))[more], now[more] + 1
        keep = np.exp((time[now - 1] - time[now]) / law.get("range", np.inf))
        state, variance = keep * state, serial + keep**2 * (variance - serial)
    return out
