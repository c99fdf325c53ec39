"""When each subject would be seen, and when censored, if no event came first.

A real subject's record ends at its event, but its copy may live longer. So the record goes on as that of someone, drawn
at random, who was followed for longer, and again if that one had an event. The censoring times are then those of the
reverse Kaplan-Meier estimate, and the visits those of people still at risk.
"""

from dataclasses import dataclass, replace

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.cohort import Cohort, ranges
from jmh_polars.errors import ModelError
from jmh_polars.formula.course import Graph
from jmh_polars.likelihood.residuals.distribution import opens_time

BORROWED = -1


@dataclass(frozen=True)
class Schedule:
    source: Ints  # the real subject whose covariates each has
    copy: Ints  # how many earlier ones have that source
    end: Floats  # of follow-up
    owner: Ints  # these four by visit, in order of subject and time
    time: Floats
    visit: Ints  # the source's own, or BORROWED
    read: Bools  # (visits, biomarkers)

    def groups(self, number: Ints) -> Ints:
        """From the real subjects' clusters or sites, counted from 0. Each pass through the cohort has its own."""
        return number[self.source] + (number.max() + 1) * self.copy

    def where(self, kept: Bools | Ints) -> "Schedule":
        return replace(self, owner=self.owner[kept], time=self.time[kept], visit=self.visit[kept], read=self.read[kept])


def entries(cohort: Cohort) -> Floats:
    rows = cohort.follow_up
    return np.zeros(len(cohort)) if rows is None else np.nan_to_num(rows.start[rows.offsets[:-1]], neginf=0.0)


def draw_schedule(rng: np.random.Generator, cohort: Cohort, graph: Graph, n: int) -> Schedule:
    """Every real subject is used as often as any other, to within one."""
    whole, rest = divmod(n, len(cohort))
    by_id = cohort.ids.arg_sort().to_numpy().astype(np.int64)
    source = np.append(np.tile(by_id, whole), by_id[np.sort(rng.choice(len(cohort), rest, replace=False))])
    counts, entry, rows = np.diff(cohort.offsets), entries(cohort), cohort.follow_up
    visit, end = ranges(cohort.offsets[source], counts[source])[0], np.full(n, np.inf)
    parts = [(np.repeat(np.arange(n), counts[source]), cohort.time[visit], visit, visit)]
    if rows is not None:
        exit_ = rows.stop[rows.offsets[1:] - 1]
        cut_short, end = graph.ends_follow_up(rows.cause), exit_[source]
        place = 2 * np.unique(exit_ - entry, return_inverse=True)[1] + ~cut_short  # at a tie, events come first
        order, donor = np.argsort(place, kind="stable"), source.copy()
        longer = np.searchsorted(place[order], place, side="right")
        while len(who := np.flatnonzero(cut_short[donor] & (longer[donor] < len(cohort)))):
            donor[who] = new = order[rng.integers(longer[donor[who]], len(cohort))]
            shift, theirs = entry[source[who]] - entry[new], ranges(cohort.offsets[new], counts[new])[0]
            owner, time = np.repeat(who, counts[new]), cohort.time[theirs] + np.repeat(shift, counts[new])
            later = time > end[owner]
            parts.append((owner[later], time[later], np.full(later.sum(), BORROWED), theirs[later]))
            end[who] = np.maximum(exit_[new] + shift, end[who])
        end = np.minimum(end, exit_.max())  # nothing is known of the hazard later
    owner, time, visit, like = map(np.concatenate, zip(*parts, strict=True))
    read = ~np.isnan(np.column_stack(cohort.readings))[like]
    schedule = Schedule(source, np.arange(n) // len(cohort), end, owner, time, visit, read)
    return schedule.where(np.argsort(owner, kind="stable"))


def evenly(schedule: Schedule, cohort: Cohort, count: int) -> Schedule:
    """With so many visits instead: from entry, over the span that nine in ten schedules do not pass."""
    entry, last = entries(cohort)[schedule.source], np.flatnonzero(np.diff(schedule.owner, append=-1))
    span = np.quantile(schedule.time[last] - entry[schedule.owner[last]], 0.9)
    if span < 0 or (span == 0 and count > 1):
        raise ModelError("n_visits= spaces the visits from entry on, but these come no later than entry. Leave it out.")
    readings = round(len(schedule.time) / opens_time(schedule.owner, schedule.time).sum())  # at each visit
    since = np.repeat(np.linspace(0, span, count), readings)
    owner = np.repeat(np.arange(len(entry)), len(since))
    time, read = entry[owner] + np.tile(since, len(entry)), np.ones((len(owner), len(cohort.readings)), bool)
    return replace(schedule, owner=owner, time=time, visit=np.full(len(owner), BORROWED), read=read)
