"""Terms of the hazard that a free baseline absorbs: those that never differ between subjects who are at risk together.

Only contrasts within risk sets tell of a cause's coefficients. Two event times are *linked* if some row is at risk at
both. A sum of terms is constant within each risk set just if it is constant over each run of linked times, so the runs
serve as strata, and one pass over the rows settles it exactly.
"""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import Cohort, FollowUp
from jmh_polars.cohort.design.encoding import Encoding
from jmh_polars.cohort.design.rank import Moments, first_dependent, hazard_columns, sums_of_products
from jmh_polars.cohort.parts import Parts
from jmh_polars.errors import DataError
from jmh_polars.formula.course import Graph


class _Events(NamedTuple):
    """One cause's event times in each stratum, as sorted keys."""

    times: Floats
    keys: Ints

    @classmethod
    def of(cls, stratum: Ints, time: Floats) -> "_Events":
        times, rank = np.unique(time, return_inverse=True)
        keys = np.sort(stratum * (len(times) + 1) + rank + 1)
        return cls(times, keys[np.diff(keys, prepend=0) > 0])  # np.unique hashes integers, which is many times slower

    def up_to(self, stratum: Ints, time: Floats) -> Ints:
        keys = stratum * (len(self.times) + 1) + np.searchsorted(self.times, time, side="right")
        return np.searchsorted(self.keys, keys, side="right")


def check_absorbed(encoding: Encoding, cohorts: Parts[Cohort]) -> None:
    """Refuse, by name, the first term that some cause's risk sets say nothing of."""
    if not encoding.u_names or (encoding.spec.smooth and not (encoding.spec.by_cause or encoding.graph)):
        return
    faults = {}
    for code, cause in enumerate(encoding.causes, start=1):
        moments = _within_risk_sets(encoding, cohorts, code).select(encoding.of_cause(cause).u_names)
        if fault := first_dependent(moments, intercept=True):
            faults[cause] = fault
    if not faults:
        return
    cause, (name, others) = next(iter(faults.items()))
    everywhere = list(faults.values()).count((name, others)) == len(encoding.causes)
    when = "at each event time" if everywhere else f"at each event time of the cause {cause!r}"
    who = "everyone at risk in a stratum" if encoding.spec.of_cause(cause).strata else "everyone at risk"
    if others:
        problem = f"is, among {who} {when}, collinear with {', '.join(map(repr, others))} and the baseline hazard"
    else:
        problem = f"is the same for {who} {when}, so the baseline hazard absorbs it"
    remedy = "Remove it."
    if not everywhere:
        remedy = "Give that cause a formula without it, in a dict as hazard=, or merge levels, periods or causes."
    elif encoding.spec.entry:
        remedy = "Remove it. An effect that changes between periods needs no term for the period: write x + x:period."
    raise DataError(f"The term {name!r} of the hazard {problem}. Its effect cannot be estimated. {remedy}")


def _within_risk_sets(encoding: Encoding, cohorts: Parts[Cohort], code: int) -> Moments:
    shared = encoding.shared_strata[code - 1]
    events = _Events.of(*map(np.concatenate, zip(*cohorts.ask(_events, code, shared), strict=True)))
    parts = cohorts.then(_at_risk, events, shared, encoding.graph, code)
    linked = np.any(parts.ask(_links, len(events.keys)), axis=0)
    opens = np.flatnonzero(~linked)
    sums = np.sum(parts.ask(_sums, opens), axis=0)
    means, count = sums[1:] / sums[0], int(sums[0].sum())
    size = (np.abs(means) * sums[0]).sum(axis=1) / count
    return Moments(encoding.u_names, count, size, np.sum(parts.ask(_scatter, opens, means), axis=0))


class _AtRisk(NamedTuple):
    """The rows that are at risk at some event time: at those numbered from `first` to `last`."""

    first: Ints
    last: Ints
    columns: list[Floats]

    def run(self, opens: Ints) -> Ints:
        return np.searchsorted(opens, self.first, side="right") - 1


def _rows(cohort: Cohort) -> FollowUp:
    assert cohort.follow_up is not None
    return cohort.follow_up


def _events(cohort: Cohort, code: int, shared: Ints) -> tuple[Ints, Floats]:
    rows = _rows(cohort)
    ending = np.flatnonzero(rows.event == code)
    stratum, time = shared[rows.stratum[ending]], rows.stop[ending]
    new = (np.diff(stratum, prepend=-1) != 0) | (np.diff(time, prepend=-np.inf) != 0)  # ties need not travel
    return stratum[new], time[new]


def _at_risk(cohort: Cohort, events: _Events, shared: Ints, graph: Graph, code: int) -> _AtRisk:
    rows = _rows(cohort)
    first, end = (events.up_to(shared[rows.stratum], time) for time in (rows.start, rows.stop))
    at_risk = (end > first) & graph.at_risk(code - 1, rows.state)
    keep = slice(None) if at_risk.all() else at_risk
    return _AtRisk(first[keep], end[keep] - 1, [column[keep] for column in hazard_columns(rows)])


def _links(rows: _AtRisk, count: int) -> np.ndarray:
    """For each event time, whether it is linked to the one before."""
    spanning = np.cumsum(np.bincount(rows.first, minlength=count) - np.bincount(rows.last, minlength=count))
    return np.append(False, spanning[:-1] > 0)


def _sums(rows: _AtRisk, opens: Ints) -> Floats:
    run = rows.run(opens)
    return np.array([np.bincount(run, column, len(opens)) for column in (None, *rows.columns)], float)


def _scatter(rows: _AtRisk, opens: Ints, means: Floats) -> Floats:
    run = rows.run(opens)
    within = [column - mean[run] for column, mean in zip(rows.columns, means, strict=True)]
    return sums_of_products(within, np.zeros(len(within)), None)
