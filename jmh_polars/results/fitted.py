"""Everything that is kept of a fit. It holds no ids and no rows."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association import Association, BoundFeatures
from jmh_polars.data import Cohort, Encoding, Notes
from jmh_polars.estimation.control import Control
from jmh_polars.estimation.solution import Solution

Bits = NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class Fitted:
    encoding: Encoding
    association: Association
    features: BoundFeatures | None  # None without a hazard
    solution: Solution
    notes: Notes
    control: Control
    weights: str | None  # these three as they were given to fit()
    cluster: str | None
    drop: tuple[str, ...]
    fingerprint: str

    @property
    def feature_names(self) -> tuple[str, ...]:
        return () if self.features is None else self.features.names


def fingerprint(cohort: Cohort) -> str:
    """A digest of each subject's measurements, time at risk, cause and weight. Ids and order do not enter it."""
    parts = [_sums(cohort.y, cohort.offsets)]
    if (rows := cohort.follow_up) is not None:
        # Rows that touch cancel, so it does not matter where a model's covariates cut the follow-up.
        start = np.where(rows.start > 0, rows.start, 0.0)
        parts += [_sums(rows.stop, rows.offsets) - _sums(start, rows.offsets), rows.cause.astype(np.uint64)]
    if cohort.weights is not None:
        parts.append(cohort.weights.view(np.uint64))
    mixed = np.diff(cohort.offsets).astype(np.uint64)
    for part in parts:
        mixed = _scramble(mixed ^ part)
    return hashlib.sha256(f"{len(cohort)} {mixed.sum()}".encode()).hexdigest()[:16]


def _sums(values: Floats, offsets: Ints) -> Bits:
    """Each subject's sum of bit patterns. Integers wrap round exactly, whereas floats round by their order."""
    sums, filled = np.zeros(len(offsets) - 1, dtype=np.uint64), np.diff(offsets) > 0
    sums[filled] = np.add.reduceat(values.view(np.uint64), offsets[:-1][filled])
    return sums


def _scramble(bits: Bits) -> Bits:
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return bits
