"""Judge each reading by the subject's other readings. Its own omega would absorb a gross error."""

from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.inference.checks.readings import Readings, shown_variance
from jmh_polars.likelihood.residuals import Distribution

_ASIDE = 5.0  # SDs from the subject's median, beyond which a reading is no witness for the others
_FALSE_SHARE = 0.1  # of the suspects, under the model
_BY_CHANCE = 5e-4
_EXCESS = 4  # times as many far readings as the tails of the rest explain
_NEAR = 3.0  # a distance within which no reading is suspect
_SHOULDER = 0.0429  # P(2 < |z| < 3 given |z| < 3) for a normal z


@dataclass(frozen=True)
class Judged:
    """Under the model `distance` is about Student's t with `df` degrees of freedom. All are by visit."""

    expected: Floats
    distance: Floats
    df: Floats

    @classmethod
    def of(cls, readings: Readings, trusted: Bools | bool = True) -> "Judged":
        """The predictive law is that of the conjugate model, in which exp(omega) is inverse gamma and scales b too."""
        kept = (_witnesses(readings) & trusted).astype(np.float64)
        basis = readings.basis(readings.z, 1.0, kept)
        residual, leverage = readings.left_by(basis, readings.r, kept), (basis**2).sum(axis=0)
        room = np.maximum(1 - kept * leverage, 1e-12)
        surprise, spread = residual / room, 1 + leverage / room
        (prior_df, prior_squares), squares = readings.prior, readings.sums(kept * residual * readings.r)
        others = readings.each(prior_squares) + np.maximum(readings.each(squares) - kept * residual * surprise, 0)
        df = readings.each(prior_df + readings.sums(kept)) - kept
        distance = surprise / np.sqrt(spread * others / df)
        return cls(readings.cohort.y - surprise * readings.sd, distance, 1 / (1 / df + readings.each(readings.drift)))

    def law(self, residuals: Distribution) -> tuple[float, Floats]:
        """The scale and the degrees of freedom of `distance`, roughly."""
        scale = shown_variance(residuals) ** -0.3  # not -0.5, as a few readings show less than the SD
        return scale, np.minimum(self.df, residuals.df)

    def far(self, scale: float = 1.0, df: Floats | None = None) -> tuple[Ints, Floats]:
        """The visits that are not near, and their two-sided p-values, smallest first."""
        from scipy.special import stdtr

        rows = np.flatnonzero(np.abs(self.distance) > _NEAR * scale)
        p_values = 2 * stdtr((self.df if df is None else df)[rows], -np.abs(self.distance[rows]) / scale)
        order = np.argsort(p_values, kind="stable")
        return rows[order], p_values[order]


def _witnesses(readings: Readings) -> Bools:
    """So that two errors of one subject cannot vouch for each other. The population's mean breaks a tie."""
    kept, r = np.ones(len(readings.r), dtype=bool), readings.r
    deviation = r - readings.each(readings.sums(r) / np.maximum(readings.counts, 1))
    doubted = readings.sums((np.abs(deviation) > 0.7 * _ASIDE).astype(np.float64)) > 0
    rows, counts = np.flatnonzero(doubted[readings.owner]), readings.counts[doubted]
    owner, first = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts

    def median(values: Floats) -> Floats:
        ordered = values[np.lexsort((values, owner))]
        return np.clip(0, ordered[first + (counts - 1) // 2], ordered[first + counts // 2])[owner]

    away = np.abs(r[rows] - median(r[rows]))
    kept[rows] = away < _ASIDE * np.maximum(1.5 * median(away), 1)
    return kept


def suspects(readings: Readings, judged: Judged) -> tuple[Ints, Floats]:
    """The visits that the fitted model does not explain, by Benjamini and Hochberg's rule, and their p-values."""
    rows, p_values = judged.far(*judged.law(readings.solution.residuals))
    count = _last(p_values * len(judged.df) <= _FALSE_SHARE * np.arange(1, len(rows) + 1))
    return rows[:count], p_values[:count]


def gross_errors(judged: Judged, stands_for: Floats, typical: Bools) -> Ints:
    """The visits that lie too far out even for the tails that the bulk of the readings have.

    Each visit `stands_for` so many of the cohort's, and the `typical` ones were drawn without regard to their values.
    """
    if not len(_in_excess(*judged.far(), stands_for)):
        return np.zeros(0, np.int64)
    scale, heaviness = _bulk(np.abs(judged.distance[typical]), judged.df[typical])
    return _in_excess(*judged.far(scale, 1 / (1 / judged.df + heaviness)), stands_for)


def _in_excess(rows: Ints, p_values: Floats, stands_for: Floats) -> Ints:
    from scipy.special import gammainc

    rank, share_expected = np.arange(1, len(rows) + 1), p_values * stands_for.sum() / np.cumsum(stands_for[rows])
    many = share_expected < 1 / _EXCESS
    if not (many & (gammainc(rank, rank * share_expected) < _BY_CHANCE)).any():  # Poisson's upper tail
        return rows[:0]
    return rows[: _last(many)]


def _bulk(distance: Floats, df: Floats) -> tuple[float, float]:
    """The scale, and the addition to 1 / df, that give the distances the median and the shoulders of their law."""
    if len(distance) < 50:
        return 1.0, 0.0
    low, high, scale = 0.0, 0.6, 1.0
    middle = float(np.median(distance))
    for _ in range(8):
        inverse = 1 / df + (heaviness := (low + high) / 2)
        scale = max(middle / (0.6745 + 0.245 * inverse.mean() + 0.08 * inverse.mean() ** 2), 1e-3)
        squares = (1 / inverse - 0.5) * np.log1p(inverse * (distance / scale) ** 2)  # of the normal deviate as far out
        heavier = np.count_nonzero((squares > 4) & (squares < 9)) > _SHOULDER * np.count_nonzero(squares < 9)
        low, high = (heaviness, high) if heavier else (low, heaviness)
    # Margins for the sampling error and, where the tails are heavy, for how little the shoulders then say of them.
    return scale, high + 1.5 / np.sqrt(len(distance)) + max(high - 0.1, 0) / 2


def _last(holds: Bools) -> int:
    """The place, from 1, of the last that holds; 0 if none does."""
    return int(np.flatnonzero(holds).max(initial=-1)) + 1
