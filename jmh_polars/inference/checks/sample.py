"""The subjects on whom the costly part of the checks is done: all of a small cohort, and a weighted sample of a large.

A subject is drawn by a hash of its id, so the sample is the same however the rows are ordered or divided. Those with
an event are drawn more often. Every reading is screened, and a subject with a wild one is drawn for certain.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.cohort import Cohort, concatenate
from jmh_polars.cohort.notes import Notes
from jmh_polars.estimation.solution import Solution
from jmh_polars.inference.checks.readings import linear, loadings, variance_at
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.likelihood.residuals.distribution import opens_time
from jmh_polars.likelihood.shard import Backend, Shard

_SUBJECTS, _VISITS, _FEWEST_SUBJECTS = 10_000, 250_000, 1_000  # up to the first two, a cohort is taken whole
_DRAWN, _SINGLED_OUT = 0.8, 0.25  # shares of that size
_FEWEST_SITES = 60
_BATCH = 8_192  # subjects, whose readings then stay in the cache
_WILD = 6.0  # SDs from the reading before


class _Chances(NamedTuple):
    censored: float
    event: float
    singled_out: float  # the most subjects to take for their own sake
    early: float  # an entry before this singles a subject out


@dataclass(frozen=True)
class Sample:
    cohort: Cohort  # its weights undo the sampling
    stands_for: Floats  # by subject: one over its chance
    typical: Bools  # by subject: drawn without regard to its readings
    whole: bool

    @classmethod
    def of(cls, backend: Backend, notes: Notes, solution: Solution, early: float) -> "Sample":
        size = float(np.clip(_VISITS * notes.subjects / notes.visits, _FEWEST_SUBJECTS, _SUBJECTS))
        events, whole = notes.ending_events, notes.subjects <= size
        chances = _Chances(1.0, 1.0, _SINGLED_OUT * size, early)
        if not whole:
            size *= _DRAWN
            event = min(max(0.4 * size / max(events, 1), size / notes.subjects), 1)
            chances = chances._replace(event=event, censored=(size - event * events) / max(notes.subjects - events, 1))
        drawn = backend.run(_draw, chances, None if whole else solution.parameters)
        cohorts, marks, totals = zip(*drawn, strict=True)
        cohort, singled = cohorts[0] if len(cohorts) == 1 else concatenate(cohorts), np.concatenate(marks)
        lot, usual = _lots(cohort.ids), _usual_chance(cohort, chances)
        chance = np.maximum(usual, singled * min(chances.singled_out / max(sum(totals), 1), 1))
        order = _by_exit(cohort, lot)
        order = order[(lot < chance)[order]]
        cohort, stands_for = _in_fixed_order(cohort.take(order), lot[order]), 1 / chance[order]
        if not whole:
            cohort = replace(cohort, weights=stands_for * (1 if cohort.weights is None else cohort.weights))
        return cls(cohort, stands_for, (lot < usual)[order], whole)

    @classmethod
    def of_sites(cls, backend: Backend, subjects: int, sites: int) -> "Sample":
        """Some of the sites, and a share of each one's subjects, without weights. `site` has their codes."""
        size = min(_DRAWN * _SUBJECTS / subjects, 1) if subjects > _SUBJECTS else 1
        of_sites = min(max(size, _FEWEST_SITES / sites), 1)
        cohort = concatenate(backend.run(_draw_sites, of_sites, size / of_sites))
        order = _by_exit(cohort, lot := _lots(cohort.ids))
        codes = groups_of(cohort).to_frame("site").select(pl.col("site").cast(pl.String).rank("dense") - 1).to_series()
        cohort = replace(cohort, cluster=None, site=codes.to_numpy().astype(np.int64)).take(order)
        return cls(_in_fixed_order(cohort, lot[order]), np.ones(len(lot)), np.ones(len(lot), bool), size == 1)


def groups_of(cohort: Cohort) -> pl.Series:
    """Each subject's site, or else its cluster, or else its first stratum."""
    if cohort.site is not None or cohort.cluster is not None:
        return pl.Series(cohort.cluster if cohort.site is None else cohort.site)
    assert cohort.follow_up is not None
    return pl.Series(cohort.follow_up.stratum[cohort.follow_up.offsets[:-1]])


def _draw_sites(shard: Shard, of_sites: float, of_subjects: float) -> Cohort:
    cohort = shard.packer.cohort
    return cohort.take(np.flatnonzero((1 - _lots(groups_of(cohort)) <= of_sites) & (_lots(cohort.ids) < of_subjects)))


def _by_exit(cohort: Cohort, lot: Floats) -> Ints:
    return np.lexsort(
        (lot, lot if cohort.follow_up is None else cohort.follow_up.stop[cohort.follow_up.offsets[1:] - 1])
    )


def _draw(shard: Shard, chances: _Chances, parameters: Parameters | None) -> tuple[Cohort, Bools, int]:
    """All whom the whole cohort's sample may need, which of them are singled out, and how many are in the shard."""
    cohort = replace(shard.packer.cohort, cluster=None)
    if parameters is None:
        return cohort, np.zeros(len(cohort), dtype=bool), 0
    batches = [slice(start, start + _BATCH) for start in range(0, len(cohort), _BATCH)]
    singled = np.concatenate(shard.threads.map(lambda some: _has_wild_reading(cohort, some, parameters), batches))
    if cohort.follow_up is not None and np.isfinite(chances.early):
        singled |= cohort.follow_up.start[cohort.follow_up.offsets[:-1]] < chances.early
    total = int(singled.sum())
    chance = np.maximum(_usual_chance(cohort, chances), singled * chances.singled_out / max(total, 1))
    drawn = np.flatnonzero(_lots(cohort.ids) < chance)
    return cohort.take(drawn), singled[drawn], total


def _usual_chance(cohort: Cohort, chances: _Chances) -> Floats:
    cause = np.zeros(len(cohort)) if cohort.follow_up is None else cohort.follow_up.cause
    return np.where(cause > 0, chances.event, chances.censored)


def _has_wild_reading(cohort: Cohort, subjects: slice, parameters: Parameters) -> Bools:
    """One far from the reading before it or, if it is the first, from the population."""
    offsets = cohort.offsets[subjects.start : subjects.stop + 1]
    rows, counts, n_b = slice(offsets[0], offsets[-1]), np.diff(offsets), len(cohort.z.names)
    x, w, z = (design.at(rows, subjects) for design in (cohort.x, cohort.w, cohort.z))
    residual, variance = cohort.y[rows] - linear(x, parameters.beta, counts), variance_at(w, parameters.tau, counts)[0]
    first, steps = offsets[:-1][counts > 0] - offsets[0], np.diff(residual, prepend=0)
    steps[first] = residual[first]
    variance[first] += (loadings(z.at(first), parameters.sigma[:n_b, :n_b], np.minimum(counts, 1)) ** 2).sum(axis=0)
    wild, far = np.zeros(len(counts), dtype=bool), np.flatnonzero((steps / _WILD) ** 2 > variance)
    wild[np.searchsorted(offsets, offsets[0] + far, side="right") - 1] = True
    return wild


def _lots(ids: pl.Series) -> Floats:
    """Uniform on [0, 1). A whole number has the same lot when it is read as text, as a study file reads it."""
    if ids.dtype.is_integer():
        bits = ids.cast(pl.Int64, wrap_numerical=True)
    else:
        text = ids.cast(pl.String)
        bits = text.cast(pl.Int64, strict=False).fill_null(text.hash().reinterpret(signed=True))
    return (_mixed(bits.to_numpy().view(np.uint64)) >> np.uint64(11)) / 2.0**53


def _mixed(bits: np.ndarray) -> np.ndarray:
    for _ in range(3):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return bits


def repeated(cohort: Cohort) -> Bools:
    """The copies of a reading. In a sample, equal readings of one time are adjacent."""
    owner = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))
    return ~opens_time(owner, cohort.time) & (np.diff(cohort.y, prepend=np.nan) == 0)


def _in_fixed_order(cohort: Cohort, lot: Floats) -> Cohort:
    """The readings of one time in an order that is as good as random, but not the table's. Equal ones are adjacent."""
    owner = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))
    opens = opens_time(owner, cohort.time)
    if opens.all():
        return cohort
    rows, tied = np.arange(len(owner)), np.flatnonzero(~(opens & np.append(opens[1:], True)))
    keys = _mixed((cohort.y[tied] + 0.0).astype(np.float32).view(np.uint32) ^ lot[owner[tied]].view(np.uint64))
    rows[tied] = tied[np.lexsort((keys, np.cumsum(opens)[tied]))]
    return cohort.with_visits(rows)
