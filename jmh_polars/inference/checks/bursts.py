"""The check for bursts of visits, such as those of a hospital stay, whose readings are unlike the usual ones."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.inference.checks.finding import Finding
from jmh_polars.inference.checks.gross import Judged
from jmh_polars.inference.checks.inquiry import Inquiry, Remedy, Suspicion, clean_visits, without
from jmh_polars.inference.checks.readings import z_of
from jmh_polars.inference.checks.sample import repeated
from jmh_polars.likelihood.residuals.distribution import opens_time
from jmh_polars.records.bursts import in_burst

_WINDOWS = 0.03 * 2.0 ** (np.arange(-12, 1) / 2)  # shares of the usual time from a subject's first visit to its last
_NEARLY_ALL = 0.97  # of the excess of close visits
_LEAST_SHARE, _MOST_SHARE = 0.01, 0.6  # of the visits that end a burst. With more, bursts are the study's design
_CLEAR = 5.0  # Poisson standard errors, which are too small since one burst has several such visits
_PLAIN = 0.05  # the share that bursts add to the mean square of all residuals
_UNLIKE = 4.0  # standard errors
_LEAST_SHIFT, _LEAST_RISE = 0.15, 0.12  # of the mean in SDs, and of the variance as a share


class Bursts(NamedTuple):
    window: float  # to two digits
    late: Ints  # the rows that open a burst's third visit or a later one

    @classmethod
    def of(cls, cohort: Cohort) -> "Bursts | None":
        """The shortest window that holds nearly all triples of visits beyond those of chance. None if there are few.

        By chance, two of the k gaps between visits that are uniform over a span add up to a Beta(2, k - 2) share of it.
        """
        owner = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))
        opens = np.flatnonzero(opens_time(owner, cohort.time))
        owner, time = owner[opens], cohort.time[opens]
        third = np.flatnonzero(owner[2:] == owner[:-2]) + 2
        if not len(third):
            return None
        counts = np.bincount(owner)
        last, gaps = np.cumsum(counts)[counts > 2] - 1, counts[counts > 2] - 1
        spans, lengths = time[last] - time[last - gaps], time[third] - time[third - 2]
        windows = np.array([float(f"{window:.2g}") for window in _WINDOWS * np.quantile(spans, 0.75)])
        seen = np.searchsorted(np.sort(lengths), windows * (1 + 1e-9), side="right")
        excess = seen - (expected := _by_chance(windows, spans, gaps))
        j = int(np.argmax(excess >= _NEARLY_ALL * excess.max()))
        clear = excess[j] > max(_LEAST_SHARE * len(opens), expected[j] / 2, _CLEAR * np.sqrt(seen[j]))
        if not clear or seen[j] > _MOST_SHARE * len(opens):
            return None
        return cls(float(windows[j]), opens[third[lengths <= windows[j] * (1 + 1e-9)]])

    def inside(self, cohort: Cohort) -> Bools:
        """By reading, as `clean_visits` finds them."""
        owner = pl.Series(np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets)))
        return in_burst(owner, pl.Series(cohort.time), self.window).to_numpy()


def _by_chance(windows: Floats, spans: Floats, gaps: Ints) -> Floats:
    share = np.minimum(windows[:, None] / spans, 1 - 1e-12)
    return ((gaps - 1) * (1 - (1 - share) ** (gaps - 2) * (1 + (gaps - 2) * share))).sum(axis=1)


def bursts(inquiry: Inquiry) -> Finding | Suspicion:
    """A burst's later readings are judged by the subject's others, and so are those others, one at a time.

    Neither a serial correlation nor a recall after a high reading sets the two apart, as their part is decided by the
    times before them.
    """
    cohort, readings, spec = inquiry.cohort, inquiry.readings, inquiry.fitted.encoding.spec
    if (found := Bursts.of(cohort)) is None:
        return Finding(False, "Visits do not come in bursts, beside others that are spread out.")
    late, inside = np.zeros(len(cohort.time), bool), found.inside(cohort)
    late[found.late] = True
    late = late[np.maximum.accumulate(np.arange(len(late)) * readings.opens)]  # with the rest of their visits
    judged, typical = Judged.of(readings, ~late), readings.each(inquiry.sample.typical) & readings.opens
    squares = np.minimum((judged.df - 0.5) * np.log1p(judged.distance**2 / judged.df), 16)  # of a normal deviate

    def excess(values: Floats) -> tuple[float, float, float]:
        """The mean in bursts, that elsewhere, and the z of their difference."""
        groups = [typical & late, typical & ~late]
        means = [values[group].mean() for group in groups]
        own, other = ((values - mean) * group / group.sum() for group, mean in zip(groups, means, strict=True))
        return means[0], means[1], z_of(readings.sums(own - other) + (means[0] - means[1]) / len(cohort), 0)

    share = float(np.average(inside, weights=readings.each(inquiry.sample.stands_for)))
    measured = (
        f"{share:.0%} of the readings come in bursts of three or more visits within {found.window:g} units of "
        f"{spec.time}."
    )
    level, usual, z_of_shift = excess(np.sign(judged.distance) * np.sqrt(squares))
    spread, plain, z_of_rise = excess(squares)
    shift, rise, ways = level - usual, (spread - level**2) / (plain - usual**2) - 1, []
    if abs(z_of_shift) > _UNLIKE and abs(shift) > _LEAST_SHIFT:
        ways.append("higher" if shift > 0 else "lower")
    if z_of_rise > _UNLIKE and rise > _LEAST_RISE:
        ways.append("more variable")
    if not ways:
        return Finding(False, f"{measured} They are like the other readings.")
    measured += f" They are {' and '.join(ways)} than the subject's others, as in an illness or a hospital stay."
    code = "visits = " + clean_visits(
        spec, ", keep_duplicates=True" * bool(repeated(cohort).any()) + f", bursts={found.window:g}"
    )
    remedy = Remedy("Without them", cohort=lambda some: without(some, found.inside(some)), code=code)
    return Suspicion(measured, [remedy], certain=share * (shift**2 + max(rise, 0)) > _PLAIN)
