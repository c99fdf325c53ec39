"""Random effects, and the events that follow from them.

Follow-up is cut into cells in which exp(eta) is taken as constant. A cause's next event is where its cumulative hazard
has risen by a standard exponential draw. Each baseline's jump is spread evenly over the time since the jump before, so
that a large cohort has no more ties than a real one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.tape import feature_values
from jmh_polars.cohort.cohort import Cohort, ranges
from jmh_polars.cohort.history import last_record
from jmh_polars.errors import ModelError
from jmh_polars.inference import Fitted
from jmh_polars.likelihood.loadings import cholesky
from jmh_polars.prediction.landmarks import just_after

_PIECES = 48  # of the whole follow-up, where a hazard varies in time
_CELLS_AT_ONCE = 2**18
_MOST_TRIES = 2_000  # for a subject to live to its entry
_MOST_EVENTS = 1_000  # of one subject, and expected in one cell


class Events(NamedTuple):
    owner: Ints
    time: Floats
    cause: Ints  # from 1


class _Cells(NamedTuple):
    owner: Ints
    start: Floats
    stop: Floats
    low: Floats  # (causes, cells): the cumulative baselines at the start
    rate: Floats  # exp(eta)
    mass: Floats  # the cumulative hazard over the cell
    shift: Floats  # see `_Baseline`


@dataclass(frozen=True)
class _Baseline:
    """One cause's cumulative hazard, with the strata laid end to end: a time in one is moved by that one's shift."""

    time: Floats
    cumulative: Floats

    def at(self, time: Floats) -> Floats:
        return np.interp(time, self.time, self.cumulative)

    def inverse(self, cumulative: Floats) -> Floats:
        return np.interp(cumulative, self.cumulative, self.time)


class Subjects(NamedTuple):
    source: Ints  # in the real cohort
    hazard: Floats  # (causes, terms): the coefficients, which all share
    offset: Floats  # (subjects, causes): what the site adds to each log hazard

    def at(self, who: Ints | slice) -> "Subjects":
        return Subjects(self.source[who], self.hazard, self.offset[who])


def draw_effects(rng: np.random.Generator, fitted: Fitted, count: int) -> Floats:
    """theta, and then the standardised frailties."""
    layout, parameters = fitted.solution.layout, fitted.solution.parameters
    normal = np.einsum("ek,nk->ne", cholesky(parameters.sigma), rng.standard_normal((count, layout.n_effects)))
    return np.hstack([layout.effects(parameters, normal), rng.standard_normal((count, len(layout.frailties)))])


class Hazards:
    """Of a fit, for copies of a real cohort's subjects."""

    def __init__(self, fitted: Fitted, cohort: Cohort) -> None:
        assert fitted.features is not None
        assert cohort.follow_up is not None
        self._fitted, self._cohort, self._features, self._rows = fitted, cohort, fitted.features, cohort.follow_up
        solution, last = fitted.solution, max(fitted.notes.last_exit or 0.0, cohort.follow_up.stop.max())
        baselines, strata = solution.layout.baselines, max(len(fitted.encoding.strata), 1)
        first = 0.0 if baselines.extrapolates[0] else max(fitted.notes.first_entry or 0.0, 0.0)
        near_zero = last * np.geomspace(1e-8, 1, 200)  # where a Weibull hazard may be steep
        entered = np.linspace(fitted.notes.first_entry or 0.0, last, _PIECES + 1).clip(first)
        jumps = baselines.for_prediction(
            solution.jumps, strata, last, np.append(near_zero, np.linspace(entered[0], last, 400))
        )
        theta = solution.parameters.baseline + baselines.raised(solution.parameters.hazard @ solution.centre)
        masses = np.exp(jumps.masses(theta, solution.log_jump).logs)
        self._first, self._stride, self._grouped = first, 2 * (last - first), baselines.events_in_intervals
        self._grid = np.unique([first, *jumps.time]) if self._grouped else np.zeros(0)
        if self._features.varies_in_time and not self._grouped:
            self._grid = np.unique([*np.linspace(first, entered[0], _PIECES // 4), *entered, *self._features.knots])
        edges = np.append(self._grid if self._grouped else first, last)
        shifted, flat = jumps.stratum * self._stride, (np.arange(strata)[:, None] * self._stride + edges).ravel()
        # A jump at the very start of follow-up is spread over a moment after it.
        times = shifted + np.maximum(jumps.time, first + 1e-6 * (last - first))
        self._baselines = []
        for own in (jumps.cause == cause for cause in range(solution.layout.n_causes)):
            knots, place = np.unique(np.append(times[own], flat), return_inverse=True)
            self._baselines.append(
                _Baseline(knots, np.cumsum(np.bincount(place[: own.sum()], masses[own], len(knots))))
            )
        changed, when = self._features.changes(cohort)
        who = np.concatenate([changed, self._rows.owner, self._rows.owner])
        order = np.argsort(who, kind="stable")
        self._breaks = np.concatenate([when, self._rows.start, self._rows.stop])[order]
        self._offsets = np.searchsorted(who[order], np.arange(len(cohort) + 1))

    def draw(self, rng: np.random.Generator, subjects: Subjects, end: Floats) -> tuple[Floats, Events]:
        """Each subject's random effects, given no event before its entry, and its events from then up to `end`."""
        size = _CELLS_AT_ONCE // (len(self._grid) + 4) + 1
        effects, events = [], []
        for first in range(0, len(end), size):
            some = subjects.at(slice(first, first + size))
            entry = np.maximum(self._rows.start[self._rows.offsets[some.source]], self._first)
            effects.append(self._of_survivors(rng, some, entry))
            cells = self._cells(some, effects[-1], entry, end[first : first + size])
            events += [(owner + first, *rest) for owner, *rest in self._events(rng, cells, some.source)]
        return np.concatenate(effects), Events(*map(np.concatenate, zip(*events, strict=True)))

    def _of_survivors(self, rng: np.random.Generator, subjects: Subjects, entry: Floats) -> Floats:
        layout, source = self._fitted.solution.layout, subjects.source
        effects = draw_effects(rng, self._fitted, len(source))
        who = np.flatnonzero(entry > self._first) if effects.size else source[:0]
        for _ in range(_MOST_TRIES):
            if not len(who):
                return effects
            cells = self._cells(subjects.at(who), effects[who], np.full(len(who), self._first), entry[who])
            state = self._rows.state[self._rows.offsets[source[who]]][cells.owner]
            ending = (k for k in range(layout.n_causes) if not layout.graph.recurs(k))
            mass = sum((cells.mass[k] * layout.graph.at_risk(k, state) for k in ending), 0 * cells.start)
            who = who[np.bincount(cells.owner, mass, len(who)) > rng.standard_exponential(len(who))]
            effects[who] = draw_effects(rng, self._fitted, len(who))
        raise ModelError(
            "Under this fit almost nobody lives from time zero to some subjects' entry, so they cannot be drawn. "
            "Count time from nearer the first entry, or use baseline='spline'."
        )

    def _cells(self, subjects: Subjects, effects: Floats, start: Floats, end: Floats) -> _Cells:
        solution, rows, source = self._fitted.solution, self._rows, subjects.source
        owner, low, high = self._stretches(source, start, end)
        real, time = source[owner], high if self._grouped else (low + high) / 2
        first, counts = rows.offsets[real], np.diff(rows.offsets)[real]
        row = last_record(rows.start, first, counts, high)
        channels = self._features.channels(self._cohort, real, time, high)
        fixed = solution.parameters.beta, solution.parameters.tau
        covariates = [
            column[real if one else row] for column, one in zip(rows.u.columns, rows.u.per_subject, strict=True)
        ]
        terms = np.column_stack([*covariates, feature_values(self._features.tape, channels, *fixed, effects[owner])])
        followed = (high <= rows.stop[row]) | (row == first + counts - 1)  # and not in a gap between rows
        eta = np.einsum("kt,ct->kc", subjects.hazard, terms - solution.centre) + subjects.offset[owner].T
        frailties = solution.layout.frailties
        for frailty, cause, loading in zip(
            *frailties.terms, frailties.loadings(solution.parameters.frailty), strict=True
        ):
            eta[cause] += loading * effects[owner, solution.layout.n_effects + frailty]
        rate = np.exp(np.minimum(eta, 200)) * followed
        shift = rows.stratum[row] * self._stride
        lows, highs = (np.array([one.at(shift + edge) for one in self._baselines]) for edge in (low, high))
        rate = np.minimum(rate, _MOST_EVENTS / np.maximum(highs - lows, 1e-300))
        return _Cells(owner, low, high, lows, rate, rate * (highs - lows), shift)

    def _stretches(self, source: Ints, start: Floats, end: Floats) -> tuple[Ints, Floats, Floats]:
        """Grouped ties have whole intervals, and a subject is at risk in those whose ends it covers."""
        everyone, counts = np.arange(len(source)), np.diff(self._offsets)[source] * (not self._grouped)
        if self._grouped:
            start, end = (
                self._grid[np.searchsorted(self._grid, just_after(self._fitted, edge)) - 1] for edge in (start, end)
            )
        owner = np.concatenate([np.repeat(everyone, counts), np.repeat(everyone, len(self._grid))])
        time = np.append(self._breaks[ranges(self._offsets[source], counts)[0]], np.tile(self._grid, len(source)))
        inside = (time > start[owner]) & (time < end[owner])
        owner, time = np.concatenate([everyone, owner[inside], everyone]), np.concatenate([start, time[inside], end])
        order = np.lexsort((time, owner))
        owner, time = owner[order], time[order]
        cell = np.flatnonzero((np.diff(owner) == 0) & (np.diff(time) > 0))
        return owner[cell], time[cell], time[cell + 1]

    def _events(self, rng: np.random.Generator, cells: _Cells, source: Ints) -> list[Events]:
        """Everyone's first events, then the second of those who are still at risk, and so on."""
        graph, offsets = self._fitted.solution.layout.graph, np.searchsorted(cells.owner, np.arange(len(source) + 1))
        totals = np.pad(np.cumsum(cells.mass, axis=1), ((0, 0), (1, 0)))
        who = np.flatnonzero(np.diff(offsets))
        cell, state = offsets[who], self._rows.state[self._rows.offsets[source[who]]]
        now, found = cells.start[cell], [Events(who[:0], np.zeros(0), who[:0])]
        while len(who) and len(found) <= _MOST_EVENTS:
            times, places = np.full((len(totals), len(who)), np.inf), np.zeros((len(totals), len(who)), np.int64)
            for k, (baseline, total) in enumerate(zip(self._baselines, totals, strict=True)):
                so_far = total[cell] + cells.rate[k, cell] * (baseline.at(cells.shift[cell] + now) - cells.low[k, cell])
                target = so_far + rng.standard_exponential(len(who))
                places[k] = np.searchsorted(total, target, side="right") - 1
                comes = (places[k] < offsets[who + 1]) & graph.at_risk(k, state)
                at = places[k, comes]
                time = baseline.inverse(cells.low[k, at] + (target[comes] - total[at]) / cells.rate[k, at])
                times[k, comes] = np.clip(time - cells.shift[at], np.nextafter(cells.start[at], np.inf), cells.stop[at])
            has = np.flatnonzero(np.isfinite(times.min(axis=0)))
            cause = times.argmin(axis=0)[has]
            who, cell, now = who[has], places[cause, has], times[cause, has]
            found.append(Events(who, cells.stop[cell] if self._grouped else now, cause + 1))
            if not graph:
                break
            state = graph.after(state[has], cause + 1)
        return found
