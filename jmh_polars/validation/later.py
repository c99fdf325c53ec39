"""Follow-up that goes on after an event, as the sample of competing events that scores one state or cause."""

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.validation.censoring import Sample, time_order
from jmh_polars.validation.outcomes import Outcomes

CASE, OTHER = 1, 2  # the sample's causes


def sample_of(outcomes: Outcomes, landmarks: Floats, horizon: float, label: str, restart: bool) -> tuple[Ints, Sample]:
    """As `Outcomes.sample_after`, except that a later gap censors nobody, as it may well follow from an event.

    A case of a cause has it at least once by the horizon. A case of a state is in it at the horizon, where everyone
    who is still followed has their event.
    """
    spells, graph, course = outcomes.spells, outcomes.graph, outcomes.spec.course
    first = np.flatnonzero(outcomes.covering(landmarks))
    subjects = spells.subject[first]
    zero = landmarks[subjects] * restart
    deadline = outcomes.ties.snap(zero + horizon)
    last = np.searchsorted(spells.subject, subjects, side="right") - 1
    after = graph.after(outcomes.state, spells.cause)
    ends = ~np.isin(after, graph.origin)

    def earliest(rows: Ints) -> Ints:
        return np.minimum(np.append(rows, len(ends))[np.searchsorted(rows, first)], last)

    if course.transitions:
        due = np.full(len(landmarks), np.inf)
        due[subjects] = deadline
        row = earliest(np.flatnonzero(spells.stop >= due[spells.subject]))
        state = np.where(spells.stop[row] > deadline, outcomes.state[row], after[row])
        known, stop = ends[row] | (spells.stop[row] >= deadline), np.minimum(spells.stop[row], deadline)
        cause = np.where(state + 1 == outcomes.code(label), CASE, OTHER) * known.astype(np.int64)
    else:
        is_case = spells.cause == outcomes.code(label)
        row = earliest(np.flatnonzero(is_case))
        stop, cause = spells.stop[row], np.where(is_case[row], CASE, OTHER * ends[row])
    time = np.where(stop == deadline, horizon, stop - zero)
    order = time_order(time, cause)
    cluster = np.unique(outcomes.cluster[subjects[order]], return_inverse=True)[1]
    return subjects[order], Sample(time[order], cause[order], spells.weight[first][order], cluster)
