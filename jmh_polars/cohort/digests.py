"""Digests of a cohort that depend neither on ids, nor on order, nor on how it is divided into parts."""

import hashlib
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import Cohort, FollowUp
from jmh_polars.cohort.parts import Parts

Bits = NDArray[np.uint64]


def fingerprint(cohorts: Parts[Cohort]) -> str:
    """Of each subject's measurements, time at risk, cause and weight, which models must share to be compared."""
    return _digest(cohorts, _outcomes)


def full_digest(cohorts: Parts[Cohort]) -> str:
    """Of the visits' times and every covariate too."""
    return _digest(cohorts, _everything)


def checksum(cohort: Cohort, bits: Callable[[Cohort], Bits] | None = None) -> tuple[int, int]:
    """The number of subjects and the sum of their bits, by default those behind `full_digest`."""
    return len(cohort), int((bits or _everything)(cohort).sum())


def _digest(cohorts: Parts[Cohort], bits: Callable[[Cohort], Bits]) -> str:
    subjects, total = map(sum, zip(*cohorts.ask(checksum, bits), strict=True))
    return hashlib.sha256(f"{subjects} {total % 2**64}".encode()).hexdigest()[:16]


def _outcomes(cohort: Cohort) -> Bits:
    parts = [_sums(one.y.view(np.uint64), one.offsets) for one in cohort.by_biomarker()]
    if (rows := cohort.follow_up) is not None:
        # Rows that touch cancel, so it does not matter where a model's covariates cut the follow-up.
        start, stop = np.where(rows.start > 0, rows.start, 0.0).view(np.uint64), rows.stop.view(np.uint64)
        parts += [_sums(stop, rows.offsets) - _sums(start, rows.offsets), _events(rows)]
    if cohort.weights is not None:
        parts.append(cohort.weights.view(np.uint64))
    mixed = np.diff(cohort.offsets).astype(np.uint64)
    for part in parts:
        mixed = _scramble(mixed ^ part)
    return mixed


def _everything(cohort: Cohort) -> Bits:
    """A centre rounds by the order in which parts were added. So no design enters, and y only in single precision."""
    mixed = np.diff(cohort.offsets).astype(np.uint64)
    offsets = {"subject": np.arange(len(cohort) + 1), "read": cohort.offsets}
    offsets["visit"] = (cohort.records or cohort).offsets
    columns = [("read", cohort.time), *(("read", y.astype(np.float32).astype(np.float64)) for y in cohort.readings)]
    columns += [(covariate.layout, covariate.values) for covariate in cohort.covariates.values()]
    if (rows := cohort.follow_up) is not None:
        offsets["row"] = rows.offsets
        columns += [("row", rows.start), ("row", rows.stop), ("subject", _events(rows).astype(np.float64))]
    if cohort.weights is not None:
        columns.append(("subject", cohort.weights))
    if cohort.site is not None:
        columns.append(("subject", cohort.site.astype(np.float64)))
    for layout, values in columns:
        bits, counts = _bits(values), np.diff(offsets[layout])
        place = np.arange(len(bits)) - np.repeat(offsets[layout][:-1], counts)
        mixed = _scramble(mixed ^ _sums(_scramble(bits + place.astype(np.uint64)), offsets[layout]))
    return mixed


def _events(rows: FollowUp) -> Bits:
    """Each subject's last cause, plus the times and causes of any events before its last row's, and any `last_well`."""
    earlier = np.where(rows.event > 0, _scramble(_bits(rows.stop) ^ rows.event.astype(np.uint64)), 0)
    earlier[rows.offsets[1:] - 1] = (
        0 if rows.last_well is None else _scramble(_bits(rows.last_well[rows.offsets[:-1]] + 1))
    )
    return rows.cause.astype(np.uint64) + _sums(earlier, rows.offsets)


def _bits(values: Floats) -> Bits:
    """NaN has many bit patterns, and zero has two."""
    return np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64)


def _sums(bits: Bits, offsets: Ints) -> Bits:
    """Each subject's sum of bit patterns. Integers wrap round exactly, whereas floats round by their order."""
    sums, filled = np.zeros(len(offsets) - 1, dtype=np.uint64), np.diff(offsets) > 0
    sums[filled] = np.add.reduceat(bits, offsets[:-1][filled])
    return sums


def _scramble(bits: Bits) -> Bits:
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return bits
