"""Follow-up as it was known at a landmark, where events before it are part of what is known."""

from dataclasses import replace

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.cohort import FollowUp, ranges
from jmh_polars.cohort.ids import some_ids
from jmh_polars.cohort.notes import counted
from jmh_polars.errors import DataWarning, warn
from jmh_polars.formula.course import Graph


def events_so_far(graph: Graph, cohort: Cohort, landmark: Floats) -> Cohort:
    """The rows that began before the landmark, and then one without end in the state that they lead to.

    A subject whose rows end sooner is taken to have had no event since. A gap between rows stays a gap.
    """
    old = cohort.follow_up
    assert old is not None
    if old.last_well is not None and (late := old.last_well[old.offsets[:-1]] > landmark).any():
        warn(
            f"The last exam without the illness is after the landmark for {counted(int(late.sum()), 'subject')} "
            f"({some_ids(cohort.ids.filter(late))}), so these results use what was not yet known. Give the last such "
            "exam up to the landmark.",
            DataWarning,
        )
    begun = np.add.reduceat(old.start < landmark[old.owner], old.offsets[:-1], dtype=np.int64)
    rows, offsets = ranges(old.offsets[:-1], begun + 1)
    last, latest = offsets[1:] - 1, old.offsets[:-1] + np.maximum(begun - 1, 0)
    goes_on = begun < np.diff(old.offsets)
    rows[last] = latest
    new = old.at(rows, offsets)
    until = np.repeat(landmark, begun + 1)
    new.event[new.stop > until] = 0
    np.minimum(new.stop, until, out=new.stop)
    new.start[last] = np.where(goes_on, np.nextafter(landmark, -np.inf), new.stop[last])
    new.start[last] = np.maximum(new.start[last], np.where(begun > 0, new.stop[last], -np.inf))
    new.state[last] = graph.after(new.state[last], new.event[last])
    new.stop[last], new.event[last] = np.inf, 0
    return with_rows(cohort, rows, new)


def with_rows(cohort: Cohort, rows: Ints, follow_up: FollowUp) -> Cohort:
    """The cohort with new follow-up, whose covariates are those of the old `rows`."""
    covariates = {
        key: replace(covariate, values=covariate.values[rows]) if covariate.layout == "row" else covariate
        for key, covariate in cohort.covariates.items()
    }
    return replace(cohort, follow_up=follow_up, covariates=covariates)
