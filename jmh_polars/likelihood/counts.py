"""What a fit needs to know of its cohort before the first pass. The counts of parts of a cohort add up."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.likelihood.baselines import Jumps
from jmh_polars.likelihood.packing.packer import Packer
from jmh_polars.likelihood.parameters import Layout

_JUMP = ["cause", "stratum", "time"]


@dataclass(frozen=True)
class CohortCounts:
    layout: Layout
    point_columns: int  # that vary within a subject
    fixed_in_hazard: bool  # whether beta or tau enters the hazard
    shards: int
    subjects: int
    visits: int
    rows: int  # of follow-up, with a row more for each change of a covariate in the association
    slopes: bool  # whether omega's effect differs between a subject's visits
    weight: float
    events: pl.DataFrame  # cause, stratum, time, weight, weight squared; sorted and distinct
    step_ends: tuple[Ints, Floats]  # see `Baselines.step_ends`
    settled: bool  # whether every subject stays in one stratum

    def __add__(self, other: "CohortCounts") -> "CohortCounts":
        return CohortCounts(
            self.layout,
            max(self.point_columns, other.point_columns),
            self.fixed_in_hazard,
            self.shards + other.shards,
            self.subjects + other.subjects,
            self.visits + other.visits,
            self.rows + other.rows,
            self.slopes or other.slopes,
            self.weight + other.weight,
            _merge_ties(pl.concat([self.events, other.events])),
            (np.append(self.step_ends[0], other.step_ends[0]), np.append(self.step_ends[1], other.step_ends[1])),
            self.settled and other.settled,
        )

    def jumps(self, knots: Floats | None = None) -> Jumps:
        """`knots` are those of hazards that vary in time."""
        events = Jumps(*(self.events[name].to_numpy(writable=True) for name in [*_JUMP, "weight"]))
        return self.layout.baselines.for_fit(events, *self.step_ends, knots)


def count_cohort(packer: Packer) -> CohortCounts:
    cohort, points = packer.cohort, packer.point_columns.fixed
    weights = np.ones(len(cohort)) if cohort.weights is None else cohort.weights
    cause: Ints = np.zeros(0, np.int64)
    stratum, time, weight, rows = cause, weights[:0], weights[:0], 0
    baselines, step_ends, settled = packer.layout.baselines, (stratum, time), True
    if (follow_up := cohort.follow_up) is not None:
        ends = np.flatnonzero(follow_up.event)
        cause, stratum, time = follow_up.event[ends] - 1, follow_up.stratum[ends], follow_up.stop[ends]
        weight, rows = weights[follow_up.owner[ends]], len(packer.periods.rows.stop) + packer.changes
        stratum = baselines.stratum_of(cause, stratum)
        step_ends = baselines.step_ends(packer.periods.rows if packer.layout.graph.between_exams else follow_up)
        settled = bool(np.isin(np.flatnonzero(np.diff(follow_up.stratum)) + 1, follow_up.offsets).all())
    events = pl.DataFrame({"cause": cause, "stratum": stratum, "time": time, "weight": weight, "squared": weight**2})
    return CohortCounts(
        layout=packer.layout,
        point_columns=packer.point_columns.count - packer.point_columns.n_fixed,
        fixed_in_hazard=bool(points[:, :, 1:].any()),
        shards=1,
        subjects=len(cohort),
        visits=len(cohort.time),
        rows=rows,
        slopes=packer.visit_columns.slopes,
        weight=float(weights.sum()),
        events=_merge_ties(events),
        step_ends=step_ends,
        settled=settled,
    )


def _merge_ties(events: pl.DataFrame) -> pl.DataFrame:
    """Sums are taken in NumPy, since the order in which a threaded group_by adds is not fixed."""
    events = events.sort(_JUMP, maintain_order=True)
    first = np.flatnonzero(np.any([np.diff(events[name].to_numpy(), prepend=-np.inf) for name in _JUMP], axis=0))
    sums: dict[str, Floats] = {name: np.add.reduceat(events[name].to_numpy(), first) for name in ("weight", "squared")}
    return pl.DataFrame({name: events[name].to_numpy()[first] for name in _JUMP} | sums)
